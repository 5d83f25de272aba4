"""`agis fit` and `agis import` take the same tables and refuse the same, if the rows can be placed on the CCDs."""

import warnings

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import vstack

import agis
from agis.constants import NS_PER_DAY, NS_PER_S, TIME_ORIGIN_JD
from agis.instrument.gaia.design import STRIP_INTERVAL_S, Placement
from agis.kinds.epochs.observations import usability

from .test_epoch_fit import epoch_table, flat

pytestmark = pytest.mark.filterwarnings("ignore::agis.formats.matching.notice.TableWarning")


def placed(source_id=7, transits=40):
    """Return `epoch_table` with the `transit_id` that an import needs besides."""
    table = epoch_table(source_id, transits)
    time_ns, ones = np.array(table["obs_time_tcb"][:, 1]), np.ones(transits, np.int64)
    table["transit_id"] = Placement(ones, ones, time_ns).transit_id(1000 * ones)
    table["obs_time_tcb"] = time_ns[:, None] + (STRIP_INTERVAL_S * NS_PER_S * (np.arange(10) - 1)).astype(np.int64)
    return table


def changed(table, without=(), **changes):
    """Return a copy without some columns, and with others set to a value or to a function of the table."""
    result = table.copy()
    for name, change in changes.items():
        result[name] = change(table) if callable(change) else change
    result.remove_columns(without)
    return result


def with_unit(table, name, unit):
    table[name].unit = unit
    return table


def in_first_row(name, value):
    return changed(ARRAYS, **{name: lambda table: np.r_[value, table[name][1:]]})


