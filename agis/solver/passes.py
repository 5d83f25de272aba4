"""What the primary solution and the regeneration share: passes that reweight, then iterate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from agis.solver.normal_equations import Lane
from agis.solver.normal_kernels import Block
from agis.solver.workers import Workers

Item = TypeVar("Item")
State = TypeVar("State")
# Called with the number of an iteration and the size of its update in µas.
OnIteration = Callable[[int, float], None]

# Each lane returns whole instrument vectors, so their number must not grow with the data. It does not
# follow the number of workers either: the order of every sum, and so every bit, stays the same.
_MAX_LANES = 16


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
