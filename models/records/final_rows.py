"""The rows that a run is made for: its catalogue, or the results of a recorded fit.

Their seal is the checksum that an export of them states, so a file can be held against it even after pruning.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import pyarrow as pa
from sqlalchemy import Connection, Row, Select, Table, Text, func, literal_column, select

from agis.epochs.fitter import Fitter
from agis.formats.checksums import Checksum
from agis.orbits.fitter import FITTERS, OrbitFitter
from agis.published import gaia_source

from ..schema.bulk import copy_encoded, encoded, pages_of
from ..schema.steps import AnyStep, FitStep, Stage, Step
from ..schema.tables import catalogue_source, fitted_source, metadata, orbit_source, seal
from . import runs, seals
from .seals import WHOLE, Damage
from .sources import Packed, mark_done, solved_shards

_OF_FITTER = {Fitter: fitted_source, OrbitFitter: orbit_source}


class FinalRows(NamedTuple):
    run_id: int
    step: AnyStep
    stage: Stage
    table_name: str
    columns: tuple[str, ...]

    @classmethod
    def of(cls, record: Row) -> Self:
        step: AnyStep
        if record.kind == runs.FIT:
            fitter = FITTERS[record.manifest["name"]]
            step, stage, table, columns = FitStep.FIT, Stage.FINAL, _OF_FITTER[fitter], fitter.columns
        else:
            step, stage, table, columns = Step.POSTPROCESS, Stage.CATALOGUED, catalogue_source, gaia_source.COLUMNS
        lacking = () if record.has_added_columns else gaia_source.ADDED_COLUMNS
        return cls(record.id, step, stage, table.name, tuple(name for name in columns if name not in lacking))

    @property
    def table(self) -> Table:
        return metadata.tables[self.table_name]

    @property
    def query(self) -> Select:
        return select(*self.table.c[self.columns]).filter_by(run_id=self.run_id).order_by(self.table.c.source_id)

    def save_part(self, db: Connection, part: Packed) -> None:
        """Store some shards' rows together with their seals and their "done" marks."""
        mark_done(db, self.run_id, self.stage, *part.checksums)
        copy_encoded(db, part.rows)
        seals.put_shards(db, self.run_id, self.step, self.table.name, part.checksums)

    def packed(self, shards: Sequence[int], rows: pa.Table) -> Packed:
        """Make some shards' rows ready for `save_part`. Only the seals' total counts, so the first has it all."""
        rows = rows.select(self.columns)
        return Packed(
            encoded(self.table, rows, run_id=self.run_id),
            dict.fromkeys(shards, Checksum()) | {shards[0]: Checksum.of_rows(rows)},
        )

    def seal_whole(self, db: Connection) -> Checksum:
        """Replace the seals of the parts by one. The rows are read back only if something else has written to them."""
        whole = Checksum.total(seals.recorded(db, self.run_id, self.step, self.table.name).values())
        # `xmin` is the transaction that wrote a row, and a part commits together with its seal.
        xmin = literal_column("xmin::text", Text)
        of_parts = select(xmin).select_from(seal).filter_by(run_id=self.run_id, step=self.step, name=self.table.name)
        counts = select(func.count(), func.count().filter(xmin.in_(of_parts))).select_from(self.table)
        if set(db.execute(counts.filter_by(run_id=self.run_id)).one()) != {whole.n_rows}:
            whole = self.checksum(db)
        seals.require_none(self.run_id, self.damage(db, whole))
        seals.forget(db, self.run_id, self.step, self.table.name)
        seals.put(db, self.run_id, self.step, self.table.name, whole)
        return whole

    def sealed(self, db: Connection) -> Checksum | None:
        return seals.recorded(db, self.run_id, self.step, self.table.name).get(WHOLE)

    def checksum(self, db: Connection) -> Checksum:
        """Return the checksum of the rows as they are now."""
        return Checksum.total(map(Checksum.of_rows, pages_of(db, self.query)))

    def damage(self, db: Connection, found: Checksum | None = None) -> list[Damage]:
        """Compare the rows with their seal. `found` is their checksum, if they have just been read."""
        parts = seals.recorded(db, self.run_id, self.step, self.table.name)
        # Fewer seals than finished shards mean that a release without seals began the step.
        is_sealed = WHOLE in parts or (parts and parts.keys() >= solved_shards(db, self.run_id, self.stage))
        if is_sealed and (then := Checksum.total(parts.values())) != (now := found or self.checksum(db)):
            return [seals.altered(self.step, self.table.name, then, now)]
        return []
