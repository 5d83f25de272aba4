"""A mission of imported epoch astrometry. ESA has solved its instrument, so every parameter is a correction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agis.errors import InputError
from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.base_mission import BaseMission, InstrumentSolution
from agis.instrument.calibration import CalibrationModel
from agis.instrument.gaia import nominal_scan
from agis.instrument.gaia.density import Density
from agis.instrument.gaia.design import ungated_focal_plane
from agis.instrument.manifest import Manifest
from agis.instrument.noise_model import NoiseModel
from agis.instrument.spin import SpinModel
from agis.settings.effects import ColumnFactor, Effect
from agis.settings.solution import SolutionOptions, check_for_epochs

MOST_CLASSES = 64
# The archive's columns behind the dependencies and factors that every delivery has.
_BEHIND_DEPENDENCY = {"gate": "gates", "window_class": "g_class", "stitch_block": "mu", "column_bin": "mu"}
_BEHIND_FACTOR = {"colour": "nu_eff_used_in_astrometry", "magnitude": "g_mag", "ac_rate": "ac_rate"}


class Census(NamedTuple):
    """What step 1 found in the rows."""

    density: Density
    # For each column that has numbers: its distinct values, or none if they are too many to be classes.
    values: Mapping[str, np.ndarray]


def class_column(dependency: str) -> str:
    return _BEHIND_DEPENDENCY.get(dependency, dependency)


def columns_needed(effect: Effect) -> list[str]:
    """Return the columns without which an effect is lost."""
    factor = (
        effect.factor.column if isinstance(effect.factor, ColumnFactor) else _BEHIND_FACTOR.get(effect.factor or "")
    )
    across = "mu" if all(mu_degree for mu_degree, _ in effect.basis) else None
    return list(dict.fromkeys(filter(None, (*map(class_column, effect.per), factor, across))))


@dataclass(frozen=True)
class EpochMission(BaseMission):
    columns: frozenset[str]  # those that have numbers

    @classmethod
    def of(cls, manifest: Manifest, census: Census, options: SolutionOptions) -> "EpochMission":
        check_for_epochs(options)
        plane, effects = ungated_focal_plane(), options.calibration.all_effects
        classes = {
            name: _classes(census, name, effect)
            for effect in effects
            for name in effect.per
            if _BEHIND_DEPENDENCY.get(name) != "mu"
        }
        return cls(
            manifest=manifest,
            focal_plane=plane,
            knots=census.density.knots(options.epochs.transits_per_knot, options.attitude.knot_interval_s),
            calibration=CalibrationModel(options.calibration, plane, manifest, classes),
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
