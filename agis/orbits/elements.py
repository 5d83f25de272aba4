"""From fitted orbits to their elements, masses, errors and flags.

The fit's own parameters are regular for circular and face-on orbits. So `a0`, the period and the mass function get
true errors even where the periastron and the node have no meaning.
"""

from typing import NamedTuple

import numpy as np

from agis.orbits.columns import ANGLES, ELEMENTS
from agis.orbits.likelihood import LOG_FREQUENCY, MISFIT, ORBIT, SINGLE, A, B, F, G, H, K
from agis.sky.coordinates import PARALLAX, PARAMETERS

DAYS_PER_YEAR = 365.25
NAMES = (*PARAMETERS, *ELEMENTS)
_PERIOD, _PERIASTRON = NAMES.index("period"), NAMES.index("t_periastron")
_ANGLES = [NAMES.index(name) for name in ANGLES]
# The scatter of an angle that may be anything.
_UNKNOWN_ANGLES_DEG = np.array([180, 360, 180]) / np.sqrt(12)
_STEP_IN_ERRORS = 1e-4
# Other orbits count up to this much more MISFIT: three standard deviations, or a hundredth of the likelihood.
_NEAR_MISFIT = 9.2
# An error is widened only where other orbits show it to be too small by this factor.
_WORTH_WIDENING = 1.5
# The spin axis circles the Sun 5.8 times a year. Errors that depend on the scan angle show at these frequencies
# (Holl et al. 2023, A&A 674, A25).
_SCAN_FREQUENCIES = np.array([5.8 * loops + years for loops in range(3) for years in range(-2, 3)])
_SCAN_FREQUENCIES = _SCAN_FREQUENCIES[_SCAN_FREQUENCIES > 0]


class Orbits(NamedTuple):
    """The best orbit of each of some sources. The first five parameters are whole, and no longer corrections."""

    states: np.ndarray
    covariances: np.ndarray
    alternatives: np.ndarray  # (source, number, state)
    middle_years: np.ndarray  # of the observations, from the reference epoch
    span_years: np.ndarray

    def values(self) -> np.ndarray:
        """Return a row of NAMES for each source."""
        return _elements(self.states, self.middle_years)

    def covariance(self) -> np.ndarray:
        """Return that of NAMES, with the errors widened to cover the orbits that fit nearly as well."""
        steps = _STEP_IN_ERRORS * errors_of(self.covariances)
        slopes = self._changes(self.states[:, None, :ORBIT] + steps[:, None] * np.eye(ORBIT)) / steps[..., None]
        covariance = slopes.transpose(0, 2, 1) @ self.covariances @ slopes
        excess = self.alternatives[..., MISFIT] - self.states[:, None, MISFIT]
        distances = np.abs(self._changes(self.alternatives))
        # The elements of a rival period are another answer, and no error of this one.
        distances[self._is_rival(), SINGLE:] = 0
        return widened(covariance, distances, excess)

    def _changes(self, others: np.ndarray) -> np.ndarray:
        """Return by how much the elements of several other states of each source differ from its own."""
        own = self.values()[:, None]
        changes = _elements(others, self.middle_years[:, None]) - own
        for column, turn in ((_PERIASTRON, own[..., _PERIOD]), *((each, 180) for each in _ANGLES[1:])):
            changes[..., column] -= turn * np.round(changes[..., column] / turn)
        return changes

    def _is_rival(self) -> np.ndarray:
        apart = np.exp(self.alternatives[..., LOG_FREQUENCY]) - np.exp(self.states[:, None, LOG_FREQUENCY])
        return np.abs(apart) * self.span_years[:, None] > 0.5

    def rival_periods_days(self) -> np.ndarray:
        """Return the best other peak's period if it fits nearly as well, and else NaN."""
        excess = np.where(self._is_rival(), self.alternatives[..., MISFIT] - self.states[:, None, MISFIT], np.inf)
        best = self.alternatives[np.arange(len(excess)), excess.argmin(axis=1), LOG_FREQUENCY]
        return np.where(excess.min(axis=1) < _NEAR_MISFIT, DAYS_PER_YEAR * np.exp(-best), np.nan)


