"""The source-update kernel: against ESA's results, and against the recipe in plain NumPy."""

import numpy as np
import pytest
from astropy.table import Table

from agis.constants import MAS_PER_RAD
from agis.solver.sources.source_update import Prior, SourceRows, Weighting, update_sources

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
