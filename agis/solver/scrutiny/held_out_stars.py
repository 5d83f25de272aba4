"""How well the instrument predicts the transits of stars that had no part in solving it."""

from typing import NamedTuple

import numpy as np

from agis.numerics.statistics import MEDIAN_OF_HALF_NORMAL
from agis.solver.scrutiny.fitted import Fitted

_BAND_EDGES_MAG = (13.0, 16.0)
_BAND_NAMES = ("G < 13", "G 13 to 16", "G > 16")
_FEWEST_STARS = 5


class HeldOutBand(NamedTuple):
    band: str
    stars: int
    scatter: float  # of their transits' means, over the noise model's errors


def star_scatters(fitted: Fitted) -> list[tuple[float, float]]:
    """Return each star's magnitude and scatter. Its own excess noise would hide the instrument's, and is left out."""
    transits, fit, g_mag = fitted.transits[0], fitted.fits[0], fitted.shard.sources["phot_g_mean_mag"]
    variance_mas2 = 1 / np.maximum(fit.weight_sum * transits.per_transit(fit.inflation), 1e-20) + transits.shared_mas2
    distances = np.split(np.abs(fit.mean_mas) / np.sqrt(variance_mas2 * (1 - fit.leverage)), transits.offsets[1:-1])
    return [
        (float(g), float(np.median(own)) / MEDIAN_OF_HALF_NORMAL)
        for g, own, is_solved in zip(g_mag, distances, fitted.update.solved, strict=True)
        if is_solved
    ]


def by_band(stars: list[tuple[float, float]]) -> list[HeldOutBand]:
    g_mag, scatter = np.reshape(stars, (-1, 2)).T
    band = np.searchsorted(_BAND_EDGES_MAG, g_mag, side="right")
    return [
        HeldOutBand(name, len(own), float(np.median(own)))
        for index, name in enumerate(_BAND_NAMES)
        if len(own := scatter[band == index]) >= _FEWEST_STARS
    ]
