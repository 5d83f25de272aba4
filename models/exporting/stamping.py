"""An export: a table whose rows have been checked, stamped with its origin, and recorded once it is written."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import pyarrow as pa
from sqlalchemy import Connection, Engine, Row, insert

from agis.delivery.record import listing_sha256
from agis.formats.checksums import Checksum, file_sha256
from agis.formats.store import ArrayStore
from agis.formats.writers.stamp import CONTENT_CHECKSUM, stamp_of
from agis.formats.writing import with_origin, write_tables
from agis.kinds.summaries import Catalogued

from ..integrity.soundness import row_damage, small_damage
from ..operations import publication
from ..records import inputs, provenance, runs, seals
from ..records.audit import Who
from ..records.executions import executions_of
from ..records.final_rows import FinalRows
from ..schema.database import snapshot
from ..schema.steps import Step
from ..schema.tables import exported_file
from . import tables

# The name under which the manifest of a release is recorded, in place of a table's.
RELEASE = "release"


class Export(NamedTuple):
    run: Row
    name: str
    parts: tables.Parts
    content: Checksum
    origin: dict[str, Any]

    @classmethod
    def of(cls, catalogue: Engine, store: ArrayStore, reference: str | int, name: str) -> Self:
        """Take one of a run's tables from one snapshot, so that pruning cannot cut it short unseen."""
        tables.check_name(name)
        with snapshot(catalogue) as db:
            run = runs.find_run(db, reference, solved=True)
            seals.require_none(run.id, (row_damage if name == "formal_errors" else small_damage)(db, run))
            export = cls.of_checked(db, store, run, name)
            if name == tables.SOURCES:
                seals.require_none(run.id, FinalRows.of(run).damage(db, export.content))
        return export

    @classmethod
    def of_checked(cls, db: Connection, store: ArrayStore, run: Row, name: str) -> Self:
        parts = tables.parts_of(db, store, run, name)
        return cls(run, name, parts, _content_of(parts), origin_of(db, store, run))

    def arranged(self, arrange: Callable[[Iterable[pa.Table]], Iterable[pa.Table]]) -> Self:
        """Return the export with its rows in another order, or with a column more."""
        parts = list(arrange(self.parts()))
        return self._replace(parts=lambda: parts, content=_content_of(lambda: parts))

    def stamped(self) -> Iterator[pa.Table]:
        stamp = stamp_of(self.origin | {"table": self.name, CONTENT_CHECKSUM: self.content.value})
        epoch = self.run.manifest["reference_epoch"]
        return (with_origin(part, **stamp, reference_epoch=epoch) for part in self.parts())

    def whole(self) -> pa.Table:
        return pa.concat_tables(self.stamped())

    def write(self, catalogue: Engine, path: Path) -> None:
        write_tables(self.stamped(), path)
        with catalogue.begin() as db:
            record_file(db, self.run.id, self.name, file_sha256(path), self.content)


def _content_of(parts: tables.Parts) -> Checksum:
    return Checksum.total(map(Checksum.of_rows, parts()))


def record_file(db: Connection, run_id: int, table_name: str, sha256: str, content: Checksum) -> None:
    who = Who.here()
    values = {"run_id": run_id, "table_name": table_name, "sha256": sha256, "content_checksum": content.value}
    db.execute(insert(exported_file).values(**values, user_name=who.user_name, host=who.host))


def origin_of(db: Connection, store: ArrayStore, run: Row) -> dict[str, Any]:
    """Return what every export of a run says of it. There is no date, so that a second export equals the first."""
    versions = executions_of(db, run.id)[-1].versions
    return {
        "creator": f"agis {versions['agis']}",
        "run": run.name,
        "run_id": run.id,
        "solution_id": run.solution_id,
        "model": run.manifest.get("model"),
        "home": store.folder.parent.parent,
        "home_id": runs.home_id(db),
        "code_version": provenance.code_version(versions),
        "input_sha256": listing_sha256(inputs.input_files(db, run.id)),
        "gate": gate_outcome(db, run),
        "publication": " ".join(publication_history(db, run)),
    }


def gate_outcome(db: Connection, run: Row) -> str:
    if run.kind == runs.FIT:
        return "not applied, as this is a fit of one source at a time"
    summary = runs.summary_of(db, run.id, Step.POSTPROCESS)
    assert isinstance(summary, Catalogued)
    failed = [check.name for check in summary.checks if not check.passed]
    return f"withheld: failed {', '.join(failed)}" if failed else "passed"


def publication_history(db: Connection, run: Row) -> list[str]:
    return list(map(publication.in_words, publication.publications_of(db, run))) or ["Never published."]
