"""The sources that step 2 solves in a large sky: a few for each primary, the possible quasars, and held-out stars.

They are drawn from the table of sources alone, evenly over the sky and over the magnitudes of Gaia's window classes.
Step 3 then chooses among them by their solutions.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import Any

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

    Workers go through the sky twice: to count each stratum, and to shortlist its first few. The result does not depend
    on the order in which the sources come, or on the size of their batches.
    """

    def __init__(self, wanted: int, n_sources: int, near_quasars: NearQuasars, held_out_share: float) -> None:
        self._wanted, self._near_quasars, self._held_out_share = wanted, near_quasars, held_out_share
        self._tested_share = min(held_out_share, 1.2 * MOST_HELD_OUT / n_sources)
        self._n_cells = wanted // ((len(_BAND_EDGES_MAG) + 1) * _CANDIDATES_PER_STRATUM)

    def draw(self, of_batches: Callable[..., Iterable[Any]]) -> Placed:
        """Return the candidates. `of_batches(function, *shared)` gives `function(batch, *shared)` for each batch."""
        sizes = np.zeros(2 * (len(_BAND_EDGES_MAG) + 1) * (2 * self._n_cells + 4), np.int64)
        for strata, counts in of_batches(self._count):
            sizes[strata] += counts
        turns = _turns(sizes[::2], self._wanted), _turns(sizes[1::2], self._wanted - sizes[::2].sum())
        certain, listed = map(Placed.joined, zip(*of_batches(self._shortlist, np.array(turns)), strict=True))
        stratum, lot = self._lots(listed.sources)
        drawn = np.lexsort((lot, rank_within(stratum, -lot), stratum % 2))[: self._wanted]
        return Placed.joined([certain, listed.take(drawn)])

    def _count(self, batch: Placed) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._lots(batch.sources[self._standing(batch.sources)[1]])[0], return_counts=True)

    def _shortlist(self, batch: Placed, turns: np.ndarray) -> tuple[Placed, Placed]:
        """Return the certain candidates, and those that can be drawn in so many turns of the even and odd strata."""
        is_certain, may_be_drawn = self._standing(batch.sources)
        (rows,), (stratum, lot) = np.nonzero(may_be_drawn), self._lots(batch.sources[may_be_drawn])
        return batch.take(is_certain), batch.take(rows[rank_within(stratum, -lot) < turns[stratum % 2]])

    def _standing(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mark the sources that are candidates in any case, and those that take part in the lot."""
        is_certain = self._near_quasars(sources) | is_held_out(sources["source_id"], self._tested_share)
        return is_certain, ~is_certain & ~is_held_out(sources["source_id"], self._held_out_share)

    def _lots(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's stratum and lot. Those without a colour have odd strata, and come last."""
        band = np.searchsorted(_BAND_EDGES_MAG, sources["phot_g_mean_mag"], side="right")
        stratum = sky_cell(sources, self._n_cells) * (len(_BAND_EDGES_MAG) + 1) + band
        return 2 * stratum + np.isnan(sources["nu_eff"]), uniform_hash(sources["source_id"] ^ _OWN_LOT)


def _turns(sizes: np.ndarray, wanted: int) -> int:
    """Return after how many turns strata of these sizes have given `wanted` sources, or all that they have."""
    return bisect_left(range(sizes.max()), wanted, key=lambda turns: np.minimum(sizes, turns).sum())
