"""Which of two sources at one place stays (Lindegren et al. 2018, Sect. 4.3)."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from agis.constants import MAS_PER_DEG, RAD_PER_MAS
from agis.sky.coordinates import directions
from agis.solver.sources.solutions import FIVE_PARAMETERS, REJECTED, SOLUTION

_JUDGED_BY = ("source_id", "ra", "dec", "astrometric_params_solved", "astrometric_sigma5d_max")
# An observed source. `dec_mas` is what they are sorted by.
RIVAL = np.dtype(
    [(name, SOLUTION[name]) for name in _JUDGED_BY]
    + [("fixes_frame", bool), ("shard", np.int32), ("dec_mas", np.int64)]
)


class Duplicates(NamedTuple):
    """Both are in the order of their identifiers."""

    dropped: np.ndarray  # RIVAL records of sources that would else be published
    flagged_ids: np.ndarray  # of published sources that had a twin


def rivals(solutions: np.ndarray, fixes_frame: np.ndarray, shard: np.ndarray) -> np.ndarray:
    records = np.empty(len(solutions), RIVAL)
    for name in _JUDGED_BY:
        records[name] = solutions[name]
    records["fixes_frame"], records["shard"], records["dec_mas"] = fixes_frame, shard, MAS_PER_DEG * solutions["dec"]
    return records[solutions["matched_observations"] > 0]


def find_duplicates(bands: Iterable[np.ndarray], radius_arcsec: float) -> Duplicates:
    """Go through RIVAL records in bands of rising declination.

    A source that could have a twin in the next band waits for that band, and so does its whole chain of twins.
    """
    waiting, dropped, flagged = np.empty(0, RIVAL), [np.empty(0, RIVAL)], [np.empty(0, np.int64)]
    for band in itertools.chain(bands, [None]):
        records = waiting if band is None else np.concatenate([waiting, band])
        # A balanced tree takes longer to build than its one search would gain.
        tree = KDTree(directions(records), balanced_tree=False, compact_nodes=False)
        pairs = tree.query_pairs(1000 * RAD_PER_MAS * radius_arcsec, output_type="ndarray")
        edge_mas = np.inf if band is None else band["dec_mas"].max() - 1000 * radius_arcsec - 2
        links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(records),) * 2)
        chain = csgraph.connected_components(links, directed=False)[1]
        waits = np.isin(chain, chain[records["dec_mas"] >= edge_mas])
        is_dropped, has_twin = _resolve(records, pairs[~waits[pairs[:, 0]]])
        waiting = records[waits]
        dropped.append(records[is_dropped])
        flagged.append(records["source_id"][has_twin])
    return Duplicates(np.sort(np.concatenate(dropped), order="source_id"), np.sort(np.concatenate(flagged)))


def _resolve(records: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which accepted records are dropped, and which that stay had a twin.

    A twin that failed the acceptance criteria still flags the survivor, whose observations it took.
    """
    solved, fixes_frame, involved = records["astrometric_params_solved"], records["fixes_frame"], np.unique(pairs)
    keep, duplicated = solved != REJECTED, np.zeros(len(records), dtype=bool)
    merits = records["source_id"], records["astrometric_sigma5d_max"], solved != FIVE_PARAMETERS, ~fixes_frame, ~keep
    best_first, rank = involved[np.lexsort([each[involved] for each in merits])], np.zeros(len(records), np.int64)
    rank[best_first] = np.arange(len(best_first))
    # In order of merit, so that a source which has been dropped drops no other.
    for better, worse in best_first[np.unique(np.sort(rank[pairs], axis=1), axis=0)]:
        if keep[better] and not (fixes_frame[worse] and keep[worse]):
            keep[worse], duplicated[better] = False, True
    return ~keep & (solved != REJECTED), duplicated
