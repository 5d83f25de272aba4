"""A catalogue of a simulated mission, measured against its truth. No solver imports this."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from agis.numerics.statistics import robust_scatter
from agis.sky.coordinates import DEC, PARALLAX, PARAMETERS, PMDEC, PMRA, RA, difference
from agis.sky.frame import Frame, fit_rotation
from agis.solver.sources.solutions import ERRORS, FIVE_PARAMETERS

_BANDS = {"G < 13": (-np.inf, 13), "G 13 to 16": (13, 16), "G > 16": (16, np.inf)}


class BandAccuracy(NamedTuple):
    """Robust scatter about the truth. The ratios are those of the worst of the five parameters."""

    band: str
    n_sources: int
    scatter_uas: np.ndarray
    over_photon_noise: float
    over_stated_error: float
    pooled_over_stated_error: float  # of the five parameters together, which chance moves less


class Accuracy(NamedTuple):
    bands: list[BandAccuracy]
    frame: Frame
    parallax_zero_point_mas: float


def accuracy(truth_path: Path, catalogue: Mapping[str, np.ndarray], among: np.ndarray | None = None) -> Accuracy:
    """Measure the single stars and quasars with five parameters, after taking out the frame's rotation.

    `among` marks the catalogue's rows that the bands are of. The frame is always that of all.
    """
    table = pq.read_table(truth_path)
    truth = {name: table[name].to_numpy() for name in table.column_names}
    _, true_rows, rows = np.intersect1d(truth["source_id"], catalogue["source_id"], return_indices=True)
    single = np.isin(truth["kind"][true_rows], ("star", "quasar"))
    single &= catalogue["astrometric_params_solved"][rows] == FIVE_PARAMETERS
    true_rows, rows = true_rows[single], rows[single]

    true = np.column_stack([truth[name][true_rows] for name in PARAMETERS])
    limits = np.column_stack([truth[f"{name}_limit"][true_rows] for name in PARAMETERS])
    stated = np.column_stack([catalogue[name][rows] for name in ERRORS])
    found = np.column_stack([catalogue[name][rows] for name in PARAMETERS])
    errors = difference(found, true)
    frame = Frame(
        *(
            fit_rotation(true, errors[:, pair], limits[:, None, pair] ** 2 * np.eye(2), clip=5).rotation
            for pair in ([RA, DEC], [PMRA, PMDEC])
        )
    )
    errors = difference(found, frame.turn(true))

    def scatter(values: np.ndarray) -> np.ndarray:
        return np.array([robust_scatter(column) for column in values.T])

    bands = []
    for band, (bright, faint) in _BANDS.items():
        use = (truth["phot_g_mean_mag"][true_rows] >= bright) & (truth["phot_g_mean_mag"][true_rows] < faint)
        use &= among is None or among[rows]
        own, pulls = errors[use], errors[use] / stated[use]
        honesty = max(scatter(pulls), key=lambda ratio: abs(ratio - 1)), robust_scatter(pulls.ravel())
        bands.append(BandAccuracy(band, use.sum(), 1000 * scatter(own), max(scatter(own / limits[use])), *honesty))
    return Accuracy(bands, frame, float(np.median(errors[:, PARALLAX])))