ARRAYS = placed()
FLAT = flat(ARRAYS)
DATED = changed(FLAT, ["obs_time_tcb", "obs_time_bary_corr"], bjd=TIME_ORIGIN_JD + FLAT["obs_time_tcb"] / NS_PER_DAY)
IN_RADIANS = changed(ARRAYS, scan_pos_angle=np.radians(ARRAYS["scan_pos_angle"].data))
VALID = {
    "arrays": ARRAYS,
    "a row per CCD": FLAT,
    "two sources in any order": vstack([ARRAYS, placed(8, 30)])[np.random.default_rng(0).permutation(70)],
    "a source in two tables": [ARRAYS[:15], ARRAYS[15:]],
    "no identifier": changed(FLAT, ["source_id"]),
    "names": changed(ARRAYS, ["source_id"], name="Barnard"),
    "no flags": changed(FLAT[FLAT["used_by_agis_al"]], ["used_by_agis_al"]),
    "outlier flags": changed(FLAT, ["used_by_agis_al"], outlier_flag=1 - FLAT["used_by_agis_al"]),
    "nanoseconds as floats": changed(ARRAYS, obs_time_tcb=ARRAYS["obs_time_tcb"].astype(float)),
    "Julian dates": DATED,
    "MJD": changed(DATED, ["bjd"], mjd=DATED["bjd"] - 2_400_000.5),
    "Julian dates under the archive's name": changed(DATED, ["bjd"], obs_time_tcb=DATED["bjd"]),
    "radians that say so": with_unit(IN_RADIANS.copy(), "scan_pos_angle", "rad"),
    "empty cells": changed(FLAT, centroid_pos_al=np.where(np.arange(400) % 7, FLAT["centroid_pos_al"], np.nan)),
}
# Each with words that both refusals have.
INVALID = {
    "no rows": (ARRAYS[:0], "has no rows"),
    **{
        f"no {name}": (changed(ARRAYS, [name]), f"`{name}`: the column is missing")
        for name in ("source_id", "obs_time_tcb", "obs_time_bary_corr", "centroid_pos_al", "used_by_agis_al")
    },
    "single precision": (changed(DATED, bjd=DATED["bjd"].astype(np.float32)), "`bjd`: it has single precision"),
    "microseconds": (changed(ARRAYS, obs_time_tcb=ARRAYS["obs_time_tcb"] // 1000), "time of Gaia's mission"),
    "dates of another century": (changed(DATED, bjd=DATED["bjd"] - 40_000), "`bjd`.* time of Gaia's mission"),
    "radians": (IN_RADIANS, "radians and not degrees"),
    "arcseconds": (changed(ARRAYS, centroid_pos_error_al=1e-4), "`centroid_pos_error_al`: its usual value"),
    "a unit of length": (with_unit(ARRAYS.copy(), "centroid_pos_al", "km"), "cannot be converted to mas"),
    "negative errors": (changed(ARRAYS, centroid_pos_error_al=-0.1), "`centroid_pos_error_al`"),
    "factors that are too large": (changed(ARRAYS, parallax_factor_al=1.5), "beyond ±1.1.* for every source"),
    "an angle of many turns": (changed(ARRAYS, scan_pos_angle=5000.0), "beyond ten turns.* for every source"),
    "a short array": (changed(ARRAYS, centroid_pos_al=ARRAYS["centroid_pos_al"][:, 1:]), "`centroid_pos_al`"),
    "words for flags": (changed(FLAT, used_by_agis_al=np.full(400, "perhaps")), "neither true nor false"),
    "two origins": (in_first_row("dec0", 61.0), "more than one"),
    "no declination": (changed(ARRAYS, dec0=95.0), "`dec0`"),
    "one impossible magnitude": (changed(ARRAYS, g_mag=np.r_[50.0, np.full(39, 15.0)]), "g(_mean)?_mag`"),
    "a repeated transit": (vstack([ARRAYS, ARRAYS[3:4]]), "is repeated"),
    "a repeated table": ([ARRAYS, ARRAYS], "is repeated from Table 1"),
    "a table's number that is a source's": (
        [changed(FLAT, ["source_id"]), placed(1, 30)],
        "numbered 1, which is also a real identifier",
    ),
}


@pytest.mark.parametrize("case", VALID)
def test_both_take_the_same_observations_from_a_valid_table(tmp_path, case):
    fitted = agis.fit_epoch_astrometry(VALID[case], model="robust")
    delivery = agis.import_epoch_astrometry(VALID[case], tmp_path / "delivery")
    rows = pq.read_table(delivery / "observations")
    assert pq.read_table(delivery / "sources.parquet")["source_id"].to_pylist() == fitted["source_id"].tolist()
    assert usability(rows).is_usable.sum() == fitted["astrometric_n_obs_al"].sum()
    for table in (fitted, agis.fit_epoch_astrometry(rows, model="robust")):
        assert table["parallax"].tolist() == pytest.approx([3] * len(fitted), abs=1e-4)


@pytest.mark.parametrize("case", INVALID)
def test_both_refuse_an_invalid_table_for_the_same_cause(tmp_path, case):
    data, words = INVALID[case]
    with pytest.raises(agis.InputError, match=words):
        agis.fit_epoch_astrometry(data, model="robust")
    with pytest.raises(agis.InputError, match=words):
        agis.import_epoch_astrometry(data, tmp_path / "delivery")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("bad", "column"),
    [
        (IN_RADIANS, "scan_pos_angle"),
        (in_first_row("parallax_factor_al", 1.5), "parallax_factor_al"),
        (in_first_row("parallax_factor_al", np.inf), "parallax_factor_al"),
    ],
)
def test_both_go_on_past_one_bad_source_and_name_its_column(tmp_path, bad, column):
    table = vstack([bad, placed(8, 30)])
    reasons = agis.fit_epoch_astrometry(table, model="robust")["reason"]
    assert reasons.mask.tolist() == [False, True]
    assert f"`{column}`" in reasons[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        agis.import_epoch_astrometry(table, tmp_path / "delivery")
    assert sum(f"column `{column}`" in str(each.message) for each in caught) == 1


def test_an_import_refuses_an_array_of_times_among_single_values(tmp_path):
    table = changed(ARRAYS, centroid_pos_al=ARRAYS["centroid_pos_al"][:, 1])
    with pytest.raises(agis.InputError, match="`obs_time_tcb`: it holds arrays, in a table that has a row per CCD"):
        agis.import_epoch_astrometry(table, tmp_path / "delivery")
