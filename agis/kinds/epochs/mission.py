"""A mission of imported epoch astrometry. ESA has solved its instrument, so every parameter is a correction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from agis.delivery.spool import PLACE, taken
from agis.errors import InputError
from agis.formats.store import ArrayStore
from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.calibration import CalibrationModel
from agis.instrument.gaia import nominal_scan
from agis.instrument.gaia.density import Density
from agis.instrument.gaia.design import ungated_focal_plane
from agis.instrument.manifest import Manifest
from agis.instrument.mission import ALONG_SCAN_AXIS, InstrumentSolution, Linearised, Mission
from agis.instrument.noise_model import NoiseModel
from agis.instrument.observations import Shard
from agis.instrument.spin import SpinModel
from agis.kinds.epochs.defaults import check_for_epochs
from agis.kinds.epochs.equations import epoch_equations
from agis.kinds.epochs.layout import BEHIND_DEPENDENCY, class_column, columns_needed
from agis.kinds.epochs.observations import SOLVED_FROM, merged, shard_of, usability
from agis.settings.effects import Effect
from agis.settings.solution import SolutionOptions

MOST_CLASSES = 64


class Census(NamedTuple):
    """What step 1 found in the rows."""

    density: Density
    # For each column that has numbers: its distinct values, or none if they are too many to be classes.
    values: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class EpochMission(Mission):
    # ESA has taken the chromaticity out, which leaves too little of it to measure a colour by.
    is_chromatic = False
    is_reduced = True
    attitude_axes = 1

    columns: frozenset[str]  # those that have numbers

    @classmethod
    def of(cls, manifest: Manifest, census: Census, options: SolutionOptions) -> "EpochMission":
        check_for_epochs(options)
        plane, effects = ungated_focal_plane(), options.calibration.all_effects
        classes = {
            name: _classes(census, name, effect)
            for effect in effects
            for name in effect.per
            if BEHIND_DEPENDENCY.get(name) != "mu"
        }
        return cls(
            manifest=manifest,
            focal_plane=plane,
            knots=census.density.knots(options.epochs.transits_per_knot, options.attitude.knot_interval_s),
            calibration=CalibrationModel(options.calibration, plane, manifest, classes, are_corrections=True),
            spin=SpinModel(options.spin, first_cosine=True),
            noise=AttitudeNoise.none(),
            noise_model=NoiseModel() if options.weights.uses_noise_model else None,
            used_lines=plane.lines_of_strips(options.solver.strips),
            columns=frozenset(census.values),
        )

    @property
    def columns_read(self) -> tuple[str, ...]:
        """The columns that the equations need beyond the usual ones."""
        names = *map(class_column, self.calibration.classes), *(each.column for each in self.calibration.column_factors)
        return tuple(dict.fromkeys(names))

    def columns_missing(self, effect: Effect) -> list[str]:
        return [name for name in columns_needed(effect) if name not in self.columns]

    def spin_axis(self, time_ns: np.ndarray) -> np.ndarray:
        return nominal_scan.spin_axis(time_ns)

    def shard(self, store: ArrayStore, digests: Sequence[str], sources: np.ndarray, places: np.ndarray | None) -> Shard:
        rows = merged([store.get_table(each, (PLACE, *SOLVED_FROM, *self.columns_read)) for each in digests])
        if places is not None:
            rows = taken(rows, np.flatnonzero(np.isin(rows["source_id"].to_numpy(), sources["source_id"])))
        return shard_of(rows, sources, usability(rows).is_usable, self.columns_read)[0]

    def linearised(
        self, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
    ) -> Linearised:
        """The centroids keep the colours with which ESA reduced them."""
        return epoch_equations(self, solution, shard, astrometry)

    def attitude_columns(self, solution: InstrumentSolution) -> dict[str, np.ndarray]:
        """Return what the attitude adds to the centroids, at the knots."""
        knots, angle_mas = self.knots, self.parts(solution.parameters_mas).attitude[:, ALONG_SCAN_AXIS]
        time_ns = np.unique(np.clip(knots.centre_ns, *(knots.segments_ns - [0, 1])[knots.segment_of_coefficient].T))
        return {"time_tcb": time_ns, "value": knots.values(angle_mas, time_ns)}

    def sample_size(self, options: SolutionOptions) -> int:
        return options.epochs.sample_sources

    def needing(self, is_needed: np.ndarray) -> Self:
        return replace(self, switches=self.calibration.switches(self.parts(is_needed).calibration))

    def nominal_solution(self) -> InstrumentSolution:
        return super().nominal_solution()._replace(parallax_shift_mas=np.zeros(()))


def _classes(census: Census, dependency: str, effect: Effect) -> np.ndarray:
    column = class_column(dependency)
    if column in census.values and not len(census.values[column]):
        raise InputError(
            f"The effect `{effect.name}` is per `{dependency}`, but the column `{column}` has more than "
            f"{MOST_CLASSES} different values. Make it the effect's `factor`, or add a column of classes."
        )
    return census.values.get(column, np.empty(0))
