"""Finding the quasars, and aligning the frame with them (Lindegren et al. 2018, Sect. 5.1)."""

from typing import NamedTuple

import numpy as np

from agis.constants import GALACTIC_POLE
from agis.errors import SolutionError
from agis.settings.solution import QuasarOptions
from agis.sky.coordinates import DEC, PMDEC, PMRA, RA, difference, directions, nearest_within
from agis.sky.frame import Frame, RotationFit, fit_rotation

# The archive's `frame_rotator_object_type`.
NOT_A_QUASAR, VLBI_QUASAR, AGN_QUASAR = 0, 2, 3

VLBI = np.dtype([(name, np.float64) for name in ("ra", "dec", "ra_error", "dec_error")])
AGN = np.dtype([("ra", np.float64), ("dec", np.float64)])


class Anchors(NamedTuple):
    """Per source: its kind of quasar, and for a VLBI quasar the VLBI record (NaN for the rest)."""

    object_type: np.ndarray
    vlbi: np.ndarray

    @classmethod
    def none(cls, n_sources: int) -> "Anchors":
        return cls(np.full(n_sources, NOT_A_QUASAR), np.full(n_sources, np.nan, dtype=VLBI))

    @property
    def counts(self) -> tuple[int, int]:
        """The number of VLBI quasars, and of all quasars."""
        return int(np.sum(self.object_type == VLBI_QUASAR)), int(np.sum(self.object_type != NOT_A_QUASAR))

    def take(self, rows: np.ndarray) -> "Anchors":
        return Anchors(self.object_type[rows], self.vlbi[rows])


class Alignment(NamedTuple):
    """The rotations that the sources were found to have, against the VLBI positions and in spin.

    If the acceleration is solved for, its three values follow those of the spin.
    """

    orientation: RotationFit
    spin: RotationFit

    @property
    def turn(self) -> Frame:
        """The rotation that takes them out."""
        return Frame(-self.orientation.rotation, -self.spin.rotation[:3])


_NO_FIT = RotationFit(np.zeros(3), np.full(3, np.inf), np.zeros(0, dtype=bool))
NOT_ALIGNED = Alignment(_NO_FIT, _NO_FIT)


def find_quasars(
    solutions: np.ndarray, vlbi: np.ndarray, agn: np.ndarray, options: QuasarOptions, filtered: bool
) -> Anchors:
    """Match SOLUTION records to both lists by position, and if `filtered` apply the paper's Eq. 13.

    The filter and the narrow VLBI radius need a frame that is nearly right: in a spinning one, quasars move.
    """
    vlbi_radius_arcsec = options.vlbi_radius_arcsec if filtered else options.agn_radius_arcsec
    vlbi_row = nearest_within(solutions, vlbi, vlbi_radius_arcsec)
    is_agn = nearest_within(solutions, agn, options.agn_radius_arcsec) >= 0
    is_agn &= np.abs(directions(solutions) @ GALACTIC_POLE) > options.min_sin_galactic_latitude
    object_type = np.select([vlbi_row >= 0, is_agn], [VLBI_QUASAR, AGN_QUASAR], NOT_A_QUASAR)
    if filtered:
        object_type[~_looks_distant(solutions, options)] = NOT_A_QUASAR
    matched = np.full(len(solutions), np.nan, dtype=VLBI)
    matched[object_type == VLBI_QUASAR] = vlbi[vlbi_row[object_type == VLBI_QUASAR]]
    return Anchors(object_type, matched)


def _looks_distant(solutions: np.ndarray, options: QuasarOptions) -> np.ndarray:
    motion = np.hypot(solutions["pmra"] / solutions["pmra_error"], solutions["pmdec"] / solutions["pmdec_error"])
    return (
        (solutions["astrometric_matched_observations"] >= options.min_transits)
        & (solutions["parallax_error"] < options.max_parallax_error_mas)
        & (np.abs(solutions["parallax"]) < options.max_parallax_sigma * solutions["parallax_error"])
        & (motion < options.max_proper_motion_sigma)
    )


def has_enough(anchors: Anchors, options: QuasarOptions) -> bool:
    n_vlbi, n_quasars = anchors.counts
    return n_vlbi >= options.min_vlbi and n_quasars >= options.min_quasars


def require_enough(anchors: Anchors, options: QuasarOptions) -> None:
    if not has_enough(anchors, options):
        n_vlbi, n_quasars = anchors.counts
        raise SolutionError(
            f"Too few quasars to fix the frame: {n_vlbi} usable sources match `vlbi` (quasars.min_vlbi is "
            f"{options.min_vlbi}), and {n_quasars} match `vlbi` or `agn` "
            f"(quasars.min_quasars is {options.min_quasars})."
        )


def align(astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors, options: QuasarOptions) -> Alignment:
    """Fit the orientation to the VLBI positions, and the spin to all quasars' proper motions."""
    given = astrometry, covariance, anchors, options
    return Alignment(fit_orientation(*given), fit_spin(*given))


def fit_orientation(
    astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors, options: QuasarOptions
) -> RotationFit:
    return radio_offsets(astrometry, covariance, anchors)[0].fit(options.clip_sigma)


def fit_spin(astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors, options: QuasarOptions) -> RotationFit:
    return motions(astrometry, covariance, anchors)[0].fit(options.clip_sigma, options.acceleration)


class Offsets(NamedTuple):
    """Two values per source that a rotation of the frame changes, and their covariance."""

    astrometry: np.ndarray
    values: np.ndarray
    covariance: np.ndarray

    def take(self, rows: np.ndarray) -> "Offsets":
        return Offsets(*(each[rows] for each in self))

    def fit(self, clip_sigma: float, glide: bool = False, axes: np.ndarray | None = None) -> RotationFit:
        return fit_rotation(self.astrometry, self.values, self.covariance, clip_sigma, glide, axes)


def radio_offsets(astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors) -> tuple[Offsets, np.ndarray]:
    """Return the optical less the radio positions, and which sources have both."""
    radio, position = np.isfinite(covariance[:, RA, RA]) & (anchors.object_type == VLBI_QUASAR), slice(RA, DEC + 1)
    vlbi = anchors.vlbi[radio]
    radio_astrometry = np.c_[vlbi["ra"], vlbi["dec"], np.zeros((len(vlbi), 3))]
    radio_variance = np.c_[vlbi["ra_error"], vlbi["dec_error"]][:, None, :] ** 2 * np.eye(2)
    offsets_mas = difference(astrometry[radio], radio_astrometry)[:, position]
    return Offsets(astrometry[radio], offsets_mas, covariance[radio, position, position] + radio_variance), radio


def motions(astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors) -> tuple[Offsets, np.ndarray]:
    """Return the quasars' proper motions, and which sources those are."""
    distant, motion = np.isfinite(covariance[:, RA, RA]) & (anchors.object_type != NOT_A_QUASAR), slice(PMRA, PMDEC + 1)
    return Offsets(astrometry[distant], astrometry[distant, motion], covariance[distant, motion, motion]), distant
