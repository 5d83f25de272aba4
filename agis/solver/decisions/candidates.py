"""The sources that step 2 solves in a large sky: a few for each primary, the possible quasars, and held-out stars.

They are drawn from the table of sources alone, evenly over the sky and over the magnitudes of Gaia's window classes.
Step 3 then chooses among them by their solutions.
"""

import numpy as np

from agis.instrument.mission import Mission
from agis.numerics.groups import rank_within
from agis.numerics.statistics import uniform_hash
from agis.settings.solution import SolutionOptions
from agis.sky.coordinates import sky_cell
from agis.solver.decisions.selection import NearQuasars, is_held_out, wanted_primaries
from agis.solver.sources.placed import Placed

MOST_HELD_OUT = 3000
# To solve a smaller sky whole costs less than to leave some of it out saves.
_FEWEST_SOURCES, _FEWEST_PER_CANDIDATE = 50_000, 2
_BAND_EDGES_MAG = (13.0, 16.0)
_CANDIDATES_PER_STRATUM = 32
# So that this lot is independent of those for the primaries and the held-out stars.
_OWN_LOT = 0x3333_3333_3333_3333


def wanted_candidates(mission: Mission, options: SolutionOptions, n_sources: int) -> int | None:
    """Return how many candidates to draw, or None if step 2 is to solve every source."""
    wanted = round(options.selection.candidates_per_primary * wanted_primaries(mission, options))
    return wanted if wanted and n_sources > max(_FEWEST_SOURCES, _FEWEST_PER_CANDIDATE * wanted) else None


class CandidateLot:
    """Sorts sources into strata by sky cell and magnitude. The strata take turns, and each draws its own by lot.

    The result does not depend on the order in which the sources come, or on the size of their batches.
    """

    def __init__(self, wanted: int, n_sources: int, near_quasars: NearQuasars, held_out_share: float) -> None:
        self._wanted, self._near_quasars, self._held_out_share = wanted, near_quasars, held_out_share
        self._tested_share = min(held_out_share, 1.2 * MOST_HELD_OUT / n_sources)
        self._n_cells = wanted // ((len(_BAND_EDGES_MAG) + 1) * _CANDIDATES_PER_STRATUM)
        self._certain, self._drawn = list[Placed](), list[Placed]()
        # A source whose lot is worse than that of one which was dropped from its stratum will never be drawn.
        self._worst_lot = np.full(2 * (len(_BAND_EDGES_MAG) + 1) * (2 * self._n_cells + 4), np.inf)

    def add(self, batch: Placed) -> None:
        source_id = batch.sources["source_id"]
        is_certain = self._near_quasars(batch.sources) | is_held_out(source_id, self._tested_share)
        stratum, lot = self._lots(batch.sources)
        may_be_drawn = ~is_certain & ~is_held_out(source_id, self._held_out_share) & (lot < self._worst_lot[stratum])
        self._certain.append(batch.take(is_certain))
        self._drawn.append(batch.take(may_be_drawn))
        if sum(len(each.place) for each in self._drawn) > 2 * self._wanted:
            self._cut()

    def candidates(self) -> Placed:
        self._cut()
        return Placed.joined([*self._certain, *self._drawn])

    def _lots(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's stratum and lot. Those without a colour have odd strata, and come last."""
        band = np.searchsorted(_BAND_EDGES_MAG, sources["phot_g_mean_mag"], side="right")
        stratum = sky_cell(sources, self._n_cells) * (len(_BAND_EDGES_MAG) + 1) + band
        return 2 * stratum + np.isnan(sources["nu_eff"]), uniform_hash(sources["source_id"] ^ _OWN_LOT)

    def _cut(self) -> None:
        held = Placed.joined(self._drawn)
        stratum, lot = self._lots(held.sources)
        kept, dropped = np.split(np.lexsort((lot, rank_within(stratum, -lot), stratum % 2)), [self._wanted])
        np.minimum.at(self._worst_lot, stratum[dropped], lot[dropped])
        self._drawn = [held.take(kept)]
