"""What the tests of imported epoch astrometry share."""

import shutil
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import agis
from agis.kinds.epochs.corrections.findings import Findings
from agis.kinds.epochs.defaults import for_epochs
from agis.kinds.epochs.layout import numbers_of, per_ccd
from agis.numerics.statistics import robust_scatter
from agis.settings.file import load_settings
from agis.sky.coordinates import PARAMETERS, astrometry_of, difference
from agis.sky.frame import rotation_design

from .support import InMemoryRun, read_columns


def with_column(rows, name, change):
    """Change a column with ten values a row, given as (row, CCD)."""
    values = change(numbers_of(rows, name).reshape(-1, 10))
    column = per_ccd(pa.array(values.ravel(), from_pandas=True)).cast(rows.schema.field(name).type)
    return rows.set_column(rows.column_names.index(name), name, column)


def changed_copy(epochs, folder, change):
    """Copy a simulation with every file of epochs changed, and return the new folder of those."""
    copy = shutil.copytree(epochs.parent, folder / "changed", ignore=shutil.ignore_patterns("delivery")) / epochs.name
    for path in sorted(copy.iterdir()):
        pq.write_table(change(pq.read_table(path)), path)
    return copy


def errors_and_limits(truth_path, source_id, astrometry, faintest_mag=13):
    """Return the true errors of the single stars brighter than a limit, less the frame's, and their photon noise."""
    truth = read_columns(truth_path)
    _, own, rows = np.intersect1d(truth["source_id"], source_id, return_indices=True)
    use = np.isin(truth["kind"][own], ["star", "quasar"]) & (truth["phot_g_mean_mag"][own] < faintest_mag)
    true, limits = (np.column_stack([truth[name + end][own[use]] for name in PARAMETERS]) for end in ("", "_limit"))
    errors, design = difference(astrometry[rows[use]], true), rotation_design(true)
    for pair in ([0, 1], [3, 4]):
        root = 1 / limits[:, pair].ravel()
        errors[:, pair] -= (
            design @ np.linalg.lstsq(root[:, None] * design.reshape(-1, 3), root * errors[:, pair].ravel())[0]
        )
    return errors, limits


def scatter_over_photon_noise(errors, limits):
    """Over all five parameters together, as few sources would make the worst of five a noisy figure."""
    return robust_scatter(((errors - np.median(errors, axis=0)) / limits).ravel())


class EpochRun(InMemoryRun):
    """An import, and steps 1 to 5 on it."""

    def __init__(self, epochs, folder, quasars=True, config=None):
        with warnings.catch_warnings(action="ignore"):
            listed = epochs.parent / "quasars.csv" if quasars else None
            delivery = agis.import_epoch_astrometry(epochs, folder / "delivery", quasars=listed)
        self._truth = epochs.parent / "truth.parquet"
        super().__init__(delivery, for_epochs(load_settings(config)), self._truth, 500)
        self.initial = self.secondary(self.mission.nominal_solution(), start=self.preliminary)
        self.findings = Findings.of_figures(self.kind.solved_figures(self.solved))
        self.kept = {each.effect: each for each in self.findings.verdicts if each.outcome == "kept"}

    def scatter(self, solutions):
        return scatter_over_photon_noise(
            *errors_and_limits(self._truth, solutions["source_id"], astrometry_of(solutions))
        )

    def median_parallax_error_mas(self):
        errors, _ = errors_and_limits(self._truth, self.solutions["source_id"], astrometry_of(self.solutions), 16)
        return np.median(errors[:, 2])
