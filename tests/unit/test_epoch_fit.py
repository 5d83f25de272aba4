"""`agis fit`: against ESA's results, on every layout of the input, and with each model."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table, vstack

import agis
from agis.cli.main import main
from agis.constants import NS_PER_YEAR, epoch_ns
from agis.formats.reading import read_any

from ..support import read_columns
from .test_source_update import ERRORS, ESA_ERRORS, ESA_VALUES, VALUES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_dr4_model_reproduces_agis_from_archive_data(real_data):
    folder = real_data / "epoch-astrometry" / "agis"
    (ours,) = agis.fit_epoch_astrometry(folder / "1_archive_epoch_astro.parquet")
    theirs = {
        name: float(column[0])
        for name, column in read_columns(folder / "1_archive_source_update_results.parquet").items()
    }
    assert [ours[name] for name in ERRORS] == pytest.approx([theirs[name] for name in ESA_ERRORS], rel=1e-3)
    for name, esa_name in zip(VALUES[2:], ESA_VALUES, strict=True):
        assert ours[name] == pytest.approx(theirs[esa_name], abs=0.01 * theirs[f"{esa_name}Error"])
    assert ours["astrometric_chi2_al"] == pytest.approx(theirs["chi2Al"], rel=1e-3)


@pytest.mark.parametrize("model", ["dr4", "robust"])
def test_the_command_matches_gaiasupdate_on_the_prerelease(real_data, tmp_path, model):
    folder = real_data / "epoch-astrometry"
    assert (
        main(["fit", str(folder / "dr4-prerelease.xml"), "--output", str(tmp_path / "fit.csv"), "--model", model]) == 0
    )
    ours, expected = Table.read(tmp_path / "fit.csv"), Table.read(folder / "dr4-prerelease-expected.csv")
    expected = expected[expected["model"] == model]
    expected.sort("source_id")
    assert len(ours) == 12
    for name in ("source_id", "astrometric_n_good_obs_al"):
        assert ours[name].tolist() == expected[name].tolist()
    for value, error in zip(VALUES, ERRORS, strict=True):
        assert np.all(np.abs(ours[value] - expected[value]) < 0.01 * expected[error])
        assert ours[value].tolist() == pytest.approx(expected[value].tolist(), abs=1e-6)
    for name in (*ERRORS, "astrometric_excess_noise"):
        assert ours[name].tolist() == pytest.approx(expected[name].tolist(), rel=1e-3)


def test_every_format_that_the_archive_serves_gives_the_same_parallax(real_data):
    files = list((real_data / "epoch-astrometry" / "formats").iterdir())
    parallaxes = [agis.fit_epoch_astrometry(path, model="robust")["parallax"][0] for path in files]
    assert parallaxes == pytest.approx([3.0724486] * 6, abs=1e-6)


def epoch_table(source_id=2**62 + 1, transits=40):
    """Noise-free epoch astrometry of a source with offsets (1, 2), parallax 3 and proper motion (4, 5)."""
    rng = np.random.default_rng(transits)
    years, factor = rng.uniform(-2.5, 2.5, (transits, 1)) + 1.5e-7 * np.arange(10), rng.uniform(-0.7, 0.7, transits)
    angle = rng.uniform(-np.pi, np.pi, (transits, 1)) + np.zeros(10)
    columns = {
        "source_id": np.full(transits, source_id),
        "ra0": np.full(transits, 10.0),
        "dec0": np.full(transits, 60.0),
        "obs_time_tcb": epoch_ns(2017.5) + (years * NS_PER_YEAR).astype(np.int64) - 10**11,
        "obs_time_bary_corr": np.full(transits, 1e11),
        "scan_pos_angle": np.degrees(angle),
        "parallax_factor_al": factor,
        "centroid_pos_al": (1 + 4 * years) * np.sin(angle) + (2 + 5 * years) * np.cos(angle) + 3 * factor[:, None],
        "centroid_pos_error_al": np.full((transits, 10), 0.1),
        "colour_factor_al": rng.normal(size=(transits, 10)),
        "agis_source_excess_noise": np.zeros(transits),
        "used_by_agis_al": np.tile(np.arange(10) > 0, (transits, 1)),
    }
    columns["centroid_pos_al"][:, 0] = 999
    return Table(columns)


@pytest.mark.parametrize("extension", ["fits", "vot", "ecsv"])
def test_a_source_split_over_files_and_in_other_units_is_fitted_whole(tmp_path, extension):
    table = epoch_table()
    table["centroid_pos_al"] = table["centroid_pos_al"] / 1000
    table["centroid_pos_al"].unit = "arcsec"
    paths = [tmp_path / f"{part}.{extension}" for part in "ab"]
    for path, part in zip(paths, (table[:15], table[15:]), strict=True):
        part.write(path, format={"vot": "votable", "ecsv": "ascii.ecsv"}.get(extension))
    (row,) = agis.fit_epoch_astrometry(paths)
    assert row["source_id"] == 2**62 + 1
    assert [row[name] for name in VALUES] == pytest.approx([1, 2, 3, 4, 5], abs=1e-9)
    assert (row["ra"], row["dec"]) == pytest.approx((10 + 2 / 3.6e6, 60 + 2 / 3.6e6), abs=1e-12)
    assert row["astrometric_n_obs_al"] == 360


def test_a_source_that_cannot_be_solved_gets_a_reason_and_stops_no_other():
    tables = [epoch_table(number, transits=1 if number == 1 else 40) for number in range(1, 8)]
    tables[2]["used_by_agis_al"] = False
    tables[3]["centroid_pos_error_al"][6, 3] = 0
    tables[4]["agis_source_excess_noise"] = np.nan
    tables[5]["dec0"][5] = 61
    tables[6]["obs_time_tcb"][6] //= 1000
    fitted = agis.fit_epoch_astrometry(vstack(tables))
    assert fitted["astrometric_params_solved"].tolist() == [0, 31, 0, 0, 0, 0, 0]
    assert fitted["parallax"].mask.tolist() == [True, False, True, True, True, True, True]
    words = ("too few", "", "no usable", "not positive", "agis_source_excess_noise", "more than one origin", "mission")
    assert all(word in reason for word, reason in zip(words, fitted["reason"].filled(""), strict=True))


@pytest.mark.parametrize("model", ["dr4", "dr2"])
@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e300])
def test_an_absurd_value_costs_only_its_source(model, value):
    names = ["scan_pos_angle", "parallax_factor_al", "centroid_pos_al", "centroid_pos_error_al", "ra0", "obs_time_tcb"]
    tables = [epoch_table(number) for number in range(len(names) + 1)]
    for table, name in zip(tables, names, strict=False):
        table[name] = table[name].astype(float)
        table[name][slice(None) if name == "ra0" else 6] = value
    fitted = agis.fit_epoch_astrometry(vstack(tables), model=model)
    assert fitted["astrometric_params_solved"].tolist() == [0] * len(names) + [31]
    assert fitted["parallax"][-1] == pytest.approx(3, abs=1e-9)
    assert all(word in reason for word, reason in zip([*names[:-1], "mission"], fitted["reason"], strict=False))


@pytest.mark.parametrize("lists", [pa.list_, pa.large_list, "fixed"])
@pytest.mark.parametrize("length", [1, 5, 16, 40])
def test_arrays_of_any_length_and_with_any_holes_fit_like_their_flat_rows(monkeypatch, tmp_path, lists, length):
    monkeypatch.setattr("agis.epochs.reading.BATCH_ROWS", 13)
    rng, rows, columns = np.random.default_rng(length), flat(epoch_table()), {}
    rows["centroid_pos_al"] += rng.normal(0, 0.1, len(rows))
    is_whole = np.array(rows["used_by_agis_al"])
    for name in rows.colnames:
        if name in ("source_id", "ra0", "dec0", "agis_source_excess_noise"):
            columns[name] = np.array(rows[name][::length])
            continue
        may_miss = name != "colour_factor_al"
        no_element = may_miss & (rng.random(len(rows)) < 0.03)
        no_cell = (may_miss and lists != "fixed") & (rng.random(len(rows) // length) < 0.02)
        elements = pa.array(rows[name], mask=no_element)
        cells = pa.FixedSizeListArray.from_arrays(elements, length, mask=pa.array(no_cell))
        columns[name] = cells if lists == "fixed" else pa.array(cells.to_pylist(), lists(elements.type))
        is_whole &= ~no_element & ~no_cell.repeat(length)
    pq.write_table(pa.table(columns), tmp_path / "holes.parquet")
    expected = agis.epoch_residuals(rows[is_whole])
    assert len(expected) == is_whole.sum() > 150
    for data in (tmp_path / "holes.parquet", pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)):
        # Only an array tells the CCD.
        names = [name for name in expected.colnames if name != "ccd"]
        assert agis.epoch_residuals(data)[names].as_array().tolist() == expected[names].as_array().tolist()


def test_bad_epoch_astrometry_is_named():
    table = epoch_table()
    with pytest.raises(agis.InputError, match="is repeated"):
        agis.fit_epoch_astrometry(table[[0, 1, 2, 1]])
    with pytest.raises(agis.InputError, match="has no rows"):
        agis.fit_epoch_astrometry(table[:0])
    table["centroid_pos_error_al"][6, 3] = 0
    with pytest.raises(agis.InputError, match=r"`centroid_pos_error_al`: an error is not positive, for every source"):
        agis.fit_epoch_astrometry(table)
    table["obs_time_tcb"] //= 1000
    with pytest.raises(agis.InputError, match=r"`obs_time_tcb`.*row 1 is not a time of Gaia's mission"):
        agis.fit_epoch_astrometry(table)
    del table["scan_pos_angle"]
    with pytest.raises(agis.InputError, match="`scan_pos_angle`: the column is missing"):
        agis.fit_epoch_astrometry(table)


@pytest.mark.parametrize(("name", "low", "high"), [("bh3-epochast.dat", 6, 7), ("gaia4-flat.csv", 0.10, 0.14)])
def test_flat_tables_of_real_binaries_fit_with_their_excess_noise(real_data, name, low, high):
    (row,) = agis.fit_epoch_astrometry(real_data / "epoch-astrometry" / name, model="robust")
    assert low < row["astrometric_excess_noise"] < high
    with pytest.raises(agis.InputError, match=r"the model dr4 needs it\. The other models do not"):
        agis.fit_epoch_astrometry(real_data / "epoch-astrometry" / name)


def test_the_reference_epoch_moves_the_position_along_the_proper_motion():
    (row,) = agis.fit_epoch_astrometry(epoch_table(), reference_epoch=2016.0)
    assert [row[name] for name in ("ref_epoch", *VALUES)] == pytest.approx([2016, 1 - 6, 2 - 7.5, 3, 4, 5], abs=1e-9)


def test_a_radial_velocity_takes_out_the_perspective_acceleration():
    """A star like Barnard's, from its straight path in space."""
    table, (parallax, east, north, km_per_s) = epoch_table(7), (547.5, -802.8, 10362.5, -110.5)
    years, angle = (
        (table["obs_time_tcb"] + 10**11 - epoch_ns(2017.5)) / NS_PER_YEAR,
        np.radians(table["scan_pos_angle"]),
    )
    distance_au = 206_264_806.247 / parallax
    sideways_au = distance_au / 206_264_806.247 * years * (east * np.sin(angle) + north * np.cos(angle))
    depth_au = distance_au + years * km_per_s / 4.740470464
    table["centroid_pos_al"] = 206_264_806.247 * (sideways_au + table["parallax_factor_al"][:, None]) / depth_au
    (without,) = agis.fit_epoch_astrometry(table, model="robust")
    (row,) = agis.fit_epoch_astrometry(
        table, model="robust", sources=Table({"source_id": [9, 7], "radial_velocity": [5, km_per_s]})
    )
    assert without["astrometric_excess_noise"] > 0.3
    assert [row[name] for name in VALUES] == pytest.approx([0, 0, parallax, east, north], abs=1e-3)


