"""Compiling the fits of single sources on a spare core, while a first run starts its services and reads its delivery.

They take half of all compiling, and unlike the rest they do not depend on the delivery. Numba compiles one function
at a time in a process, so this is a process of its own, and the run finds its work in the cache of kernels.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from agis.numerics.kernel import cache_folder
from agis.parallel.quota import usable_cores
from agis.progress import Progress
from agis.settings.solution import WeightOptions
from agis.solver.sources.source_update import Prior, SourceRows, Weighting, update_sources
from agis.solver.sources.transit_means import Transits
from agis.solver.sources.transit_update import update_by_transit

_BY_TRANSIT, _BY_THE_PAPER = "fits-by-transit", "fits-by-the-paper"


@contextmanager
def compiling_beside(weights: WeightOptions, progress: Progress) -> Iterator[None]:
    """Compile during the block what these weights need, unless that has been done."""
    folder, name = cache_folder(), _BY_TRANSIT if weights.uses_noise_model else _BY_THE_PAPER
    if folder is None or (folder / name).exists() or usable_cores() < 2:
        yield
        return
    progress("Compiling the kernels as they are needed, which later runs are spared", 1, 1, "")
    (folder / name).touch()
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-P", "-m", __name__, name], stdout=quiet, stderr=quiet) as helper:
        try:
            yield
        finally:
            if helper.poll() is None:
                helper.kill()
                (folder / name).unlink(missing_ok=True)


def _no_rows(n_parameters: int) -> SourceRows:
    return SourceRows(np.zeros(1, np.int64), np.empty((n_parameters, 0)), np.empty(0), np.empty(0))


def compile_fits(by_transit: bool) -> None:
    """Fit no sources, in each of the ways that a run fits some."""
    transits = Transits.of(np.empty(0, np.int32), np.empty(0, np.int64), 0)
    for n_parameters in (5, 6) if by_transit else ():
        rows = _no_rows(n_parameters)
        update_by_transit((rows, rows), (transits, transits), Prior.none(0, n_parameters))
    update_sources(_no_rows(5), _no_rows(5), Prior.none(0, 5), Weighting.ROBUST)


if __name__ == "__main__":
    compile_fits(sys.argv[1] == _BY_TRANSIT)
