"""Which of two sources at one place stays (Lindegren et al. 2018, Sect. 4.3)."""

import numpy as np
from scipy.spatial import KDTree

from agis.constants import RAD_PER_MAS
from agis.sky.coordinates import directions
from agis.solver.sources.solutions import FIVE_PARAMETERS, REJECTED


def resolve_duplicates(
    solutions: np.ndarray, fixes_frame: np.ndarray, radius_arcsec: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return which SOLUTION records to publish, and which of those had a twin.

    A twin that failed the acceptance criteria still flags the survivor, whose observations it took.
    """
    solved = solutions["astrometric_params_solved"]
    keep, duplicated = solved != REJECTED, np.zeros(len(solutions), dtype=bool)
    (observed,) = np.nonzero(solutions["matched_observations"] > 0)
    pairs = KDTree(directions(solutions[observed])).query_pairs(
        1000 * RAD_PER_MAS * radius_arcsec, output_type="ndarray"
    )

    best_first = np.lexsort(
        (solutions["source_id"], solutions["astrometric_sigma5d_max"], solved != FIVE_PARAMETERS, ~fixes_frame, ~keep)
    )
    ranked_pairs = np.unique(np.sort(np.argsort(best_first)[observed[pairs]], axis=1), axis=0)
    # In order of merit, so that a source which has been dropped drops no other.
    for better, worse in best_first[ranked_pairs]:
        if keep[better] and not (fixes_frame[worse] and keep[worse]):
            keep[worse], duplicated[better] = False, True
    return keep, duplicated
