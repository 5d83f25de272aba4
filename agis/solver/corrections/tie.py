"""The frame and the parallax zero point of corrected epoch astrometry: the archive's, unless quasars move them.

The observations cannot tell either from a correction of the instrument. So whatever the corrections do to all
sources together is taken back, and only the quasars may then turn or shift them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from agis.errors import SolutionError
from agis.instrument.base_mission import InstrumentSolution
from agis.numerics.statistics import clipped_mean
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import DEC, PARALLAX, PMDEC, PMRA, RA
from agis.sky.frame import Frame, RotationFit, rotation_design
from agis.solver.global_solution.quasars import NOT_A_QUASAR, VLBI_QUASAR, Anchors, fit_orientation, fit_spin

# A patch of sky shows no turn about its own centre, and none is taken back that it shows this poorly.
_LEAST_LEVER = 0.05


class Offset(NamedTuple):
    """What the quasars show of one property of the archive's solution. Without enough of them, it is empty."""

    value: np.ndarray
    error: np.ndarray
    quasars: np.ndarray
    is_taken_out: np.ndarray

    @classmethod
    def undetermined(cls, quasars: int = 0) -> "Offset":
        return cls(np.empty(0), np.empty(0), np.array(quasars), np.array(False))

    def move(self, size: int) -> np.ndarray:
        return -self.value if self.is_taken_out else np.zeros(size)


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
    tie = _by_quasars(astrometry[solved], covariance[solved], anchors.take(solved), options)
    moved = archives._replace(
        frame=archives.frame.then(Frame(tie.orientation_mas.move(3), tie.spin_mas_per_year.move(3))),
        parallax_shift_mas=np.array(archives.parallax_shift_mas + tie.zero_point_mas.move(1)[0]),
    )
    return moved, _changed(astrometry, archives, moved), tie


def _changed(astrometry: np.ndarray, before: InstrumentSolution, after: InstrumentSolution) -> np.ndarray:
    assert before.parallax_shift_mas is not None and after.parallax_shift_mas is not None
    astrometry = Frame(*(np.array(after.frame) - np.array(before.frame))).turn(astrometry)
    astrometry[:, PARALLAX] += after.parallax_shift_mas - before.parallax_shift_mas
    return astrometry


def _by_quasars(astrometry: np.ndarray, covariance: np.ndarray, anchors: Anchors, options: SolutionOptions) -> Tie:
    rules, distant = options.quasars, anchors.object_type != NOT_A_QUASAR

    def zero_point() -> RotationFit:
        errors = np.sqrt(covariance[distant, PARALLAX, PARALLAX])
        value, error, used = clipped_mean(astrometry[distant, PARALLAX], errors, rules.clip_sigma)
        return RotationFit(np.array([value]), np.array([error]), used)

    def offset(fit: Callable[[], RotationFit], count: int, fewest: int) -> Offset:
        if count < fewest:
            return Offset.undetermined(count)
        try:
            value, error, used = fit()
        except SolutionError:  # they lie too close together on the sky
            return Offset.undetermined(count)
        value, error = value[:3], error[:3]
        chance = special.chdtrc(len(value), np.sum((value / error) ** 2))
        return Offset(
            value, error, np.array(used.sum()), np.array(chance <= 2 * special.ndtr(-options.epochs.move_sigma))
        )

    n_quasars, n_vlbi = int(distant.sum()), int(np.sum(anchors.object_type == VLBI_QUASAR))
    return Tie(
        offset(zero_point, n_quasars, rules.min_quasars),
        offset(lambda: fit_orientation(astrometry, covariance, anchors, rules), n_vlbi, rules.min_vlbi),
        offset(lambda: fit_spin(astrometry, covariance, anchors, rules), n_quasars, rules.min_quasars),
    )
