"""The source-update kernel and `agis fit`: against ESA's results, and against the recipe in plain NumPy."""

import numpy as np
import pytest
from astropy.table import Table

import agis
from agis.cli.main import main
from agis.constants import MAS_PER_RAD, NS_PER_YEAR, epoch_ns
from agis.solver.source_update import Prior, SourceRows, Weighting, update_sources

from .support import read_columns

VALUES = ("ra_offset", "dec_offset", "parallax", "pmra", "pmdec")
ERRORS = ("ra_error", "dec_error", "parallax_error", "pmra_error", "pmdec_error")
ESA_VALUES = ("varpi", "muAlphaStar", "muDelta")
ESA_ERRORS = ("alphaStarError", "deltaError", "varpiError", "muAlphaStarError", "muDeltaError")


def update_one(design, residual, variance, weighting=Weighting.ROBUST):
    rows = SourceRows(np.array([0, len(design)]), design.T.copy(), np.array(residual), np.array(variance))
    return update_sources(rows, rows.without_rows(), Prior.none(1, 5), weighting)


def plain_robust_fit(design, residual, variance):
    def downweights(values, y):
        z = np.abs(values) / np.sqrt(variance + y)
        return np.select(
            [z <= 2, z < 3], [1, 1 - 1.77373519609519 * (z - 2) ** 2 + 1.14161463726663 * (z - 2) ** 3], np.exp(-z / 3)
        )

    def step(w, y):
        root = np.sqrt(w / (variance + y))
        x = np.linalg.lstsq(design * root[:, None], residual * root)[0]
        left = residual - design @ x
        q, slope, nu = (
            np.sum(w * left**2 / (variance + y)),
            -np.sum(w * left**2 / (variance + y) ** 2),
            np.sum(w >= 0.2) - 5,
        )
        return x, left, max(0, y + (1 - q / nu) * q / slope)

    low, middle, high = np.quantile(residual, [1 / 6, 1 / 2, 5 / 6])
    y = ((high - low) / 2 + abs(middle)) ** 2
    w = downweights(residual, y)
    for _ in range(200):
        _, left, y = step(w, y)
        w = downweights(left, y)
    y = 0
    for _ in range(50):
        x, _, y = step(w, y)
    return x, np.sqrt(y), w


def test_the_kernel_follows_the_recipe():
    rng = np.random.default_rng(0)
    design, variance = rng.normal(size=(300, 5)), rng.uniform(0.05, 0.3, 300) ** 2
    residual = design @ rng.normal(size=5) + rng.normal(0, np.sqrt(variance + 0.4**2))
    residual[:9] += 25
    update = update_one(design, residual, variance)
    correction, excess_noise, downweight = plain_robust_fit(design, residual, variance)
    assert update.correction[0] == pytest.approx(correction, abs=1e-5)
    assert update.excess_noise_mas[0] == pytest.approx(excess_noise, rel=1e-4)
    assert update.along.downweight == pytest.approx(downweight, abs=1e-4)
    assert update.along.downweight[:9].max() < 1e-3


def test_across_scan_equations_do_not_count_as_degrees_of_freedom():
    rng = np.random.default_rng(1)
    along, across = (
        SourceRows(np.array([0, 4000]), rng.normal(size=(5, 4000)), rng.normal(0, scatter, 4000), np.ones(4000))
        for scatter in (1.3, 1.0)
    )
    update = update_sources(along, across, Prior.none(1, 5), Weighting.EXCESS_NOISE)
    assert update.excess_noise_mas[0] == pytest.approx(np.sqrt(1.3**2 - 1), rel=0.05)


@pytest.mark.parametrize("number", [1, 2])
def test_the_kernel_reproduces_agis_from_its_design_equations(real_data, number):
    folder = real_data / "epoch-astrometry" / "agis"
    rows = Table.read(folder / f"{number}_updtCalculator_coefficients.csv")
    rows = rows[(rows["fprsDirectionIndex"] == 0) & (rows["downweightPrior"] > 0)]
    start, result = (
        Table.read(folder / f"{number}_agis_{kind}_source_parameters.csv")[0] for kind in ("input", "test")
    )
    design = np.column_stack([rows[f"coefficients_{k}"] * (1 if k < 2 else MAS_PER_RAD) for k in range(5)])
    update = update_one(design, rows["rhs_value"] * MAS_PER_RAD, rows["observationVariance"] * MAS_PER_RAD**2)

    assert update.errors[0] == pytest.approx([result[name] for name in ESA_ERRORS], rel=1e-3)
    for name, correction in zip(ESA_VALUES, update.correction[0, 2:], strict=True):
        assert start[name] + correction == pytest.approx(result[name], abs=0.01 * result[f"{name}Error"])
    assert update.excess_noise_mas[0] == pytest.approx(result["excessNoise"] * MAS_PER_RAD, rel=1e-3)
    assert update.excess_noise_sig[0] == pytest.approx(result["excessNoiseSig"], rel=1e-3)
    assert update.chi2_al[0] == pytest.approx(result["chi2Al"], rel=1e-3)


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


def test_an_unsolvable_source_gets_an_empty_row():
    from astropy.table import vstack

    unused = epoch_table(3)
    unused["used_by_agis_al"] = False
    fitted = agis.fit_epoch_astrometry(vstack([epoch_table(1, transits=1), epoch_table(2), unused]), model="robust")
    assert fitted["astrometric_params_solved"].tolist() == [0, 31, 0]
    assert fitted["parallax"].mask.tolist() == [True, False, True]


def test_bad_epoch_astrometry_is_named():
    table = epoch_table()
    with pytest.raises(agis.InputError, match="is repeated"):
        agis.fit_epoch_astrometry(table[[0, 1, 2, 1]])
    table["dec0"][5] = 61
    with pytest.raises(agis.InputError, match=r"`dec0`.*more than one origin"):
        agis.fit_epoch_astrometry(table)
    table["centroid_pos_error_al"][6, 3] = 0
    with pytest.raises(agis.InputError, match=r"`centroid_pos_error_al`.*row 7 must be positive"):
        agis.fit_epoch_astrometry(table)
    del table["scan_pos_angle"]
    with pytest.raises(agis.InputError, match="`scan_pos_angle`: the column is missing"):
        agis.fit_epoch_astrometry(table)


def test_the_dof_bug_hides_the_excess_noise_of_a_source_with_across_scan_observations():
    rng = np.random.default_rng(5)
    along, across = (
        SourceRows(np.array([0, 900]), rng.normal(size=(5, 900)), rng.normal(0, scatter, 900), np.ones(900))
        for scatter in (1.3, 1.0)
    )
    right, bugged = (
        update_sources(along, across, Prior.none(1, 5), Weighting.ROBUST, dof_bug=bug) for bug in (False, True)
    )
    assert right.excess_noise_mas[0] == pytest.approx(np.sqrt(1.3**2 - 1), abs=0.15)
    assert bugged.excess_noise_mas[0] == 0
    assert bugged.errors[0, 2] < 0.95 * right.errors[0, 2]
