"""What several test modules share."""

import shutil
import tempfile
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from agis import simulate
from agis.corrective.derive import FAINT_LIMIT_MAG, derive_corrective, faint_limit_mag
from agis.delivery.folder import Delivery
from agis.delivery.mission_tables import MissionTables, basic_angle_of
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sharding import shards_of
from agis.delivery.sorting import Sorting
from agis.instrument.observations import Shard
from agis.numerics.statistics import robust_scatter
from agis.parallel.block_store import Budget
from agis.parallel.division import Division
from agis.parallel.workers import Threads
from agis.settings.file import load_settings
from agis.simulation.accuracy import accuracy
from agis.sky.coordinates import PARAMETERS, astrometry_of, difference
from agis.sky.frame import rotation_design
from agis.solver.decisions.selection import coverage, select_primaries, wanted_primaries
from agis.solver.global_solution.passes import until_converged
from agis.solver.global_solution.quasars import Anchors
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.regeneration import FixedSources, Regenerator
from agis.solver.secondary import SecondarySolver
from agis.solver.sources.placed import Placed
from agis.solver.surveying import find_faults, find_weights

UNLIMITED = Budget()
PAPERS_WEIGHTS = {"weights": {"noise_model": False}, "errors": {"draws": 0}}
SMALL = {"simulation": {"sources": 1000, "quasar_share": 0.2}, "storage": {"sources_per_shard": 300}}


def quietly(*_):
    pass


class Marked(NamedTuple):
    is_primary: np.ndarray
    anchors: Anchors


def read_columns(path):
    table = pq.read_table(path)
    return {name: table[name].to_numpy() for name in table.column_names}


def ingest(folder, settings, sources_per_shard=1500):
    """Return the delivery, its mission and its shards, as step 1 makes them."""
    delivery = Delivery.open(folder)
    mission = MissionTables.of(delivery).mission(settings)
    delivery.vlbi(), delivery.agn()
    if monitor := basic_angle_of(delivery, mission, settings.basic_angle):
        mission = mission.with_basic_angle(monitor.corrector)
    with tempfile.TemporaryDirectory() as scratch:
        sorting = sorting_of(delivery, sources_per_shard, Path(scratch))
        return delivery, mission, list(shards_of(sorting, mission, lambda shard, _: shard))


def sorting_of(delivery, sources_per_shard, folder):
    workers = Threads(2)
    return Sorting(delivery, ShardPlan.of(delivery, sources_per_shard, folder), workers, workers, quietly)


def selection_of(run, provisional):
    """Choose among a run's shards as steps 2 and 3 do. Returns which sources are primaries, and all their anchors."""
    mission, settings, lists = run.mission, run.settings, (run.delivery.vlbi(), run.delivery.agn())
    if provisional:
        run.solutions = np.concatenate(
            [coverage(each, mission, settings.preliminary.visibility_gap_days) for each in run.shards]
        )
    whole = Placed.of_shards(run.sources, run.solutions, {0: len(run.sources)})
    primaries, own = select_primaries(
        mission, [whole], lists, settings, wanted_primaries(mission, settings), provisional
    )
    is_primary, anchors = np.isin(whole.place, primaries.place), Anchors.none(len(whole.place))
    anchors.object_type[is_primary], anchors.vlbi[is_primary] = own
    return Marked(is_primary, anchors)


def converge(solver, state):
    def run_pass(now, number):
        return solver.run_pass(now, number, quietly)

    state, reports = until_converged(run_pass, state, solver.options.solver.max_passes)
    assert reports[-1].converged
    return state, reports


def corrective_of(mission, shards, options):
    """Derive the corrective attitude as step 1 does."""
    g_mag = np.concatenate([shard.sources["phot_g_mean_mag"] for shard in shards])
    counts = np.concatenate([np.bincount(each.observations.source, minlength=len(each.sources)) for each in shards])
    limit_mag, in_gap = faint_limit_mag(mission, counts[g_mag < FAINT_LIMIT_MAG].sum()), mission.timeline.is_in_gap
    bright = [
        each.with_sources(each.sources["phot_g_mean_mag"] < limit_mag, ~in_gap(each.observations.time_ns))
        for each in shards
    ]
    loaders = [partial(Shard, *shard) for shard in bright]
    return derive_corrective(mission, Division(Threads(2), 2), loaders, counts[g_mag < limit_mag].sum(), options)


