"""How a pass over the data is divided among the workers, and put together again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agis.parallel.block_store import Budget
from agis.parallel.workers import Workers


class Division(NamedTuple):
    """Shards are dealt out in groups, each added up in order by one worker.

    A group returns whole instrument vectors, so their number must stay small beside the data. It does not
    follow the number of workers: the order of every sum, and so every bit, stays the same.
    """

    workers: Workers
    n_groups: int = 4
    budget: Budget = Budget()

    def groups_of(self, items: Sequence[Any]) -> list[list[Any]]:
        groups = np.array_split(np.arange(len(items)), min(len(items), self.n_groups))
        return [[items[i] for i in group] for group in groups]


def usual_groups(n_observations: int, n_parameters: int, group_size: float) -> int:
    """Return the largest power of two that leaves each group `group_size` observations for each parameter."""
    return int(2 ** np.floor(np.log2(max(n_observations / (group_size * n_parameters), 2))))
