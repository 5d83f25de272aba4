"""What every command opens first: the catalogue, and its store of files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Engine, Row

from agis.formats.store import ArrayStore

from ..models.records import executions, runs, views
from ..models.schema.database import open_catalogue
from ..services.connections import Services
from ..services.home import Home
from ..services.prefect_server import Listening


class Storage(NamedTuple):
    services: Services
    catalogue: Engine
    store: ArrayStore

    @property
    def reports(self) -> Path:
        """The folder that has a validation report for each run, under its id."""
        return self.services.home.root / "reports" / self.store.folder.name[:8]

    def find_run(self, reference: str | int, solved: bool = False, kind: str | None = None) -> Row:
        """Do `runs.find_run` on a connection of its own."""
        with self.catalogue.connect() as db:
            return runs.find_run(db, reference, solved, kind=kind)


@contextmanager
def open_storage(listening: Listening | None = None) -> Iterator[Storage]:
    home = Home.from_environment()
    with Services(home, listening) as services, open_catalogue(services.catalogue_url) as catalogue:
        with catalogue.begin() as db:
            views.add_missing(db)
        with catalogue.begin() as db:
            executions.mark_crashed(db)
            # Each catalogue has a folder of its own, so that pruning one never touches another's files.
            folder = home.folder("store") / runs.home_id(db)
        yield Storage(services, catalogue, ArrayStore(folder))