class InMemoryRun:
    """Steps 1 to 5 on the science alone, without services."""

    def __init__(self, folder, settings):
        self.settings, self.truth = settings, read_columns(folder.parent / "truth.parquet")
        self.delivery, self.mission, self.shards = ingest(folder, settings)
        if settings.corrective.enabled:
            self.mission = self.mission.with_corrective(corrective_of(self.mission, self.shards, settings.corrective))
        self.sources = np.concatenate([shard.sources for shard in self.shards])
        self.workers = Threads(2)
        self.instrument = self.mission.nominal_solution()
        for provisional in (True, False):
            self.selection = selection_of(self, provisional)
            primaries = self.solutions[self.selection.is_primary]
            solver = self.primary_solver(settings, self.workers, provisional)
            self.state, self.reports = converge(solver, PrimaryState(self.instrument, astrometry_of(primaries)))
            self.instrument = self.state.instrument
            if provisional:
                weights = find_weights(solver, self.state, primaries["astrometric_n_obs_al"].sum())
                self.mission, self.instrument = weights.given_to(self.mission), weights.instrument
            self.solutions = self._secondary()
        self.solver = solver

    @cached_property
    def faults(self):
        return find_faults(self.solver, self.state)

    @cached_property
    def published(self):
        """The solutions with the errors that the catalogue states."""
        return self.state.errors.applied(self.solutions, self.sources["phot_g_mean_mag"])

    def regenerator(self):
        parts = zip(self.shards, self.by_shard(self.selection.is_primary), self.by_shard(self.solutions), strict=True)
        is_excluded = self.mission.timeline.is_excluded
        fixed = [
            (shard.with_sources(keep, is_excluded(shard.observations.time_ns)), own[keep]) for shard, keep, own in parts
        ]
        count = sum(len(shard.observations.mu) for shard, _ in fixed)
        loaders = [partial(FixedSources, *each) for each in fixed]
        return Regenerator(self.mission, self.instrument, loaders, count, self.settings, Division(self.workers))

    def _secondary(self):
        solver = SecondarySolver(self.mission, self.instrument, self.settings.acceptance, self.settings.weights.dof_bug)
        return np.concatenate(list(self.workers.fetch(solver.solve, self.shards)))

    def by_shard(self, values):
        return np.split(values, np.cumsum([len(shard.sources) for shard in self.shards])[:-1])

    def primary_solver(self, settings, workers, provisional=False, budget=UNLIMITED):
        is_regular, selection = self.mission.timeline.is_regular, self.selection
        shards = [
            shard.with_sources(keep, is_regular(shard.observations.time_ns))
            for shard, keep in zip(self.shards, self.by_shard(selection.is_primary), strict=True)
        ]
        loaders, sizes = [partial(Shard, *shard) for shard in shards], [len(shard.sources) for shard in shards]
        anchors = selection.anchors.take(selection.is_primary)
        return PrimarySolver(
            self.mission, loaders, sizes, anchors, settings, Division(workers, budget=budget), provisional
        )

    def true(self, name):
        """Return a column of the truth, in the order of `sources`."""
        order = np.argsort(self.truth["source_id"])
        return self.truth[name][
            order[np.searchsorted(self.truth["source_id"], self.sources["source_id"], sorter=order)]
        ]

    def scatter_over_photon_noise(self, rows):
        """Return the worst of the five parameters, for the marked single sources, without the frame's rotation."""
        rows = (
            rows & (self.solutions["astrometric_params_solved"] == 31) & np.isin(self.true("kind"), ["star", "quasar"])
        )
        limits = np.column_stack([self.true(f"{name}_limit") for name in PARAMETERS])
        errors = self.errors_mas()[rows]
        design = rotation_design(astrometry_of(self.solutions[rows]))
        for pair in ([0, 1], [3, 4]):
            errors[:, pair] -= design @ np.linalg.lstsq(design.reshape(-1, 3), errors[:, pair].ravel())[0]
        return max(map(robust_scatter, (errors / limits[rows]).T))

    def scatter_over_stated_error(self):
        """Return that of the band of magnitude in which the published errors are least true."""
        bands = accuracy(self.delivery.folder.parent / "truth.parquet", self.published).bands
        return max((band.pooled_over_stated_error for band in bands), key=lambda ratio: abs(ratio - 1))

    def errors_mas(self):
        true = np.column_stack([self.true(name) for name in ("ra", "dec", "parallax", "pmra", "pmdec")])
        return difference(astrometry_of(self.solutions), true)


def simulated_run(folder, config):
    return InMemoryRun(simulate(folder, config=config), load_settings(config))


def copy_of(delivery, folder):
    return Path(shutil.copytree(delivery, folder / "delivery"))


def rewrite(path, change):
    pq.write_table(change(pq.read_table(path)), path)


def with_cell(name, row, value):
    """Return a change for `rewrite` that sets one cell."""

    def change(table):
        values = table[name].to_pylist()
        values[row] = value
        return table.set_column(table.column_names.index(name), name, pa.array(values, table[name].type))

    return change
