"""The joint covariance of several sources: C_ij = δ_ij P_i⁻¹ + E[d_i d_jᵀ]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agis.errors import InputError
from agis.instrument.mission import InstrumentSolution, Mission
from agis.instrument.observations import Shard
from agis.sky.coordinates import astrometry_of
from agis.sky.frame import Frame
from agis.solver.equations.linearising import linearise
from agis.solver.equations.weighing import weigher_of
from agis.solver.global_solution.normal_equations import weighted
from agis.solver.global_solution.normal_kernels import NO_SUMS, NO_VALUES, reduce_block

_MOST_DRAWS = 1024


def check_draws(draws: int) -> None:
    if not 2 <= draws <= _MOST_DRAWS:
        raise InputError(f"The number of draws must be from 2 to {_MOST_DRAWS:,}, not {draws}.")


class Drawn(NamedTuple):
    source_id: np.ndarray
    own: np.ndarray  # P⁻¹, as (source, parameter, parameter)
    shared_mas: np.ndarray  # d, as (source, parameter, draw)

    def covariance(self, parameters: Sequence[int]) -> np.ndarray:
        """Return the matrix of the given parameters, source after source."""
        shared = self.shared_mas[:, parameters].reshape(-1, self.shared_mas.shape[2]).astype(np.float64)
        matrix, n, size = shared @ shared.T / shared.shape[1], len(self.source_id), len(parameters)
        i, j = np.nonzero(self.source_id[:, None] == self.source_id)
        matrix.reshape(n, size, n, size)[i, :, j, :] += self.own[i][:, parameters][:, :, parameters]
        return matrix


def responses_mas(
    shard: Shard,
    solutions: np.ndarray,
    mission: Mission,
    instrument: InstrumentSolution,
    draws: Sequence[tuple[Frame, np.ndarray]],
) -> np.ndarray:
    """Return what each draw's step does to a shard's solutions, less its turn, as (source, parameter, draw)."""
    shard = shard.with_observations(mission.timeline.is_regular(shard.observations.time_ns))
    equations = linearise(mission, instrument, shard, astrometry_of(solutions), solutions["nu_eff_used"])
    fits = weigher_of(mission).fit(shard, equations.both_ways)
    block = weighted(equations, fits.update.along, fits.update.across, fixed_sources=False, fits=fits).block
    changes_mas = [
        reduce_block(block, mission.layout, mission.tables(step_mas), NO_VALUES, NO_SUMS).correction
        + turn.change_mas(astrometry_of(solutions))
        for turn, step_mas in draws
    ]
    return -np.stack(changes_mas, axis=2)
