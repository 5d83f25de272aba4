"""The search of the residuals: it names the dimension of a fault, and its settings take the fault away."""

import tomllib

import numpy as np
import pytest

from agis import simulate
from agis.kinds.summaries import PrimarySolved
from agis.settings.file import load_settings
from agis.solver.scrutiny.remedies import missing_effect, stretches_in_words
from agis.solver.scrutiny.search import DIMENSIONS

from ..spoiling import PATTERNS, spoiled
from ..support import SMALL, InMemoryRun


def with_fault(dimension, delivery, folder):
    """Return a delivery with a fault in one dimension, and settings whose model lacks it."""
    if dimension == "spin phase":
        flown = {"simulation": SMALL["simulation"] | {"spin_distortion_mas": 0.1}, "spin": {"harmonics": 12}}
        return simulate(folder, config=flown), SMALL
    if dimension == "CCD":
        colour = {"name": "colour", "direction": "al", "time_axis": "mission", "basis": [[0, 0]], "factor": "colour"}
        bare = SMALL | {"calibration": {"effects": [colour]}}
        delivery = simulate(folder / "sound", config=bare)
        return spoiled(delivery, folder, lambda rows: 0.03 * rows.random_by("fov", "ccd_row", "ccd_strip")), bare
    return spoiled(delivery, folder, PATTERNS[dimension]), SMALL


# Each new list of effects compiles kernels, so the quick suite takes the one fault that needs fewest.
@pytest.mark.parametrize(
    "dimension", [x if x == "colour" else pytest.param(x, marks=pytest.mark.errors) for x in DIMENSIONS]
)
def test_a_fault_is_named_by_its_dimension_and_the_offered_settings_remove_it(dimension, small_delivery, tmp_path):
    delivery, config = with_fault(dimension, small_delivery, tmp_path)
    before = InMemoryRun(delivery, load_settings(config)).faults.patterns
    missing = missing_effect(before, PrimarySolved.effect_columns)
    assert missing.dimension == dimension, before
    pasted = tomllib.loads(missing.settings)
    merged = config | {section: config.get(section, {}) | keys for section, keys in pasted.items()}
    after = InMemoryRun(delivery, load_settings(merged)).faults.patterns
    assert not any(each.is_alarm for each in after), after


@pytest.mark.parametrize("strips", [range(1, 10), pytest.param([4], marks=pytest.mark.errors)], ids=["row", "CCD"])
def test_a_bad_month_is_located_and_set_aside(strips, small_delivery, small_run, tmp_path):
    def bad_month(rows):
        return 2.0 * ((rows.ccd_row == 3) & np.isin(rows.ccd_strip, strips) & (np.abs(rows.when - 0.72) < 0.023))

    run = InMemoryRun(spoiled(small_delivery, tmp_path, bad_month), small_run.settings)
    aside, (start_ns, end_ns) = run.mission.noise_model.set_aside, run.mission.span_ns[0]
    assert set(aside["ccd_row"]) == {3} and set(aside["ccd_strip"]) == set(strips), stretches_in_words(run.mission)
    first, last = ((aside[name] - start_ns) / (end_ns - start_ns) for name in ("start_tcb", "end_tcb"))
    assert (first > 0.6).all() and (first < 0.7).all() and (last > 0.74).all() and (last < 0.84).all()
    assert "CCD row 3" in stretches_in_words(run.mission)[0]
    is_bright = run.sources["phot_g_mean_mag"] < 13
    assert run.scatter_over_photon_noise(is_bright) < 1.05 * small_run.scatter_over_photon_noise(is_bright)


def test_sound_data_raise_no_alarm(small_run):
    assert missing_effect(small_run.faults.patterns, PrimarySolved.effect_columns) is None
    assert {each.dimension for each in small_run.faults.patterns} == set(DIMENSIONS)
