"""Whole runs before the gate."""

from pathlib import Path

import numpy as np
import pytest

from agis import simulate
from agis.simulation.accuracy import accuracy

from ..spoiling import PATTERNS, spoiled
from ..support import read_columns, rewrite


def test_a_run_with_two_faults_is_withheld_and_says_what_to_do(agis, small_delivery, tmp_path):
    delivery = spoiled(small_delivery, tmp_path, PATTERNS["colour"])
    rewrite(delivery / "bam.parquet", lambda table: table.slice(0, int(0.6 * len(table))))
    output = agis("run", delivery, "--name", "two faults", status=1)
    run = agis.json("show", "two faults")
    assert run["status"] == "withheld" and "monitor covers" in run["reason"] and "timeline.gaps" in run["reason"]
    assert "[[calibration.extra_effects]]" in output
    assert "[[calibration.extra_effects]]" in Path(run["report"]).read_text()
    query = "SELECT data::text FROM artifact WHERE key = 'missing-effect' ORDER BY created DESC LIMIT 1"
    assert "[[calibration.extra_effects]]" in agis.sql(query, "prefect")[0][0]


@pytest.mark.errors
def test_ten_sound_missions_are_published_with_true_errors_and_at_most_one_alarm(agis, tmp_path):
    alarms, bands = 0, []
    for seed in range(1, 11):
        delivery, name = simulate(tmp_path / str(seed), sources=1000, seed=seed), f"sound {seed}"
        alarms += "show a pattern" in (output := agis("run", delivery, "--name", name)) or "Set aside" in output
        agis.here("export", name, tmp_path / "catalogue.parquet")
        measured = accuracy(delivery.parent / "truth.parquet", read_columns(tmp_path / "catalogue.parquet"))
        bands.append([band.pooled_over_stated_error for band in measured.bands])
    assert alarms <= 1
    assert np.mean(bands, axis=0) == pytest.approx(1, abs=0.03)
