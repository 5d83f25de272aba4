"""`agis import`: every form of epoch astrometry gives the same delivery, and what cannot be placed is refused."""

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import agis
from agis.formats.writing import to_astropy, write_table
from agis.kinds.epochs.defaults import for_epochs
from agis.kinds.epochs.layout import ARCHIVE, elements_of, is_per_ccd, numbers_of
from agis.kinds.epochs.observations import usability
from agis.kinds.registry import open_delivery
from agis.settings.file import load_settings

from ..epoch_support import with_column


@pytest.fixture(scope="module")
def rows(flawless_epochs):
    table = pq.read_table(flawless_epochs / "part-0000.parquet")
    return table.filter(np.isin(table["source_id"], np.unique(table["source_id"])[:6]))


def imported(data, folder, **lists):
    """Return the delivery's rows in order, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        delivery = open_delivery(agis.import_epoch_astrometry(data, folder / "delivery", **lists))
    table = pa.concat_tables(map(pq.read_table, delivery.observation_files))
    told = " ".join(str(each.message) for each in caught if issubclass(each.category, UserWarning))
    return table.sort_by([("source_id", "ascending"), ("transit_id", "ascending")]), told


def saved(table, path):
    write_table(table, path)
    return path


def flattened(rows, keep):
    """Return a row for each CCD marked in `keep`."""
    (element,) = np.nonzero(keep.ravel())
    columns = {n: elements_of(rows, n).take(element // (1 if is_per_ccd(rows[n]) else 10)) for n in rows.column_names}
    return pa.table(columns), element % 10


@pytest.mark.parametrize("suffix", [".parquet", ".fits", ".vot", ".ecsv", ".csv", None])
def test_every_format_gives_the_same_rows(rows, tmp_path, suffix):
    data = saved(rows, tmp_path / f"epochs{suffix}") if suffix else to_astropy(rows)
    found, told = imported(data, tmp_path)
    assert (found.to_pydict(), told) == (rows.to_pydict(), "")


@pytest.mark.parametrize("names_the_ccd", [True, False])
def test_a_row_per_ccd_in_any_order_gives_the_same_observations(rows, tmp_path, names_the_ccd):
    keep = np.random.default_rng(1).random((len(rows), 10)) > 0.1
    flat, strip = flattened(rows, keep)
    flat = flat.append_column("ccd", pa.array(strip)) if names_the_ccd else flat
    found, _ = imported(
        saved(flat.take(np.random.default_rng(2).permutation(len(flat))), tmp_path / "flat.csv"), tmp_path
    )
    expected = np.where(keep.ravel(), numbers_of(rows, "centroid_pos_al"), np.nan)
    assert np.array_equal(numbers_of(found, "centroid_pos_al"), expected, equal_nan=True)
    assert found["parallax_factor_al"].equals(rows["parallax_factor_al"])


def test_real_flat_files_are_placed_as_the_archive_places_them(real_data, tmp_path):
    folder = real_data / "epoch-astrometry"
    archive, _ = imported(folder / "dr4-prerelease.xml", tmp_path / "archive")
    assert usability(archive).is_usable.sum() == 7467  # the sum of gaiasupdate's counts of observations
    assert set(archive.column_names) == set(ARCHIVE) - {"radial_velocity"}
    for name, source_id, listed_as in (
        ("gaia4-flat.csv", 1457486023639239296, None),
        ("bh3-epochast.dat", 4318465066420528000, 1),
    ):
        own = archive.filter(np.asarray(archive["source_id"]) == source_id)
        place = to_astropy(
            pa.table({"source_id": [listed_as or source_id], "ra": own["ra0"][:1], "dec": own["dec0"][:1]})
        )
        found, told = imported(folder / name, tmp_path / name, sources=place)
        _, theirs, ours = np.intersect1d(own["transit_id"], found["transit_id"], return_indices=True)
        apart_s = (numbers_of(own.take(theirs), "obs_time_tcb") - numbers_of(found.take(ours), "obs_time_tcb")) / 1e9
        assert len(ours) > 60
        assert np.nanmax(np.abs(apart_s)) < (0.001 if listed_as is None else 3)
        assert "no `sub_pixel_coord`, and so no correction for `sub_pixel_phase`" in told


def test_a_missing_column_loses_its_effect_with_a_line(rows, tmp_path):
    half = len(rows) // 2
    files = [
        saved(rows[:half], tmp_path / "a.parquet"),
        saved(rows[half:].drop_columns(["gates", "mu"]), tmp_path / "b.parquet"),
    ]
    found, told = imported(files, tmp_path)
    assert told == f"{files[1]} has no `gates`, and so no correction for `gate`, `gate_by_stitch_block`."
    # ζ stands in for `mu`, to within the drift across a transit.
    assert np.abs(numbers_of(found, "mu") - numbers_of(rows, "mu")).max() < 30


def test_own_columns_are_kept_and_an_impossible_value_costs_one_observation(rows, tmp_path):
    def with_infinity(mas):
        mas = mas.copy()
        mas[np.argmax(usability(rows).is_usable[:, 3]), 3] = np.inf
        return mas

    own = {"note": ["=1+1"] * len(rows), "other_id": [2**62 + 1] * len(rows), "weight": [0.5] * len(rows)}
    table = with_column(rows, "centroid_pos_al", with_infinity)
    for name, values in own.items():
        table = table.append_column(name, pa.array(values))
    found, told = imported(saved(table, tmp_path / "own.csv"), tmp_path)
    assert found.select(["other_id", "weight"]).to_pydict() == {name: own[name] for name in ("other_id", "weight")}
    assert found["note"][0].as_py().endswith("=1+1")
    assert "column `centroid_pos_al`: 1 observations have an impossible value" in told
    assert usability(found).is_usable.sum() == usability(rows).is_usable.sum() - 1


def test_quasars_are_matched_by_identifier_or_by_position(rows, tmp_path):
    first = rows.take(np.unique(rows["source_id"], return_index=True)[1][:2])
    ra, dec = numbers_of(first, "ra0"), numbers_of(first, "dec0")
    lists = {
        "identifiers": {"source_id": [*first["source_id"].to_pylist(), 5]},
        "positions": {"ra": [*ra, 1.0], "dec": [*(dec + 0.3 / 3600), 2.0]},
        "of another release": {"source_id": [7, 8], "ra": ra, "dec": dec},
    }
    for name, columns in lists.items():
        imported(to_astropy(rows), tmp_path / name, quasars=to_astropy(pa.table(columns)))
        assert open_delivery(tmp_path / name / "delivery").agn()["ra"] == pytest.approx(np.sort(ra), abs=1e-9)


def replaced(name, change):
    return lambda rows: rows.set_column(rows.column_names.index(name), name, pa.array(change(rows[name].to_pylist())))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.drop_columns("transit_id"), "column `transit_id`: the column is missing.*`agis fit`"),
        (replaced("transit_id", lambda ids: range(len(ids))), "column `transit_id`: .* names no CCD row.*`agis fit`"),
        (replaced("transit_id", lambda ids: ids[::-1]), "`obs_time_tcb`: its times are not those in `transit_id`"),
        (replaced("transit_id", lambda ids: np.array(ids, float)), "`transit_id`.* has been through a float"),
        (replaced("centroid_pos_al", lambda cells: [cell[1:] for cell in cells]), "has not the archive's 10 elements"),
        (
            replaced("used_by_agis_al", lambda cells: [[False] * 10] * len(cells)),
            "no observation that is marked as used",
        ),
        (lambda rows: rows.drop_columns(["ra0", "dec0"]), "has no `ra0` and `dec0`.*--sources"),
        (replaced("ra0", lambda ra: [ra[0] + 1e-6, *ra[1:]]), "has more than one `ra0`"),
        (replaced("nu_eff_used_in_astrometry", lambda nu: np.array(nu) / 1000), "no wavenumber"),
        (lambda rows: pa.concat_tables([rows, rows[3:4]]), "transit [0-9]+ of source [0-9]+ is repeated from"),
        (lambda rows: rows[:0], "has no rows"),
    ],
)
def test_bad_input_is_refused_by_name_and_leaves_nothing(rows, tmp_path, change, words):
    (tmp_path / "out").mkdir()
    path = saved(change(rows), tmp_path / "bad.parquet")
    with pytest.raises(agis.InputError, match=words) as refusal:
        agis.import_epoch_astrometry(path, tmp_path / "out" / "delivery")
    assert "bad.parquet" in str(refusal.value)
    assert list((tmp_path / "out").iterdir()) == []


def test_an_import_overwrites_nothing(rows, tmp_path):
    (tmp_path / "delivery").mkdir()
    (tmp_path / "delivery" / "mine.txt").write_text("kept")
    with pytest.raises(agis.InputError, match="already exists"):
        imported(to_astropy(rows), tmp_path)
    assert [path.name for path in tmp_path.rglob("*")] == ["delivery", "mine.txt"]


EFFECT = {"name": "own", "direction": "al", "time_axis": "mission", "basis": [[0, 0]]}


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"weights": {"attitude_noise": True}}, "`weights.attitude_noise` must be false"),
        ({"calibration": {"extra_effects": [EFFECT | {"direction": "ac"}]}}, "`own` is across scan"),
        ({"calibration": {"extra_effects": [EFFECT | {"name": "attitude"}]}}, "may be named `attitude`"),
        ({"calibration": {"extra_effects": [EFFECT | {"name": "geometry"}]}}, "two effects have the same name"),
        ({"calibration": {"extra_effects": [EFFECT | {"per": ["a", "b"]}]}}, "may name one column"),
        ({"calibration": {"extra_effects": [EFFECT | {"factor": {"column": "a", "terms": [0.5]}}]}}, "whole numbers"),
    ],
)
def test_settings_that_epoch_astrometry_cannot_have_are_refused(config, words):
    with pytest.raises(agis.InputError, match=words):
        for_epochs(load_settings(config))


def test_given_settings_win_over_the_defaults_for_epoch_astrometry():
    settings = for_epochs(load_settings({"spin": {"harmonics": 2}, "storage": {"memory_gib": 1.0}}))
    assert (settings.spin.harmonics, settings.spin.field_degree, settings.storage.memory_gib) == (2, 0, 1.0)
    assert for_epochs(load_settings(None, base=settings.of_a_run())) == settings
