"""Step 6: the attitude and calibration of the intervals that the primary solution left out."""

from typing import NamedTuple

import numpy as np

from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.manifest import Timeline
from agis.instrument.mission import InstrumentSolution
from agis.kinds.summaries import Regenerated
from agis.numerics import intervals
from agis.solver.regeneration import Regenerator
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import FIVE_PARAMETERS
from agis.steps.bench import Bench

_LEAST_SHARE_OF_TIME = 0.05


class Regeneration(NamedTuple):
    solver: Regenerator
    instrument: InstrumentSolution
    noise: AttitudeNoise
    summary: Regenerated


def regenerate(bench: Bench, primaries: Placed, instrument: InstrumentSolution) -> Regeneration | None:
    """Solve those intervals with the primaries' final solutions held fixed. None if no primary was observed in any."""
    mission = bench.mission
    trusted = primaries.take(primaries.solutions["astrometric_params_solved"] == FIVE_PARAMETERS)
    share = intervals.duration_ns(mission.timeline.excluded_ns) / intervals.duration_ns(mission.span_ns)
    size = round(bench.settings.storage.sources_per_shard / float(np.clip(share, _LEAST_SHARE_OF_TIME, 1)))
    shards = bench.gatherer.gather(trusted, Timeline.is_excluded, size)
    if not (n_observations := sum(shard.n_observations for shard in shards)):
        return None
    division = bench.divide(mission, n_observations)
    solver = Regenerator.of(mission, instrument, shards, trusted.solutions, bench.settings, division)
    solution, ending = bench.iterate(solver.run_pass, instrument)
    summary = Regenerated(**ending._asdict(), observations=n_observations, parameters=int(solver.free.sum()))
    return Regeneration(solver, solution, solver.noise(solution), summary)
