"""Run by gaiasupdate's own Python: fit every source in a file with it, file to file, and print the seconds."""

import logging
import sys
import time
import warnings
from pathlib import Path
from unittest.mock import MagicMock

# Importing the real one may contact ESA's archive.
sys.modules["astroquery.gaia"] = MagicMock()

import pandas as pd  # noqa: E402
from astropy.table import Table  # noqa: E402
from gaiasupdate.epoch_astrometry import GaiaEpochAstrometryArchive  # noqa: E402


def fit_file(path: Path, output: Path) -> None:
    if path.suffix == ".parquet":
        frame = pd.read_parquet(path)
    else:
        frame = GaiaEpochAstrometryArchive.astropy_table_to_df(Table.read(path))
    fits = {
        source_id: GaiaEpochAstrometryArchive.supdate(rows, source_id) for source_id, rows in frame.groupby("source_id")
    }
    pd.DataFrame({"source_id": list(fits), "parallax": [fit["parameters"][2] for fit in fits.values()]}).to_csv(
        output, index=False
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    start = time.perf_counter()
    fit_file(Path(sys.argv[1]), Path(sys.argv[2]))
    print(time.perf_counter() - start)