def errors_of(covariances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def widened(covariances: np.ndarray, distances: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Scale errors up until another solution, which fits worse by `excess`, lies within √`excess` of them.

    `distances` are (source, other solution, parameter). The correlations stay.
    """
    needed = np.where((excess < _NEAR_MISFIT)[..., None], distances / np.sqrt(np.fmax(excess, 1))[..., None], 0)
    factors = np.fmax.reduce(needed, axis=1) / errors_of(covariances)
    factors = np.where(factors > _WORTH_WIDENING, factors, 1)
    return covariances * factors[:, :, None] * factors[:, None, :]


def _elements(states: np.ndarray, middle_years: np.ndarray) -> np.ndarray:
    each = np.moveaxis(states, -1, 0)
    period_years, periastron_rad = np.exp(-each[LOG_FREQUENCY]), np.arctan2(each[H], each[K])
    cos, sin = np.cos(periastron_rad), np.sin(periastron_rad)
    a, b = each[A] * cos + each[F] * sin, each[B] * cos + each[G] * sin
    f, g = each[F] * cos - each[A] * sin, each[G] * cos - each[B] * sin
    turns = middle_years / period_years + periastron_rad / (2 * np.pi)
    # The ellipse on the sky is the sum of two circles that turn opposite ways.
    forward, backward = (a + g + 1j * (b - f)) / 2, (a - g - 1j * (b + f)) / 2
    a0_mas, parallax_mas = np.abs(forward) + np.abs(backward), np.where(each[PARALLAX] > 0, each[PARALLAX], np.nan)
    sum_deg = np.angle(forward, deg=True)
    node_deg = (sum_deg - np.angle(backward, deg=True)) / 2 % 180
    elements = (
        *(a, b, f, g, np.hypot(each[K], each[H])),
        period_years * DAYS_PER_YEAR,
        (turns - np.round(turns)) * period_years * DAYS_PER_YEAR,
        a0_mas,
        2 * np.degrees(np.arctan2(np.sqrt(np.abs(backward)), np.sqrt(np.abs(forward)))),
        (sum_deg - node_deg) % 360,
        node_deg,
        (a0_mas / parallax_mas) ** 3 / period_years**2,
    )
    return np.stack([*each[:SINGLE], *elements], axis=-1)


def judge(rows: np.ndarray, span_years: np.ndarray) -> None:
    """Set the flags of records that have their elements, and limit the errors of angles that are not known at all."""
    apart = np.abs(DAYS_PER_YEAR / rows["period"][:, None] - _SCAN_FREQUENCIES).min(axis=1)
    rows["alias_flag"], rows["rival_flag"] = apart * span_years < 0.25, ~np.isnan(rows["rival_period"])
    is_unfinished = rows["period"] > span_years * DAYS_PER_YEAR
    rows["long_period_flag"] = is_unfinished & (rows["period_error"] > 0.1 * rows["period"])
    # Noise gives a circle an eccentricity of over 2.45 errors one time in twenty (Lucy and Sweeney 1971).
    rows["circular_flag"] = rows["eccentricity"] < 2.45 * rows["eccentricity_error"]
    # The smaller circle grows as the square of the tilt, so the same test takes twice as many errors.
    rows["face_on_flag"] = 90 - np.abs(rows["inclination"] - 90) < 4.9 * rows["inclination_error"]
    for name, most_deg in zip(ANGLES, _UNKNOWN_ANGLES_DEG, strict=True):
        rows[f"{name}_error"] = np.fmin(rows[f"{name}_error"], most_deg)


def weigh_companions(rows: np.ndarray, star_mass: np.ndarray, star_mass_error: np.ndarray) -> None:
    """Solve m³ / (M + m)² = the mass function for a companion that gives no light."""
    function = mass = rows["mass_function"]
    for _ in range(100):  # each round gains at least a factor 1.5
        mass = np.cbrt(function * (star_mass + mass) ** 2)
    total = star_mass + mass
    share = np.hypot(rows["mass_function_error"] / function, 2 * np.nan_to_num(star_mass_error) / total)
    rows["companion_mass"], rows["companion_mass_error"] = mass, share / (3 / mass - 2 / total)
