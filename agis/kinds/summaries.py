"""What each step says of its work. A summary is stored as flat JSON, and a field added later has a default."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict

from agis.solver.decisions.gate import Check
from agis.solver.errors.error_model import ErrorModel
from agis.solver.global_solution.passes import Convergence
from agis.solver.scrutiny.bright_frame import BrightFrame
from agis.solver.scrutiny.held_out_stars import HeldOutBand
from agis.solver.scrutiny.remedies import EffectColumns, MissingEffect, missing_effect
from agis.solver.scrutiny.search import Pattern
from agis.solver.sources.solutions import FIVE_PARAMETERS, POSITION_ONLY, REJECTED

# JSON holds what is not finite as null.
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]
_MOST_STRETCHES = 2


class Summary(BaseModel):
    model_config = ConfigDict(frozen=True)

    def sentences(self) -> Iterator[str]:
        """Say what the step did, for the log, the UI and the terminal alike."""
        yield from ()

    def in_words(self) -> str:
        return " ".join(filter(None, self.sentences()))

    def stored(self) -> dict[str, Any]:
        of_tuples = {
            name: each for name, each in self if isinstance(each, list) and each and hasattr(each[0], "_asdict")
        }
        return self.model_dump(exclude_unset=True) | {
            name: [each._asdict() for each in tuples] for name, tuples in of_tuples.items()
        }


class Skipped(Summary):
    skipped: str

    def sentences(self) -> Iterator[str]:
        yield f"Skipped: {self.skipped}."


class Sharded(Summary):
    sources: int
    observations: int
    shards: int

    def sentences(self) -> Iterator[str]:
        yield f"{self.observations:,} usable observations of {self.sources:,} sources."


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

    @property
    def tally(self) -> str:
        solved = f"{self.five_parameters:,} with five parameters, {self.position_only:,} with a position only"
        return f"{solved}, {self.rejected:,} rejected."

    def sentences(self) -> Iterator[str]:
        yield self.tally


class SourcesFitted(SourcesSolved):
    model: str
    findings: dict[str, int] = {}  # see `Fitter.findings`

    def sentences(self) -> Iterator[str]:
        yield f"Model {self.model}: {self.tally}"
        yield from (f"{count:,} {words}." for words, count in self.findings.items())


class PreliminarySolved(SourcesSolved):
    instrument_from: str
    provisional_iterations: int
    attitude_noise_mas: Number = 0.0
    bad_intervals: int = 0
    largest_error_scale: Number = 1.0
    largest_shared_noise_mas: Number = 0.0
    set_aside: list[str] = []
    only_candidates: bool = False

    def sentences(self) -> Iterator[str]:
        yield "Of the candidates for primaries," if self.only_candidates else ""
        yield f"{self.tally} Instrument from {self.instrument_from}."
        if self.attitude_noise_mas or self.bad_intervals:
            yield f"Excess attitude noise {self.attitude_noise_mas:.3f} mas; {self.bad_intervals:,} intervals left out."
        if self.largest_error_scale != 1:
            yield f"The true errors are up to {self.largest_error_scale:.2f} times the stated ones."
        if self.largest_shared_noise_mas:
            yield f"A transit's CCDs share up to {self.largest_shared_noise_mas:.3f} mas of noise."
        yield from self.set_aside[:_MOST_STRETCHES]
        if len(self.set_aside) > _MOST_STRETCHES:
            yield f"The report lists all {len(self.set_aside):,} stretches."


class Selected(Summary):
    primaries: int
    by_window_class: list[int]
    quasars: int
    vlbi_quasars: int

    def sentences(self) -> Iterator[str]:
        yield f"{self.primaries:,} primaries, with {self.quasars:,} quasars of which {self.vlbi_quasars:,} are VLBI."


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

    @property
    def ending(self) -> str:
        return (
            f"{'converged' if self.converged else 'did NOT converge'} in {self.passes} passes and {self.iterations} "
            f"iterations; residuals {self.residual_scatter:.2f} times their stated errors, "
            f"{self.outlier_share:.2%} outliers."
        )


class ErrorBand(NamedTuple):
    """One band of an `ErrorModel`."""

    from_g_mag: float
    unit_variance: float
    instrument_mas2: list[float]


class ShownTable(NamedTuple):
    """Figures as the UI and the terminal show them. `notes` belong to the outcome, which every run prints."""

    key: str
    title: str
    caption: str
    rows: list[dict[str, str]]
    notes: Sequence[str] = ()


class PrimarySolved(Iterated):
    effect_columns: ClassVar[EffectColumns] = EffectColumns("nu_eff", "phot_g_mean_mag", has_magnitude_bins=True)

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
        return missing_effect(self.patterns, self.effect_columns)

    def sentences(self) -> Iterator[str]:
        if missing := self.missing_effect:
            yield f"The model lacks an effect by {missing.dimension}."

    def tables(self) -> list[ShownTable]:
        """Return what a kind of delivery has to show of its own."""
        return []


class Regenerated(Iterated):
    observations: int
    parameters: int

    def sentences(self) -> Iterator[str]:
        yield f"{self.observations:,} excluded observations; {self.ending}"


class Catalogued(Summary):
    sources: int
    five_parameters: int
    duplicates_removed: int
    checks: list[Check]

    def sentences(self) -> Iterator[str]:
        failed = [check.name for check in self.checks if not check.passed]
        yield f"{self.sources:,} sources in the catalogue, after removing {self.duplicates_removed:,} duplicates."
        yield f"Fails the gate on {' and '.join(failed)}." if failed else "Passes the gate."


def residual_rows(by_magnitude: Sequence[Mapping[str, float]]) -> list[dict[str, str]]:
    return [
        {
            "G": f"{each['g_mag']:.0f} to {each['g_mag'] + 1:.0f}",
            "Stated error, mas": f"{each['error_mas']:.3f}",
            "Robust scatter, mas": f"{each['scatter_mas']:.3f}",
        }
        for each in by_magnitude
    ]
