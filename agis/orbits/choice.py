"""Which model a source gets, and how likely it is that noise alone would have fitted as well."""

from typing import NamedTuple

import numpy as np

from agis.orbits.columns import SIZES, Kind
from agis.orbits.search import HIGHEST_FREQUENCY

# A source is taken for more than a single star below this false-alarm probability.
FALSE_ALARM_LIMIT = 5e-4
# Noise passes this gain of the acceleration's rate in 0.3% of sources.
_GAIN_OF_A_RATE = 11.8
# An orbit must beat a significant acceleration by this much, as an arc alone does not fix its elements.
_GAIN_OVER_ACCELERATION = 20.0
# The best orbit in noise passes a gain 2z with a probability of about this × frequencies × z² exp(−z), as for other
# periodograms (Baluev 2008). The factor was fitted to simulated single stars.
_PEAKS_PER_FREQUENCY = 0.7


class Contest(NamedTuple):
    """The models of some sources, side by side."""

    misfits: np.ndarray  # (source, kind)
    n_transits: np.ndarray
    span_years: np.ndarray

    def gain(self, simpler: Kind | np.ndarray, richer: Kind) -> np.ndarray:
        """Return how much better a richer model fits. In noise, with d more linear parameters, it is about χ² of d.

        It is N ln(RSS₀ / RSS) for N degrees of freedom, if the shared noise explains all residuals.
        """
        sizes, n = np.array(SIZES), self.n_transits
        before, after = n - sizes[simpler], n - sizes[richer]
        fall = self.misfits[np.arange(len(n)), simpler] - self.misfits[:, richer]
        return np.fmax(after * (fall / n + np.log(before / after)), 0)

    def false_alarms(self) -> np.ndarray:
        """Return, for each source and each kind but the first, the chance that a single star gains as much."""
        z7, z9, z = (self.gain(Kind.Single, kind) / 2 for kind in list(Kind)[1:])
        half9, half = ((self.n_transits - SIZES[kind]) / 2 for kind in (Kind.Acceleration9, Kind.Orbital))
        # With few transits, the noise is poorly known, and these fall short of z.
        t9, t = -half9 * np.expm1(-z9 / half9), -half * np.expm1(-z / half)
        peaks = _PEAKS_PER_FREQUENCY * HIGHEST_FREQUENCY * self.span_years * np.fmax(t, 2) ** 2 * np.exp(-z)
        return np.column_stack([np.exp(-z7), (1 + t9) * np.exp(-z9), -np.expm1(-peaks)])

    def winners(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's kind, and the chance that a single star passes any of the three tests as clearly."""
        chances = np.minimum((len(Kind) - 1) * self.false_alarms(), 1)
        has7, has9, has_orbit = (chances < FALSE_ALARM_LIMIT).T
        needs_rate = (self.gain(Kind.Acceleration7, Kind.Acceleration9) > _GAIN_OF_A_RATE) & (has7 | has9)
        kind = np.select([needs_rate | (has9 & ~has7), has7], [Kind.Acceleration9, Kind.Acceleration7], Kind.Single)
        kind[has_orbit & (self.gain(kind, Kind.Orbital) > _GAIN_OVER_ACCELERATION)] = Kind.Orbital
        return kind, chances.min(axis=1)
