"""Which solution a source gets (Lindegren et al. 2018, Sect. 4.3)."""

from typing import TYPE_CHECKING

import numpy as np

from agis.constants import GALACTIC_CENTRE, GALACTIC_POLE, NS_PER_DAY
from agis.numerics.groups import run_starts
from agis.sky.coordinates import directions

if TYPE_CHECKING:
    from agis.settings.solution import AcceptanceOptions

_POSITION_PRIOR_MAS = 1000.0
_PRIOR_WIDENING = 10.0
_MOTION_PER_PARALLAX_PER_YEAR = 10.0


def visibility_periods(source: np.ndarray, time_ns: np.ndarray, n_sources: int, gap_days: float) -> np.ndarray:
    """Count each source's groups of observations; they are sorted by source and time."""
    starts = run_starts(source)
    starts[1:] |= np.diff(time_ns) >= gap_days * NS_PER_DAY
    return np.bincount(source[starts], minlength=n_sources)


def sigma5d_max_mas(
    covariance: np.ndarray, solar_aspect_angle_deg: float, coverage_years: np.ndarray | float
) -> np.ndarray:
    """Return the longest semi-axis of the scaled five-dimensional error ellipsoid, NaN if there is none."""
    scale = np.ones((len(covariance), 5))
    scale[:, 2], scale[:, 3:] = np.sin(np.radians(solar_aspect_angle_deg)), np.reshape(coverage_years, (-1, 1)) / 2
    scaled = np.nan_to_num(covariance * scale[:, :, None] * scale[:, None, :], posinf=0, neginf=0)
    largest = np.linalg.eigvalsh(scaled)[:, -1]
    return np.sqrt(np.where(largest > 0, largest, np.nan))


def accepts_five_parameters(solutions: np.ndarray, g_mag: np.ndarray, options: "AcceptanceOptions") -> np.ndarray:
    """Apply the paper's Eq. 11."""
    allowance = np.maximum(1, 10 ** (0.2 * (g_mag - 18)))
    return (
        (g_mag <= options.max_g_mag)
        & (solutions["visibility_periods_used"] >= options.min_visibility_periods)
        & (solutions["astrometric_sigma5d_max"] <= options.max_sigma5d_mas * allowance)
    )


def accepts_position(solutions: np.ndarray, options: "AcceptanceOptions") -> np.ndarray:
    """Apply the paper's Eq. 12."""
    east, north = solutions["ra_error"] ** 2, solutions["dec_error"] ** 2
    elongation = np.hypot(north - east, 2 * solutions["ra_dec_corr"] * np.sqrt(east * north))
    return (
        (solutions["astrometric_matched_observations"] >= options.fall_back_min_transits)
        & (solutions["astrometric_excess_noise"] < options.fall_back_max_excess_noise_mas)
        & (np.sqrt((east + north + elongation) / 2) < options.fall_back_max_position_error_mas)
    )


def galactic_parallax_mas(direction: np.ndarray, g_mag: np.ndarray) -> np.ndarray:
    """Return σ_ϖ,F90 of Michalik et al. 2015, which holds for G from 6 to 20 and is kept level outside."""
    g = np.clip(g_mag, 6, 20)
    polynomial = np.polynomial.polynomial.polyval
    return 10 ** (
        polynomial(g, (2.187, -0.2547, 0.006382))
        + polynomial(g, (0.114, -0.0579, 0.01369, -0.000506)) * np.abs(direction @ GALACTIC_POLE)
        + polynomial(g, (0.031, -0.0062)) * (direction @ GALACTIC_CENTRE)
    )


def fall_back_sigmas(sources: np.ndarray) -> np.ndarray:
    """Return the widths of the fall-back priors on the five parameters of SOURCE records."""
    parallax = _PRIOR_WIDENING * galactic_parallax_mas(directions(sources), np.nan_to_num(sources["phot_g_mean_mag"]))
    position, motion = np.full(len(sources), _POSITION_PRIOR_MAS), _MOTION_PER_PARALLAX_PER_YEAR * parallax
    return np.c_[position, position, parallax, motion, motion]
