"""What each step says of its work. A summary is stored as flat JSON, and a field added later has a default."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, TypeAdapter

from agis.solver.corrections.findings import Findings
from agis.solver.decisions.gate import Check
from agis.solver.global_solution.passes import Convergence
from agis.solver.sources.solutions import FIVE_PARAMETERS, POSITION_ONLY, REJECTED

from .steps import AnyStep, FitStep, Step

# JSON holds what is not finite as null.
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class Summary(BaseModel):
    model_config = ConfigDict(frozen=True)

    def stored(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)


class Skipped(Summary):
    skipped: str


class Sharded(Summary):
    sources: int
    observations: int
    shards: int


class CentroidsIngested(Sharded):
    excluded: int
    in_gaps: int
    monitor_samples: int
    spikes: int
    jumps: int
    monitor_scatter_mas: float | None
    corrective_attitude: bool = False
    clanks: int = 0
    hits: int = 0
    corrective_spline_mas: Number = 0.0


class LostEffect(BaseModel):
    effect: str
    columns: list[str]


class EpochsIngested(Sharded):
    transits: int
    lost_effects: list[LostEffect]
    has_mu: bool


class SourcesSolved(Summary):
    five_parameters: int
    position_only: int
    rejected: int

    @classmethod
    def of(cls, counts: Counter[int], **more: Any) -> Self:
        """`counts` are by `astrometric_params_solved`."""
        return cls(
            five_parameters=counts[FIVE_PARAMETERS],
            position_only=counts[POSITION_ONLY],
            rejected=counts[REJECTED],
            **more,
        )


class SourcesFitted(SourcesSolved):
    model: str


class PreliminarySolved(SourcesSolved):
    instrument_from: str
    provisional_iterations: int
    attitude_noise_mas: Number = 0.0
    bad_intervals: int = 0


class Selected(Summary):
    primaries: int
    by_window_class: list[int]
    quasars: int
    vlbi_quasars: int


class Iterated(Summary):
    """The fields of a `Convergence`."""

    converged: bool
    passes: int
    iterations: int
    last_change_uas: Number
    residual_scatter: Number
    outlier_share: Number

    @property
    def convergence(self) -> Convergence:
        return Convergence(*(getattr(self, name) for name in Convergence._fields))


class CentroidsSolved(Iterated):
    instrument_parameters: int
    frame_orientation_mas: list[Number]
    frame_spin_mas_per_year: list[Number]
    orientation_error_mas: list[Number]
    spin_error_mas_per_year: list[Number]
    quasars_in_orientation: int
    quasars_in_spin: int
    acceleration_mas_per_year: list[Number] | None = None
    acceleration_error_mas_per_year: list[Number] | None = None


class EpochsSolved(Iterated):
    instrument_parameters: int
    corrections: list[dict[str, Any]]
    tie: list[dict[str, Any]]
    knot_interval_s: float

    @property
    def findings(self) -> Findings:
        return Findings.of_figures(dict(self))


class Regenerated(Iterated):
    observations: int
    parameters: int


class Catalogued(Summary):
    sources: int
    five_parameters: int
    duplicates_removed: int
    checks: list[Check]

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"checks": [check._asdict() for check in self.checks]}


_OF_STEP: dict[AnyStep, Any] = {
    Step.PREPROCESS: CentroidsIngested | EpochsIngested,
    Step.PRELIMINARY: PreliminarySolved,
    Step.SELECT: Selected,
    Step.PRIMARY: CentroidsSolved | EpochsSolved,
    Step.SECONDARY: SourcesSolved,
    Step.REGENERATE: Regenerated | Skipped,
    Step.POSTPROCESS: Catalogued,
    FitStep.INGEST: Sharded,
    FitStep.FIT: SourcesFitted,
}


def summary_from(step: AnyStep, stored: Mapping[str, Any]) -> Summary:
    return TypeAdapter(_OF_STEP[step]).validate_python(stored)
