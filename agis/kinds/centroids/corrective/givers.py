"""Which sources give the rates from which the corrective attitude is derived."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_S
from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics import intervals
from agis.numerics.groups import offsets_of
from agis.numerics.statistics import uniform_hash
from agis.settings.solution import CorrectiveOptions
from agis.solver.gathering import StoredShard

# Sources are taken up to one of these magnitudes. DR2 took G from 12 to 16. Brighter stars are as good once their gate
# is allowed for, but those brighter than 13 are no better, so a lot thins them out instead of a lower limit.
RATE_LIMITS_MAG = np.r_[np.arange(13, 16.1, 0.25), np.inf]
# With fewer observations per second at scale 1, all magnitudes are taken.
_ENOUGH_PER_S = 2.0
_MOST_SHARDS_AT_ONCE = 64
# So that this lot is independent of those for the primaries and the held-out stars.
_OWN_LOT = 0x5555_5555_5555_5555


def rate_census(shard: Shard) -> np.ndarray:
    """Count the observations of the sources that are brighter than each of RATE_LIMITS_MAG."""
    counts = np.diff(offsets_of(shard.observations.source, len(shard.sources)))
    return (shard.sources["phot_g_mean_mag"] < RATE_LIMITS_MAG[:, None]) @ counts


class RateGivers(NamedTuple):
    """A share of the sources that are brighter than a limit."""

    limit_mag: float
    share: float
    n_observations: int
    shards_at_once: int

    @classmethod
    def of(cls, mission: Mission, census: np.ndarray, options: CorrectiveOptions) -> "RateGivers":
        """Take the brightest sources that give `options.most_rates_per_s`, by the sum of `rate_census` over the sky."""
        seconds = intervals.duration_ns(mission.knots.segments_ns) / NS_PER_S * mission.manifest.instrument.scale
        usual, most = -2 if census[-2] >= _ENOUGH_PER_S * seconds else -1, options.most_rates_per_s * seconds or np.inf
        if census[usual] <= most:
            return cls(RATE_LIMITS_MAG[usual], 1.0, int(census[usual]), 1)
        place = int(np.argmax(census > most))
        # Each call has a cost of its own, so it gets about as many sources as a whole shard has.
        at_once = int(np.clip(census[-1] // most, 1, _MOST_SHARDS_AT_ONCE))
        return cls(RATE_LIMITS_MAG[place], most / census[place], round(most), at_once)

    def marks(self, sources: np.ndarray) -> np.ndarray:
        is_drawn = self.share == 1 or uniform_hash(sources["source_id"] ^ _OWN_LOT) < self.share
        return (sources["phot_g_mean_mag"] < self.limit_mag) & is_drawn

    def loaders(
        self, load: Callable[[dict[int, StoredShard]], Shard], shards: Sequence[StoredShard]
    ) -> list[Callable[[], Shard]]:
        numbered, step = list(enumerate(shards)), self.shards_at_once
        return [partial(load, dict(numbered[first : first + step])) for first in range(0, len(shards), step)]
