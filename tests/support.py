"""What several test modules share."""

import shutil
import tempfile
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from agis import simulate
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Layer, Sorting
from agis.formats.store import ScratchStore
from agis.kinds.kind import Kept
from agis.kinds.registry import kind_of_format, open_delivery
from agis.numerics.statistics import robust_scatter
from agis.parallel.block_store import Budget
from agis.parallel.division import Division, usual_groups
from agis.parallel.workers import Threads
from agis.settings.file import StorageOptions, load_settings
from agis.settings.solution import AcceptanceOptions, CorrectiveOptions
from agis.simulation.accuracy import accuracy
from agis.sky.coordinates import PARAMETERS, astrometry_of, difference
from agis.sky.frame import rotation_design
from agis.solver.decisions.selection import select_primaries, wanted_primaries
from agis.solver.gathering import StoredSky
from agis.solver.global_solution.passes import until_converged
from agis.solver.global_solution.quasars import Anchors
from agis.solver.secondary import SecondarySolver
from agis.solver.sources.placed import Placed
from agis.solver.sources.solutions import SOLUTION
from agis.solver.surveying import as_delivered, find_faults
from agis.steps.bench import Bench
from agis.steps.primary import problem_of, solve_primaries
from agis.steps.provisional import provisional_solution
from agis.steps.regeneration import regenerate

UNLIMITED = Budget()
PAPERS_WEIGHTS = {"weights": {"noise_model": False}, "errors": {"draws": 0}}
SMALL = {"simulation": {"sources": 1000, "quasar_share": 0.2}, "storage": {"sources_per_shard": 300}}


def quietly(*_):
    pass


def read_columns(path):
    table = pq.read_table(path)
    return {name: table[name].to_numpy() for name in table.column_names}


WORKERS = Threads(2)


class Ingestion:
    """Step 1 in a temporary folder, without services."""

    def __init__(self, folder, settings, sources_per_shard=1500):
        self.delivery, self._scratch = open_delivery(folder), tempfile.TemporaryDirectory()
        delivery, self.kind = self.delivery, kind_of_format(self.delivery.manifest.format)
        self.lists, self.scratch = (delivery.vlbi(), delivery.agn()), ScratchStore(Path(self._scratch.name))
        plan, layers = (
            ShardPlan.of(delivery, sources_per_shard, self.scratch.folder),
            [Layer(delivery.observation_files)],
        )
        sorting = Sorting(delivery, plan, layers, {}, self.scratch, WORKERS, WORKERS, quietly)
        made = self.kind.ingest(sorting, settings, lambda *_: Division(WORKERS, 2))
        self.mission = self.kind.mission(Kept(delivery.manifest, self.scratch, made.stored, made.correctors), settings)
        self.sky = StoredSky(self.scratch, made.shards)
        self.shards = [self.sky.loader(n, plan.sources_in(n)).load(self.mission) for n in range(plan.n_shards)]
        self.sources = np.concatenate([shard.sources for shard in self.shards])


def ingest(folder, settings):
    """Return the delivery, its mission without a corrective attitude, and its shards."""
    made = Ingestion(folder, settings.model_copy(update={"corrective": CorrectiveOptions(enabled=False)}))
    return made.delivery, made.mission, made.shards


def converge(solver, state):
    def run_pass(now, number):
        return solver.run_pass(now, number, quietly)

    state, reports = until_converged(run_pass, state, solver.options.solver.max_passes)
    assert reports[-1].converged
    return state, reports


class InMemoryRun(Ingestion):
    """Steps 1 to 5 on a delivery of any kind, by the functions that the tasks call, and with their bits."""

    workers = WORKERS

    def __init__(self, folder, settings, truth=None, sources_per_shard=1500):
        super().__init__(folder, settings, sources_per_shard)
        self.settings, self.truth = settings, read_columns(truth or folder.parent / "truth.parquet")
        self._storage = StorageOptions(sources_per_shard=sources_per_shard)
        self.solutions, nominal = np.zeros(len(self.sources), SOLUTION), self.mission.nominal_solution()
        first, noise, model = as_delivered(self.mission, settings) or provisional_solution(
            self.bench, self.placed.by_shard(), self.lists, nominal
        )
        self.mission = self.mission.with_noise(noise).with_noise_model(model)
        self.solutions = self.preliminary = self.secondary(first, AcceptanceOptions(**dict(settings.preliminary)))
        wanted = wanted_primaries(self.mission, settings)
        self.chosen = select_primaries(self.mission, [self.placed], self.lists, settings, wanted, provisional=False)
        self.solved, ending, _ = solve_primaries(self.bench, self.chosen, first)
        assert ending.converged
        self.solver, self.state, _ = self.solved
        self.instrument = self.state.instrument
        self.solutions = self.secondary(self.instrument, start=self.preliminary)

    @property
    def bench(self):
        def divide(mission, n_observations):
            return Division(WORKERS, usual_groups(n_observations, mission.n_parameters, self._storage.group_size))

        settings = self.settings.model_copy(update={"storage": self._storage})
        return Bench(self.kind, settings, self.sky, self.mission, WORKERS, divide, self.scratch)

    @property
    def placed(self):
        return Placed.of_shards(self.sources, self.solutions, {n: len(x.sources) for n, x in enumerate(self.shards)})

    @property
    def is_primary(self):
        return np.isin(self.sources["source_id"], self.chosen.primaries.sources["source_id"])

    @property
    def anchors(self):
        """What each source is to the frame."""
        anchors = Anchors.none(len(self.sources))
        anchors.object_type[self.is_primary], anchors.vlbi[self.is_primary] = self.chosen.anchors
        return anchors

    @cached_property
    def faults(self):
        return find_faults(self.solver, self.state)

    @cached_property
    def published(self):
        """The solutions with the errors that the catalogue states."""
        return self.state.errors.applied(self.solutions, self.sources["phot_g_mean_mag"])

    def regenerated(self):
        """Do step 6."""
        made = regenerate(self.bench, self.placed.take(self.is_primary), self.instrument)
        assert made.summary.converged
        return made

    def secondary(self, instrument, criteria=None, start=None):
        criteria = criteria or self.settings.acceptance
        solver = SecondarySolver(self.mission, instrument, criteria, self.settings.weights.dof_bug)
        starts = [None] * len(self.shards) if start is None else self.by_shard(start)
        pairs = zip(self.shards, starts, strict=True)
        return np.concatenate(list(WORKERS.fetch(lambda pair: solver.solve(*pair), pairs)))

    def by_shard(self, values):
        return np.split(values, np.cumsum([len(shard.sources) for shard in self.shards])[:-1])

    def primary_solver(self, settings, workers, budget=UNLIMITED):
        settings = settings.model_copy(update={"storage": self._storage})
        bench = replace(self.bench, settings=settings, divide=lambda *_: Division(workers, budget=budget))
        return problem_of(bench, self.chosen, self.instrument).solver()[0]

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
