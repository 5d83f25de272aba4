"""A kind of delivery that the package has never heard of goes through the seven steps."""

import shutil
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import agis as api
from agis.kinds.epochs.defaults import for_epochs
from agis.settings.file import Settings
from tests.commands import Agis

from ..release import ROOT
from ..support import Ingestion, read_columns
from .toy_kind import FORMAT, REAL


def test_a_toy_kind_is_solved_as_a_fit_of_the_same_positions_is(agis, flawless_epochs, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        folder = api.import_epoch_astrometry(flawless_epochs, tmp_path / "delivery")
    shards = Ingestion(folder, for_epochs(Settings())).shards
    shutil.rmtree(folder / "observations")
    (folder / "observations").mkdir()
    for number, (sources, own, columns) in enumerate(shards):
        rows = {"source_id": sources["source_id"][own.source], "transit": own.transit_id, "time": own.time_ns}
        rows |= {"line": own.line, "sigma": own.error_al_mas} | {name: columns[was] for name, was in REAL.items()}
        pq.write_table(pa.table(rows), folder / "observations" / f"{number}.parquet")
    manifest = folder / "delivery.toml"
    manifest.write_text(manifest.read_text().replace("format = 2", f"format = {FORMAT}"))
    assert f"`format` must be 1 or 2, not {FORMAT}" in agis.here("run", folder, status=2)

    # In a home of its own, as the plain command cannot list this run.
    with_toy = Agis(tmp_path / "home", module="tests.system.toy_kind", PYTHONPATH=str(ROOT))
    assert "completed" in with_toy("run", folder, "--name", "toy")
    with_toy("export", "toy", tmp_path / "toy.parquet")
    solved, fitted = read_columns(tmp_path / "toy.parquet"), api.fit_epoch_astrometry(flawless_epochs, model="robust")
    _, own, theirs = np.intersect1d(solved["source_id"], fitted["source_id"], return_indices=True)
    assert len(own) > 380
    assert np.nanmedian(np.abs(solved["parallax"][own] - fitted["parallax"][theirs])) == pytest.approx(0, abs=1e-5)
