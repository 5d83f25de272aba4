"""How sure a test on held-out sources is, and how small an effect it could have found."""

import numpy as np
from scipy import optimize, special

_FEWEST_DEGREES_OF_FREEDOM = 2.0
LARGEST_SIGMA = 37.0  # beyond it, a probability underflows


def _degrees_of_freedom(weight: np.ndarray) -> float:
    """A few bright sources can carry all the weight, and then count as no more than a few."""
    return float(weight.sum() ** 2 / (weight @ weight)) - 1 if weight.any() else 0.0


def significance(agreement: np.ndarray, size: np.ndarray) -> float:
    """Return by how many σ the held-out sources agree with a prediction y.

    Per source, `agreement` is yᵀW r and `size` is yᵀW y. The error comes from the scatter between sources, so it
    holds whatever the noise within one. Both halves' sums have the same products of noise, which doubles it.
    """
    size = np.maximum(size, 0)
    if (freedom := _degrees_of_freedom(size)) < _FEWEST_DEGREES_OF_FREEDOM:
        return 0.0
    scatter = agreement - size * (agreement.sum() / size.sum())
    ratio = agreement.sum() / np.sqrt(2 * (scatter @ scatter) * (freedom + 1) / freedom + 1e-300)
    return float(np.clip(-special.ndtri(special.stdtr(freedom, -ratio)), -LARGEST_SIGMA, LARGEST_SIGMA))


def needed_ratio(sigma: float, weight: np.ndarray) -> float:
    """Return Student's t for a significance, given each source's weight."""
    freedom = _degrees_of_freedom(weight)
    return -special.stdtrit(freedom, special.ndtr(-sigma)) if freedom >= _FEWEST_DEGREES_OF_FREEDOM else np.inf


def least_detectable_mas(information: np.ndarray, needed: float, half_weight: float) -> float | None:
    """Return the RMS size at which an effect with independent parameters would reach the needed ratio."""
    if not (information.any() and np.isfinite(needed)):
        return None

    def surplus(log_variance: float) -> float:
        signal = information * np.exp(log_variance) / information.mean()
        return float(np.sqrt(np.sum(signal**2 / (1 + signal)))) - needed

    relative_variance = np.exp(optimize.brentq(surplus, -30, 60, xtol=0.01))
    return float(np.sqrt(relative_variance * len(information) / half_weight))
