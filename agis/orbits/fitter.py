"""The search for orbits as a kind of fit, so that it shares all that `agis fit` does around the fit itself."""

from collections import Counter
from typing import TYPE_CHECKING, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.epochs.fitter import Fitter
from agis.epochs.observations import Epochs
from agis.epochs.single_star import KNOWN
from agis.orbits.columns import COLUMNS, MASSES, MOST_CORRELATIONS, RECORD, SIZES, Kind, OrbitModel
from agis.orbits.solutions import search_sources
from agis.solver.sources.solutions import REJECTED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBTS = {
    "alias_flag": "with a period that the scanning law can mimic",
    "rival_flag": "with another period that fits nearly as well",
    "long_period_flag": "with an orbit too long for its elements to be fixed",
}


class OrbitFitter(Fitter):
    command = "orbits"
    models = get_args(OrbitModel)
    known = np.dtype([*KNOWN.descr, *((name, np.float64) for name in MASSES)])
    record = RECORD
    telling = ("nss_solution_type", *_DOUBTS)
    columns = COLUMNS

    def fit(self, epochs: Epochs, with_residuals: bool) -> tuple[np.ndarray, np.ndarray]:
        return search_sources(epochs, self.options, with_residuals)

    def _values(self, solutions: np.ndarray) -> dict[str, np.ndarray | pa.Array]:
        kinds, is_unsolved = solutions["nss_solution_type"].copy(), solutions["astrometric_params_solved"] == REJECTED
        sizes = np.array(SIZES)[kinds]
        counts = np.where(is_unsolved, 0, sizes * (sizes - 1) // 2)
        correlations = solutions["corr_vec"][np.arange(MOST_CORRELATIONS) < counts[:, None]]
        return super()._values(solutions) | {
            "nss_solution_type": pa.array([kind.name for kind in Kind]).take(pa.array(kinds, mask=is_unsolved)),
            "corr_vec": pa.ListArray.from_arrays(np.r_[0, np.cumsum(counts)], correlations),
        }

    @classmethod
    def findings(cls, table: pa.Table) -> Counter[str]:
        marks = {f"of the type {kind.name}": pc.equal(table["nss_solution_type"], kind.name) for kind in Kind}
        marks |= {f"{words} (`{flag}`)": table[flag] for flag, words in _DOUBTS.items()}
        return Counter({words: pc.sum(marked, min_count=0).as_py() for words, marked in marks.items()})

    def figure(self, solution: np.void, residuals: np.ndarray) -> "Figure":
        from agis.orbits.plot import orbit_figure

        return orbit_figure(solution, residuals, self.options.reference_epoch)


# By the command, whose name a recorded fit keeps in its manifest.
FITTERS = {each.command: each for each in (Fitter, OrbitFitter)}
