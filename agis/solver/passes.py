"""What the primary solution and the regeneration share: passes that reweight, then iterate."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from agis.errors import SolutionError
from agis.numerics.statistics import robust_scatter
from agis.options import SolverOptions
from agis.solver.normal_equations import Lane
from agis.solver.normal_kernels import Block
from agis.solver.source_update import OUTLIER_DOWNWEIGHT, RowFit, SourceRows
from agis.solver.workers import Workers

Item = TypeVar("Item")
State = TypeVar("State")
# Called with the number of an iteration and the size of its update in µas.
OnIteration = Callable[[int, float], None]

# Each lane returns whole instrument vectors, so their number must not grow with the data. It does not
# follow the number of workers either: the order of every sum, and so every bit, stays the same.
_MAX_LANES = 16
_RESIDUALS_SAMPLED_PER_SHARD = 50_000


@dataclass(frozen=True)
class PassReport:
    """One pass. Its residual statistics are those it found before iterating."""

    number: int
    method: str
    updates_uas: list[float]
    change_uas: float
    residual_scatter: float  # the RSE of along-scan residuals over their stated errors
    outlier_share: float
    converged: bool


class ResidualSample(NamedTuple):
    """An even sample of one shard's along-scan residuals, each over its stated error."""

    normalised: np.ndarray
    is_outlier: np.ndarray

    @classmethod
    def of(cls, rows: SourceRows, fit: RowFit) -> "ResidualSample":
        # Ten is coprime to the nine CCDs of a transit.
        some = slice(None, None, 10 if len(fit.weight) > 2 * _RESIDUALS_SAMPLED_PER_SHARD else 1)
        normalised = fit.residual_mas[some] / np.sqrt(rows.variance_mas2[some])
        return cls(normalised.astype(np.float32), fit.downweight[some] < OUTLIER_DOWNWEIGHT)


def scatter_and_outlier_share(samples: Iterable[ResidualSample]) -> tuple[float, float]:
    normalised, is_outlier = (np.concatenate(column) for column in zip(*samples, strict=True))
    return robust_scatter(normalised), float(is_outlier.mean())


def _fill_lane(items: Sequence[Item], prepare: Callable[..., tuple[Block, Any]], *shared: Any) -> Lane:
    blocks, findings = zip(*(prepare(item, *shared) for item in items), strict=True)
    return Lane(list(blocks), list(findings))


def prepare_lanes(
    workers: Workers, prepare: Callable[..., tuple[Block, Any]], items: Sequence[Item], *shared: Any
) -> tuple[Sequence[Any], list[Any]]:
    """Run `prepare(item, *shared)` on every shard's item. Blocks stay with the workers; findings come back."""
    groups = np.array_split(np.arange(len(items)), min(len(items), _MAX_LANES))
    lanes = workers.keep(_fill_lane, [[items[i] for i in group] for group in groups], prepare, *shared)
    return lanes, list(chain.from_iterable(workers.fetch(attrgetter("findings"), lanes)))


def until_converged(
    what: str, run_pass: Callable[[State, int], tuple[State, PassReport]], state: State, options: SolverOptions
) -> tuple[State, list[PassReport]]:
    """Make passes, counted from 1, up to the one that meets the stopping rule."""
    reports = []
    for number in range(1, options.max_passes + 1):
        state, report = run_pass(state, number)
        reports.append(report)
        if report.converged:
            return state, reports
        if not np.isfinite(report.change_uas):
            raise SolutionError(f"{what} diverged in pass {number}.")
    raise SolutionError(
        f"{what} did not converge: pass {number}, the last that solver.max_passes allows, still changed it "
        f"by {report.change_uas:.3g} µas."
    )
