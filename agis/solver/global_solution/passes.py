"""What the primary solution and the regeneration share: passes that reweight, then iterate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

State = TypeVar("State")
# Called with the number of an iteration and the size of its update in µas.
OnIteration = Callable[[int, float], None]


@dataclass(frozen=True)
class PassReport:
    """One pass. Its residual statistics are those it found before iterating."""

    number: int
    method: str
    updates_uas: list[float]
    change_uas: float
    residual_scatter: float  # the RSE of along-scan residuals over their stated errors
    outlier_share: float
    residuals_by_magnitude: list[dict[str, float]]
    converged: bool
    iterating_s: float | None = None


class Convergence(NamedTuple):
    """How a solution's passes ended."""

    converged: bool
    passes: int
    iterations: int
    last_change_uas: float
    residual_scatter: float
    outlier_share: float

    @classmethod
    def of(cls, reports: Sequence[PassReport]) -> "Convergence":
        last, iterations = reports[-1], sum(len(report.updates_uas) for report in reports)
        return cls(last.converged, len(reports), iterations, last.change_uas, last.residual_scatter, last.outlier_share)


def until_converged(
    run_pass: Callable[[State, int], tuple[State, PassReport]],
    state: State,
    max_passes: int,
    done: Sequence[PassReport] = (),
) -> tuple[State, list[PassReport]]:
    """Continue from the passes that are done, up to the one that meets the stopping rule or is the last allowed."""
    reports = list(done)
    while len(reports) < max_passes and not (reports and reports[-1].converged):
        state, report = run_pass(state, len(reports) + 1)
        reports.append(report)
    return state, reports
