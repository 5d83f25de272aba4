"""What a command, a form or a schedule asks for: a new run, or one that redoes the later steps of another."""

import os
from pathlib import Path
from typing import NamedTuple, Self

from sqlalchemy import Connection, Row

from agis.delivery.folder import Delivery
from agis.errors import InputError
from agis.kinds.registry import open_delivery
from agis.settings.file import Config, Settings, load_settings

from ..records import audit, runs
from ..schema.steps import Step
from .branching import branch_run
from .deliveries import recognise


class NewRun(NamedTuple):
    delivery: Delivery
    who: audit.Who
    name: str | None
    settings: Settings
    settings_file: str
    previous: str | int | None
    publishes: bool

    @classmethod
    def of(
        cls,
        folder: Path,
        who: audit.Who,
        name: str | None = None,
        config: Config = None,
        previous: str | int | None = None,
        publishes: bool = True,
        typed_settings: str = "",
    ) -> Self:
        """Check the settings and open the delivery, which needs no catalogue."""
        settings = load_settings(config, typed=typed_settings)
        file = str(Path(config).absolute()) if isinstance(config, str | os.PathLike) else ""
        return cls(open_delivery(folder), who, name, settings, file, previous, publishes)

    def begun(self, db: Connection) -> Row | None:
        """Return the run that has this name, if any. It must be of this delivery, and have these settings."""
        if (record := db.execute(runs.LISTED.filter_by(name=self.name)).first()) is None:
            return None
        if (record.kind, record.delivery_path) != (runs.SOLUTION, str(self.delivery.folder.resolve())):
            raise InputError(f"The run {self.name!r} is of {record.delivery_path}. Choose another name.")
        if changed := runs.kind_of_run(record).settings(self.settings).changes_from(record.settings):
            raise InputError(
                f"The run {self.name!r} has another `{next(iter(changed))}`. Choose another name, or continue it as it "
                f"is with `agis resume {record.id}`."
            )
        return record

    def create(self, db: Connection) -> int:
        previous_id = None
        if self.previous is not None:
            previous_id = runs.find_run(db, self.previous, solved=True, lock=True, kind=runs.SOLUTION).id
        recognise(db, self.delivery, self.who)
        links = {"previous_id": previous_id, "publishes": self.publishes}
        run_id = runs.create_run(db, self.name, self.delivery.folder, self.delivery.manifest, self.settings, **links)
        facts = {"delivery": str(self.delivery.folder.resolve()), "config": self.settings_file, **links}
        audit.record(db, audit.Action.START, self.who, run_id, **facts)
        return run_id


class Redo(NamedTuple):
    run: str
    first: Step
    who: audit.Who
    name: str | None = None
    config: Config = None
    publishes: bool = True
    typed_settings: str = ""

    def create(self, db: Connection) -> int:
        parent = runs.find_run(db, self.run, lock=True, kind=runs.SOLUTION)
        settings = load_settings(self.config, base=parent.settings, typed=self.typed_settings)
        return branch_run(db, parent, self.first, settings, self.name, self.who, self.publishes)