def test_the_dr2_model_falls_back_where_magnitude_and_position_are_known():
    table = vstack([epoch_table(1), epoch_table(2), epoch_table(3, 5), epoch_table(4, 5), epoch_table(5, 4)])
    known = Table({"source_id": [1, 2, 3, 5], "phot_g_mean_mag": [15, 21.2, 15, 15]})
    fitted = agis.fit_epoch_astrometry(table, model="dr2", sources=known)
    assert fitted["astrometric_params_solved"].tolist() == [31, 3, 3, 0, 0]
    assert fitted["parallax"].mask.tolist() == [False, True, True, True, True]
    assert fitted["ra_offset"][:3].tolist() == pytest.approx([1, 1, 1], abs=0.05)
    assert "needs a magnitude" in fitted["reason"][3]
    assert "and for a position" in fitted["reason"][4]
    rows = agis.epoch_residuals(table, model="dr2", sources=known)
    fell_back = rows[rows["source_id"] == 3]
    assert np.sum((fell_back["residual_al"] / 0.1) ** 2) == pytest.approx(fitted["astrometric_chi2_al"][2], rel=1e-9)
    assert fitted["astrometric_chi2_al"][2] > 1e-6


def test_residuals_and_weights_are_those_of_a_plain_least_squares_fit(tmp_path):
    table = vstack([epoch_table(1), epoch_table(2, 30), epoch_table(3, 20)])
    table["centroid_pos_al"] += np.random.default_rng(0).normal(0, 0.1, (90, 10))
    table["centroid_pos_al"][50, 4] += 30
    table.write(tmp_path / "in.fits")
    files = {name: tmp_path / name for name in ("fit.csv", "residuals.parquet", "path.png")}
    flags = [each for pair in zip(("--output", "--residuals", "--plot"), files.values(), strict=True) for each in pair]
    assert main(list(map(str, ["fit", tmp_path, "--model", "robust", "--source", 2, *flags]))) == 0
    rows = {name: values[360:630] for name, values in read_columns(files["residuals.parquet"]).items()}
    angle, years, root = np.radians(rows["scan_pos_angle"]), rows["epoch"] - 2017.5, np.sqrt(rows["weight"])
    design = np.c_[
        np.sin(angle), np.cos(angle), rows["parallax_factor_al"], years * np.sin(angle), years * np.cos(angle)
    ]
    solution = np.linalg.lstsq(design * root[:, None], rows["centroid_pos_al"] * root)[0]
    assert set(rows["source_id"]) == {2}
    assert rows["residual_al"] == pytest.approx(rows["centroid_pos_al"] - design @ solution, abs=1e-9)
    assert list(Table.read(files["fit.csv"])[VALUES][1]) == pytest.approx(solution, abs=1e-9)
    assert rows["residual_al"][rows["downweight"] < 0.2] == pytest.approx([30], abs=0.5)
    assert files["path.png"].read_bytes().startswith(b"\x89PNG")
    with pytest.raises(agis.InputError, match="There are 3 sources in the input: name the one to plot"):
        agis.plot_epoch_fit(table)


