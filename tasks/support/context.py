"""What the steps of a run work with."""

import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from uuid import UUID

from sqlalchemy import Connection, Engine

from agis.formats.durable import make_folder
from agis.formats.store import ArrayStore, ScratchStore
from agis.instrument.base_mission import BaseMission
from agis.parallel.block_store import Budget
from agis.parallel.division import Division, usual_groups
from agis.parallel.quota import usable_memory_bytes
from agis.parallel.workers import Workers
from agis.progress import Progress
from agis.settings.file import Settings

from ...models.records import executions, inputs, runs
from ...models.records.watch import Watch


@dataclass(frozen=True)
class Resources:
    catalogue: Engine
    store: ArrayStore
    workers: Workers
    progress: Progress
    reports: Path


class Run:
    """One run, and what has been loaded for it so far. Nothing here changes once its step is done."""

    def __init__(self, run_id: int, execution: int, resources: Resources) -> None:
        self.id, self.execution, self.resources = run_id, execution, resources
        self.catalogue, self.store = resources.catalogue, resources.store
        self.workers, self.progress = resources.workers, resources.progress
        with self.catalogue.connect() as db:
            self.record = runs.find_run(db, run_id)
        self.settings = Settings.stored(self.record.settings)
        self.watch = Watch(run_id)
        self.progress_artifact: UUID | None = None

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Open a transaction in which this process is sure still to have the run in hand."""
        with self.catalogue.begin() as db:
            executions.require_in_hand(db, self.id, self.execution)
            yield db

    @cached_property
    def mission(self) -> BaseMission:
        with self.catalogue.connect() as db:
            return inputs.load_mission(db, self.store, self.id)

    @cached_property
    def shards(self) -> list[inputs.ShardFile]:
        with self.catalogue.connect() as db:
            return inputs.shard_files(db, self.id)

    @cached_property
    def stored_tables(self) -> dict[str, str]:
        with self.catalogue.connect() as db:
            return inputs.stored_tables(db, self.id)

    def division_for(self, mission: BaseMission, n_observations: int) -> Division:
        storage = self.settings.storage
        memory_bytes = min(storage.memory_gib * 2**30, usable_memory_bytes() / 2)
        budget = Budget(memory_bytes, self.store.folder, self.workers.memory_limit_bytes)
        return Division(self.workers, storage.groups or usual_groups(n_observations, mission.n_parameters), budget)

    @contextmanager
    def scratch(self) -> Iterator[ScratchStore]:
        """Lend a step a folder that the workers can see, having cleared away what a killed attempt left."""
        prefix = f"scratch-{self.id}-"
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
