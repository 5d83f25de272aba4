"""What the tests of imported epoch astrometry share."""

import shutil
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import agis
from agis.delivery.folder import Delivery
from agis.formats.store import ArrayStore
from agis.imported.layout import numbers_of, per_ccd
from agis.imported.sharding import CensusTaker, read_shard, stored_shards
from agis.instrument.gaia.epoch_mission import EpochMission
from agis.instrument.observations import Shard
from agis.numerics.statistics import robust_scatter
from agis.parallel.division import Division
from agis.parallel.workers import Threads
from agis.settings.file import load_settings
from agis.sky.coordinates import PARAMETERS, astrometry_of, difference
from agis.sky.frame import rotation_design
from agis.solver.corrections.findings import Findings
from agis.solver.corrections.halves import dealt_out
from agis.solver.corrections.held_out import choose_corrections
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.secondary import SecondarySolver

from .support import converge, quietly, read_columns, selection_of, sorting_of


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


class EpochRun:
    """An import and steps 1 to 5 on the science alone, without services."""

    def __init__(self, epochs, folder, quasars=True, config=None):
        self._truth, self.settings = epochs.parent / "truth.parquet", load_settings(config).for_epochs()
        with warnings.catch_warnings(action="ignore"):
            listed = epochs.parent / "quasars.csv" if quasars else None
            self.delivery = Delivery.open(agis.import_epoch_astrometry(epochs, folder / "delivery", quasars=listed))
        store, taker, manifest = ArrayStore(folder / "store"), CensusTaker(), self.delivery.manifest
        sorting = sorting_of(self.delivery, 500, Path(tempfile.mkdtemp(dir=folder)))
        stored = list(stored_shards(sorting, store, taker))
        self.mission = EpochMission.of(manifest, taker.census(manifest.timeline.mission), self.settings)
        self.shards = [
            read_shard(store, each.digest, sorting.plan.sources_in(number), self.mission.columns_read)
            for number, each in enumerate(stored)
        ]
        self.sources, self.workers = np.concatenate([shard.sources for shard in self.shards]), Threads(2)
        self.state = PrimaryState(self.mission.nominal_solution(), np.empty(0))
        self.initial = self._secondary()
        for provisional in (True, False):
            self._solve_primaries(provisional)
            self.solutions = self._secondary()
        self.kept = {each.effect: each for each in self.findings.verdicts if each.outcome == "kept"}

    def _secondary(self):
        solver = SecondarySolver(self.mission, self.state.instrument, self.settings.acceptance)
        return np.concatenate(list(self.workers.fetch(solver.solve, self.shards)))

    def _solve_primaries(self, provisional):
        is_primary, anchors = selection_of(self, provisional)

        def solver_of(chosen):
            keeps = np.split(chosen, np.cumsum([len(shard.sources) for shard in self.shards])[:-1])
            shards = [shard.with_sources(keep) for shard, keep in zip(self.shards, keeps, strict=True)]
            loaders, sizes = [partial(Shard, *shard) for shard in shards], [len(shard.sources) for shard in shards]
            solver = PrimarySolver(
                self.mission, loaders, sizes, anchors.take(chosen), self.settings, Division(self.workers), provisional
            )
            return solver, PrimaryState(self.state.instrument, astrometry_of(self.solutions[chosen]))

        halves, (rows,) = [], np.nonzero(is_primary)
        for half in dealt_out(self.sources[rows], self.solutions[rows], self.settings.epochs.sample_sources):
            halves.append(PrimarySolver.half(*solver_of(np.isin(np.arange(len(is_primary)), rows[half]))))
        prior, verdicts = choose_corrections(self.mission, halves, self.settings, not provisional, quietly)
        solver, start = solver_of(is_primary)
        self.state, self.reports = converge(replace(solver, prior=prior), start)
        self.findings = Findings(verdicts, self.state.tie, self.mission.knots.usual_interval_s)

    def scatter(self, solutions):
        return scatter_over_photon_noise(
            *errors_and_limits(self._truth, solutions["source_id"], astrometry_of(solutions))
        )

    def median_parallax_error_mas(self):
        errors, _ = errors_and_limits(self._truth, self.solutions["source_id"], astrometry_of(self.solutions), 16)
        return np.median(errors[:, 2])
