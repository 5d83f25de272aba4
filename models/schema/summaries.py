"""What each step says of its work. A summary is stored as flat JSON, and a field added later has a default."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, TypeAdapter

from agis.solver.corrections.findings import Findings
from agis.solver.decisions.gate import Check
from agis.solver.errors.error_model import ErrorModel
from agis.solver.global_solution.passes import Convergence
from agis.solver.scrutiny.bright_frame import BrightFrame
from agis.solver.scrutiny.held_out_stars import HeldOutBand
from agis.solver.scrutiny.remedies import MissingEffect, missing_effect
from agis.solver.scrutiny.search import Pattern
from agis.solver.sources.solutions import FIVE_PARAMETERS, POSITION_ONLY, REJECTED

from .steps import AnyStep, FitStep, Step

# JSON holds what is not finite as null.
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class Summary(BaseModel):
    model_config = ConfigDict(frozen=True)

    def stored(self) -> dict[str, Any]:
        of_tuples = {
            name: each for name, each in self if isinstance(each, list) and each and hasattr(each[0], "_asdict")
        }
        return self.model_dump(exclude_unset=True) | {
            name: [each._asdict() for each in tuples] for name, tuples in of_tuples.items()
        }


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
    monitor_coverage: float | None = None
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
    findings: dict[str, int] = {}  # see `Fitter.findings`


class PreliminarySolved(SourcesSolved):
    instrument_from: str
    provisional_iterations: int
    attitude_noise_mas: Number = 0.0
    bad_intervals: int = 0
    largest_error_scale: Number = 1.0
    largest_shared_noise_mas: Number = 0.0
    set_aside: list[str] = []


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


class ErrorBand(NamedTuple):
    """One band of an `ErrorModel`."""

    from_g_mag: float
    unit_variance: float
    instrument_mas2: list[float]


class PrimarySolved(Iterated):
    instrument_parameters: int
    error_bands: list[ErrorBand] = []
    drawn_bright_spin_mas_per_year: list[float] = []
    # What the scrutiny of the residuals found. It has no patterns if it was not made.
    patterns: list[Pattern] = []
    held_out_stars: list[HeldOutBand] = []
    bright_stars: int = 0
    bright_tying_stars: int = 0
    bright_spin_mas_per_year: list[float] = []
    bright_spin_error_mas_per_year: list[float] = []

    @staticmethod
    def figures_of(model: ErrorModel) -> dict[str, Any]:
        *of_bands, drawn = (each.tolist() for each in model)
        return {"error_bands": list(zip(*of_bands, strict=True)), "drawn_bright_spin_mas_per_year": drawn}

    @property
    def error_model(self) -> ErrorModel:
        return ErrorModel(*map(np.array, zip(*self.error_bands, strict=True)))

    @property
    def bright_frame(self) -> BrightFrame:
        return BrightFrame(*(getattr(self, f"bright_{name}") for name in BrightFrame._fields))

    @property
    def missing_effect(self) -> MissingEffect | None:
        return missing_effect(self.patterns, isinstance(self, EpochsSolved))


class CentroidsSolved(PrimarySolved):
    frame_orientation_mas: list[Number]
    frame_spin_mas_per_year: list[Number]
    orientation_error_mas: list[Number]
    spin_error_mas_per_year: list[Number]
    quasars_in_orientation: int
    quasars_in_spin: int
    acceleration_mas_per_year: list[Number] | None = None
    acceleration_error_mas_per_year: list[Number] | None = None


class EpochsSolved(PrimarySolved):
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
