"""The frame and the parallax zero point of corrected epoch astrometry: the archive's, unless quasars move them.

The observations cannot tell either from a correction of the instrument. So whatever the corrections do to all
sources together is taken back, and only the quasars may then turn or shift them.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from agis.errors import SolutionError
from agis.instrument.mission import InstrumentSolution
from agis.numerics.statistics import clipped_mean
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import DEC, PARALLAX, PMDEC, PMRA, RA, is_patch
from agis.sky.frame import Frame, RotationFit, patch_axes, rotation_design
from agis.solver.global_solution.quasars import NOT_A_QUASAR, Anchors, Offsets, motions, radio_offsets

# A patch of sky shows no turn about its own centre, and none is taken back that it shows this poorly.
_LEAST_LEVER = 0.05


class Offset(NamedTuple):
    """What the quasars show of one property of the archive's solution. Without enough of them, it is empty.

    A rotation has three values, about the ICRS axes. In a small patch it has two: the shift east and north.
    """

    value: np.ndarray
    error: np.ndarray
    quasars: np.ndarray
    is_taken_out: np.ndarray

    @classmethod
    def undetermined(cls, quasars: int = 0) -> "Offset":
        return cls(np.empty(0), np.empty(0), np.array(quasars), np.array(False))


class Tie(NamedTuple):
    zero_point_mas: Offset = Offset.undetermined()
    orientation_mas: Offset = Offset.undetermined()
    spin_mas_per_year: Offset = Offset.undetermined()


def tied(
    instrument: InstrumentSolution,
    astrometry: np.ndarray,
    covariance: np.ndarray,
    response: np.ndarray,
    anchors: Anchors,
    options: SolutionOptions,
) -> tuple[InstrumentSolution, np.ndarray, Tie]:
    """Return the instrument with its frame and shift, the primaries in that frame, and what the quasars showed.

    `response` is what all of the instrument's parameters do to each primary.
    """
    solved = np.isfinite(covariance[:, RA, RA])
    design = rotation_design(astrometry[solved]).reshape(-1, 3)
    archives = instrument._replace(
        frame=Frame(
            *(
                -np.linalg.lstsq(design, response[solved][:, pair].ravel(), rcond=_LEAST_LEVER)[0]
                for pair in ([RA, DEC], [PMRA, PMDEC])
            )
        ),
        parallax_shift_mas=np.array(-np.mean(response[solved, PARALLAX])),
    )
    astrometry = _changed(astrometry, instrument, archives)
    shown = _by_quasars(astrometry[solved], covariance[solved], anchors.take(solved), options)
    tie, (shift_mas, *turn) = Tie(*(each.offset for each in shown)), (each.move for each in shown)
    moved = archives._replace(
        frame=archives.frame.then(Frame(*turn)), parallax_shift_mas=np.array(archives.parallax_shift_mas + shift_mas[0])
    )
    return moved, _changed(astrometry, archives, moved), tie


def _changed(astrometry: np.ndarray, before: InstrumentSolution, after: InstrumentSolution) -> np.ndarray:
    assert before.parallax_shift_mas is not None and after.parallax_shift_mas is not None
    astrometry = Frame(*(np.array(after.frame) - np.array(before.frame))).turn(astrometry)
    astrometry[:, PARALLAX] += after.parallax_shift_mas - before.parallax_shift_mas
    return astrometry


class _Shown(NamedTuple):
    offset: Offset
    move: np.ndarray  # of the parallaxes, or about the ICRS axes


def _by_quasars(
    astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors, options: SolutionOptions
) -> list[_Shown]:
    rules, distant = options.quasars, anchors.object_type != NOT_A_QUASAR
    zero_point = _Shown(Offset.undetermined(int(distant.sum())), np.zeros(1))
    if distant.sum() >= rules.min_quasars:
        errors = np.sqrt(covariance[distant, PARALLAX, PARALLAX])
        value, error, used = clipped_mean(astrometry[distant, PARALLAX], errors, rules.clip_sigma)
        zero_point = _judged(RotationFit(np.array([value]), np.array([error]), used), np.eye(1), options)
    return [
        zero_point,
        _rotation(radio_offsets(astrometry, covariance, anchors)[0], rules.min_vlbi, False, options),
        _rotation(motions(astrometry, covariance, anchors)[0], rules.min_quasars, rules.acceleration, options),
    ]


def _rotation(offsets: Offsets, fewest: int, glide: bool, options: SolutionOptions) -> _Shown:
    """In a patch, turns about the ICRS axes are nearly degenerate, and those about its own axes are not."""
    count, positions = len(offsets.values), {"ra": offsets.astrometry[:, RA], "dec": offsets.astrometry[:, DEC]}
    if count >= fewest:
        with suppress(SolutionError):  # they lie too close together on the sky
            if not is_patch(positions):
                return _judged(offsets.fit(options.quasars.clip_sigma, glide), np.eye(3), options)
            axes = patch_axes(positions)
            axes = axes[
                np.linalg.norm(rotation_design(offsets.astrometry) @ axes.T, axis=(0, 1)) > _LEAST_LEVER * count**0.5
            ]
            return _judged(offsets.fit(options.quasars.clip_sigma, axes=axes), axes, options)
    return _Shown(Offset.undetermined(count), np.zeros(3))


def _judged(fit: RotationFit, axes: np.ndarray, options: SolutionOptions) -> _Shown:
    value, error = fit.rotation[: len(axes)], fit.error[: len(axes)]
    chance = special.chdtrc(len(value), np.sum((value / error) ** 2))
    is_taken_out = np.array(chance <= 2 * special.ndtr(-options.epochs.move_sigma))
    whole = value @ axes
    if len(value) == len(whole):
        value, error = whole, np.sqrt(error**2 @ axes**2)
    return _Shown(Offset(value, error, np.array(fit.used.sum()), is_taken_out), np.where(is_taken_out, -whole, 0.0))
