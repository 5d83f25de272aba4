"""What the steps of a run work with."""

import shutil
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from uuid import UUID

from sqlalchemy import Connection, Engine

from agis.formats.durable import make_folder
from agis.formats.store import ArrayStore, ScratchStore
from agis.instrument.mission import Mission
from agis.kinds.kind import DeliveryKind
from agis.parallel.block_store import Budget
from agis.parallel.division import Division, usual_groups
from agis.parallel.quota import usable_memory_bytes
from agis.parallel.workers import Threads, Workers
from agis.progress import Progress
from agis.settings.file import Settings
from agis.solver.gathering import StoredSky

from ...models.records import executions, inputs, runs
from ...models.records.watch import Watch
from ...models.schema.steps import AnyStep, Stage

# What a run and its embedded services take besides a pass's equations.
_OTHER_MEMORY_BYTES = 2.6 * 2**30
_BYTES_PER_THREAD, _MOST_SPARE_THREADS = 2**29, 2


@dataclass(frozen=True)
class Resources:
    catalogue: Engine
    store: ArrayStore
    workers: Workers
    progress: Progress
    reports: Path
    closing: ExitStack  # for what lasts as long as these do


class Run:
    """One run in this process. With `only_step`, a flow passes over all its other steps."""

    def __init__(self, run_id: int, execution: int, resources: Resources, only_step: AnyStep | None = None) -> None:
        self.id, self.execution, self.resources, self.only_step = run_id, execution, resources, only_step
        self.catalogue, self.store = resources.catalogue, resources.store
        self.workers, self.progress = resources.workers, resources.progress
        with self.catalogue.connect() as db:
            self.record = runs.find_run(db, run_id)
        self.settings = Settings.stored(self.record.settings)
        self.watch = Watch(run_id)
        # By stage and shard, the files that spare later steps a pass through the catalogue. None is for the sources.
        self.copies: dict[Stage | None, dict[int, str]] = defaultdict(dict)
        self.copy_store = resources.closing.enter_context(self.scratch("copies"))
        self.progress_artifact: UUID | None = None

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Open a transaction in which this process is sure still to have the run in hand."""
        with self.catalogue.begin() as db:
            executions.require_in_hand(db, self.id, self.execution)
            yield db

    @cached_property
    def mission(self) -> Mission:
        """The mission as step 1 has left it, without noise. It lays out the parameters of every stage."""
        with self.catalogue.connect() as db:
            return inputs.load_first_mission(db, self.store, self.id)

    @cached_property
    def sky(self) -> StoredSky:
        with self.catalogue.connect() as db:
            return inputs.load_sky(db, self.store, self.id)

    def forget_copies(self) -> None:
        """Go back to the catalogue and the store, as a temporary copy may be damaged."""
        self.copies.clear()
        vars(self).pop("sky", None)

    @property
    def kind(self) -> DeliveryKind:
        return runs.kind_of_run(self.record)

    @property
    def memory_bytes(self) -> float:
        """The memory for a pass's equations. On a cluster, each worker's own limit holds as well."""
        usable_bytes = usable_memory_bytes()
        return min(
            self.settings.storage.memory_gib * 2**30, usable_bytes / 2, max(usable_bytes - _OTHER_MEMORY_BYTES, 0)
        )

    def division_for(self, mission: Mission, n_observations: int) -> Division:
        storage = self.settings.storage
        budget = Budget(self.memory_bytes, self.store.folder, self.workers.memory_limit_bytes)
        n_groups = storage.groups or usual_groups(n_observations, mission.n_parameters, storage.group_size)
        return Division(self.workers, n_groups, budget)

    def workers_for_the_disk(self) -> AbstractContextManager[Workers]:
        """Lend workers for work that often waits for the disk. Spare threads fill the waits, if there is memory."""
        if not isinstance(self.workers, Threads):
            return nullcontext(self.workers)
        return Threads(self.workers.count + min(int(self.memory_bytes // _BYTES_PER_THREAD), _MOST_SPARE_THREADS))

    @contextmanager
    def scratch(self, purpose: str = "scratch") -> Iterator[ScratchStore]:
        """Lend a folder that the workers can see, having cleared away what a killed attempt left."""
        prefix = f"{purpose}-{self.id}-"
        make_folder(self.store.folder)
        for stale in self.store.folder.glob(f"{prefix}*"):
            shutil.rmtree(stale, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=self.store.folder, ignore_cleanup_errors=True) as folder:
            yield ScratchStore(Path(folder))


@contextmanager
def every(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Repeat an action in the background during the block. One that fails is simply tried again."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            with suppress(Exception):
                action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
