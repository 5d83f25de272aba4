"""Fits and searches of epoch astrometry that are kept as runs, or made on a cluster."""

import pandas as pd
import pyarrow.parquet as pq
from astropy.table import vstack
from distributed import Client

from agis.formats.reading import read_any

from ..commands import Agis, dask_cluster
from ..orbit_support import one_star
from ..science.test_orbits import ORBIT
from ..unit.test_epoch_fit import epoch_table


def test_a_recorded_fit_can_be_resumed_exported_and_validated(agis, tmp_path):
    table = vstack([epoch_table(number, 20 + number % 9) for number in range(1, 60)] + [epoch_table(99, 1)])
    table["phot_g_mean_mag"] = 15.0
    pq.write_table(read_any(table, table.colnames).table, tmp_path / "epochs.parquet")
    whole = (tmp_path / "epochs.parquet").read_bytes()
    (tmp_path / "epochs.parquet").write_bytes(whole[:5000])
    assert "cannot be read as parquet" in agis(
        "fit", tmp_path / "epochs.parquet", "--record", "--name", "refit", status=2
    )
    (tmp_path / "epochs.parquet").write_bytes(whole)
    assert "59 with five parameters" in agis("resume", "refit")

    agis.here("fit", tmp_path / "epochs.parquet", "--output", tmp_path / "direct.csv")
    agis.here("export", "refit", tmp_path / "recorded.csv")
    assert (tmp_path / "recorded.csv").read_text() == (tmp_path / "direct.csv").read_text()
    run = agis.json("show", "refit")
    assert (run["kind"], run["published"], [each["bytes"] for each in run["inputs"]]) == ("fit", False, [len(whole)])
    assert "Source solutions" in agis.here("show", "refit")
    assert agis.json("compare", "refit", "refit")["results"]["differences"]["parallax"]["largest_mas"] == 0
    agis.here("validate", "refit", "--output", tmp_path / "report")
    assert "Table B.1" in (tmp_path / "report" / "report.html").read_text()
    assert "needs a global solution" in agis.here("publish", "refit", status=2)
    agis.here("prune", "refit")
    assert agis.sql("SELECT count(*) FROM fitted_source") == [(0,)]


def test_a_recorded_search_is_exported_verified_and_pruned(agis, tmp_path):
    stars = pd.concat([one_star(ORBIT), one_star(source_id=2), one_star(None, 4, source_id=3)])
    stars.to_parquet(tmp_path / "epochs.parquet", index=False)
    (tmp_path / "masses.csv").write_text("source_id,mass\n1,0.8\n")
    given = "orbits", tmp_path / "epochs.parquet", "--sources", tmp_path / "masses.csv", "-o"
    output = agis(*given, tmp_path / "recorded.parquet", "--record", "--name", "searched")
    assert "1 of the type Orbital" in " ".join(output.split())
    agis.here(*given, tmp_path / "direct.parquet")
    recorded, direct = (pq.read_table(tmp_path / f"{name}.parquet") for name in ("recorded", "direct"))
    assert recorded.to_pylist() == direct.to_pylist() and recorded["companion_mass"][0].as_py() > 0
    assert agis.json("verify", tmp_path / "recorded.parquet")["sound"]
    assert agis.json("compare", "searched", "searched")["results"]["in_both"] == 3
    agis.here("validate", "searched", "--output", tmp_path / "report")
    agis.here("prune", "searched")
    assert agis.sql("SELECT count(*) FROM orbit_source") == [(0,)]


def test_a_search_on_a_cluster_writes_the_bytes_of_one_on_threads(flawless_epochs, tmp_path):
    plain = Agis(tmp_path / "home")
    assert "--cluster needs" in plain.here("orbits", flawless_epochs, "-o", tmp_path / "x.csv", "--cluster", status=2)
    plain.here("orbits", flawless_epochs, "-o", tmp_path / "threads.csv")
    with dask_cluster(tmp_path) as (address, _), Client(address, set_as_default=False) as onlooker:
        plain.but(AGIS_DASK_SCHEDULER=address)("orbits", flawless_epochs, "-o", tmp_path / "dask.csv", "--cluster")
        assert sum(onlooker.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2
    assert (tmp_path / "dask.csv").read_bytes() == (tmp_path / "threads.csv").read_bytes()