def test_folders_patterns_gzip_and_datalinks_zip_give_the_same(tmp_path):
    tables, folder = [epoch_table(1), epoch_table(2, 30)], tmp_path / "down[loads]"
    expected = agis.fit_epoch_astrometry(vstack(tables))
    (folder / "more").mkdir(parents=True)
    tables[0].write(tmp_path / "a.ecsv")
    tables[1].write(folder / "more" / "b.vot", format="votable")
    (folder / "a.ecsv.gz").write_bytes(gzip.compress((tmp_path / "a.ecsv").read_bytes()))
    (folder / "README.txt").write_text("notes")
    with zipfile.ZipFile(tmp_path / "datalink.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(folder / "a.ecsv.gz", "EPOCH_ASTROMETRY-Gaia DR4 1.ecsv")
        archive.write(folder / "more" / "b.vot", "EPOCH_ASTROMETRY-Gaia DR4 2.xml")
        archive.writestr("EPOCH_PHOTOMETRY-Gaia DR4 1.csv", "source_id,flux\n1,2\n")
        archive.writestr("__MACOSX/._EPOCH_ASTROMETRY.csv", "x")
    for data in (folder, tmp_path / "datalink.zip", [tmp_path / "*.ecsv", tmp_path / "d*" / "**" / "*.vot"]):
        assert agis.fit_epoch_astrometry(data)["parallax_error"].tolist() == expected["parallax_error"].tolist()


def flat(table):
    columns = {name: np.broadcast_to(np.array(table[name]).T, (10, len(table))).T.ravel() for name in table.colnames}
    return Table(columns)


@pytest.mark.parametrize("layout", [flat, Table])
def test_the_masks_that_astropy_writes_to_parquet_are_heeded(tmp_path, layout):
    table = layout(epoch_table())
    is_masked = np.random.default_rng(0).random(table["centroid_pos_al"].shape) < 0.1
    table["centroidPosAl"] = np.ma.array(np.where(is_masked, 0, table["centroid_pos_al"]), mask=is_masked)
    del table["centroid_pos_al"]
    table.write(tmp_path / "masked.parquet")
    (row,) = agis.fit_epoch_astrometry(tmp_path / "masked.parquet")
    assert row["astrometric_n_obs_al"] == np.sum(table["used_by_agis_al"] & ~is_masked)
    assert row["parallax"] == pytest.approx(3, abs=1e-9)


def test_an_earlier_output_among_the_inputs_is_replaced_and_an_input_is_not(tmp_path):
    for number in (1, 2):
        flat(epoch_table(number)).write(tmp_path / f"{number}.csv")
    before = (tmp_path / "2.csv").read_bytes()
    statuses = [main(["fit", str(tmp_path), "-o", str(tmp_path / name)]) for name in ("2.csv", "fit.csv", "fit.csv")]
    assert statuses == [2, 0, 0]
    assert (tmp_path / "2.csv").read_bytes() == before


def test_sources_without_identifiers_are_never_merged(tmp_path):
    for name, table in {"a.csv": epoch_table(), "b.csv": epoch_table(transits=30), "1.csv": epoch_table(1, 20)}.items():
        flat(table)[table.colnames[name != "1.csv" :]].write(tmp_path / name)
    assert agis.fit_epoch_astrometry([tmp_path / "a.csv", tmp_path / "b.csv"])["source_id"].tolist() == [1, 2]
    with pytest.raises(agis.InputError, match="numbered 1, which is also a real identifier"):
        agis.fit_epoch_astrometry([tmp_path / "a.csv", tmp_path / "1.csv"])
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.write(tmp_path / name, name)
    with pytest.raises(agis.InputError, match="several of its tables have no `source_id`"):
        agis.fit_epoch_astrometry(tmp_path / "both.zip")


def test_a_list_of_sources_that_matches_none_is_refused():
    with pytest.raises(agis.InputError, match="none of its sources is in the list"):
        agis.fit_epoch_astrometry(epoch_table(), sources=Table({"source_id": [5], "radial_velocity": [1.0]}))


def test_ccds_that_share_a_rounded_time_and_position_are_no_repeats():
    table = epoch_table()
    table["obs_time_tcb"] = table["obs_time_tcb"][:, :1].repeat(10, axis=1)
    table["centroid_pos_al"] = table["centroid_pos_al"].round(3)
    table["centroid_pos_error_al"] += 0.001 * np.arange(10)
    assert agis.fit_epoch_astrometry(table)["astrometric_n_obs_al"].tolist() == [360]


@pytest.mark.parametrize("drop", [True, False])
def test_a_pandas_frame_is_fitted_like_a_table(drop):
    table = epoch_table()
    frame = read_any(table, table.colnames).table.to_pandas().set_index("source_id", drop=drop)
    (ours,), (expected,) = agis.fit_epoch_astrometry(frame), agis.fit_epoch_astrometry(table)
    assert (ours["source_id"], ours["parallax"]) == (2**62 + 1, expected["parallax"])


def test_the_model_transits_has_true_errors_where_the_ccds_of_a_transit_err_together():
    rng, table = np.random.default_rng(2), vstack([epoch_table(source_id=each + 1) for each in range(300)])
    own_mas, shared_mas = rng.normal(0, 0.1, (len(table), 10)), rng.normal(0, 0.1, (len(table), 1))
    from_neighbour_mas = (rng.random(shared_mas.shape) < 0.1) * rng.normal(0, 100, shared_mas.shape)
    table["centroid_pos_al"] += own_mas + shared_mas + from_neighbour_mas
    by_transit, robust = (agis.fit_epoch_astrometry(table, model=model) for model in ("transits", "robust"))
    pulls = [np.asarray((fit["parallax"] - 3) / fit["parallax_error"]) for fit in (by_transit, robust)]
    assert np.std(pulls[0]) == pytest.approx(1, abs=0.12) and np.std(pulls[1]) > 2
