"""Many rows at once, by COPY, with no Python object per row."""

import io
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pgpq
import psycopg
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from psycopg import sql
from sqlalchemy import ARRAY, ColumnElement, Connection, Select, Table, func, literal_column, select
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.types import TypeEngine

from agis.formats.records import records_of
from agis.formats.writing import table_of

from .tables import SQL_TYPES

_ROWS_PER_MESSAGE = 50_000
_ROWS_PER_PAGE = 50_000
_ARRAY_HEADER_BYTES = 20
_DIALECT = PGDialect_psycopg()


def _arrow_type(kind: TypeEngine) -> pa.DataType:
    if isinstance(kind, ARRAY):
        return pa.list_(_arrow_type(kind.item_type))
    return next(arrow for arrow, sql_type in SQL_TYPES.items() if type(kind) is sql_type)


def _cursor(db: Connection) -> psycopg.Cursor:
    if not db.in_transaction():
        db.begin()
    return cast(psycopg.Connection, db.connection.driver_connection).cursor()


class Encoded(NamedTuple):
    """Rows as a binary COPY takes them."""

    table: str
    columns: list[str]
    messages: list[bytes]


def encoded(table: Table, rows: Mapping[str, np.ndarray] | pa.Table, **constants: Any) -> Encoded:
    """Encode rows, with NaN as null and `constants` in every row."""
    data = rows if isinstance(rows, pa.Table) else table_of(rows)
    for name, value in constants.items():
        data = data.append_column(name, pa.repeat(value, data.num_rows))
    data = data.cast(pa.schema({name: _arrow_type(table.c[name].type) for name in data.column_names}))
    encoder = pgpq.ArrowToPostgresBinaryEncoder(data.schema)
    messages = [encoder.write_header(), *map(encoder.write_batch, data.to_batches(_ROWS_PER_MESSAGE)), encoder.finish()]
    return Encoded(table.name, data.column_names, messages)


def copy_encoded(db: Connection, rows: Encoded) -> None:
    names = sql.SQL(", ").join(map(sql.Identifier, rows.columns))
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT BINARY)").format(sql.Identifier(rows.table), names)
    with _cursor(db) as cursor, cursor.copy(statement) as copy:
        for message in rows.messages:
            copy.write(message)


def copy_in(db: Connection, table: Table, rows: Mapping[str, np.ndarray] | pa.Table, **constants: Any) -> None:
    copy_encoded(db, encoded(table, rows, **constants))


def copy_out(db: Connection, query: Select) -> pa.Table:
    """Return a query's rows. They travel as text, which carries every bit of a float."""
    types = {column.name: _arrow_type(column.type) for column in query.selected_columns}
    lists = [name for name, kind in types.items() if pa.types.is_list(kind)]
    compiled = query.compile(db)
    text = io.BytesIO()
    with _cursor(db) as cursor:
        cursor.execute("SET LOCAL extra_float_digits = 3")
        with cursor.copy(f"COPY ({compiled}) TO STDOUT (FORMAT CSV, HEADER)".encode(), compiled.params) as copy:
            text.writelines(copy)
    text.seek(0)
    options = pyarrow.csv.ConvertOptions(
        column_types=types | dict.fromkeys(lists, pa.string()),
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
        true_values=["t"],
        false_values=["f"],
    )
    table = pyarrow.csv.read_csv(
        text, parse_options=pyarrow.csv.ParseOptions(ignore_empty_lines=False), convert_options=options
    )
    for name in lists:
        inside = pc.ascii_trim(table[name], "{}")
        cells = pc.if_else(pc.equal(inside, ""), pa.scalar([], pa.list_(pa.string())), pc.split_pattern(inside, ","))
        table = table.set_column(table.column_names.index(name), name, cells.cast(types[name]))
    return table


def pages_of(db: Connection, query: Select) -> Iterator[pa.Table]:
    """Yield a query's rows in parts, in the order of its column `source_id`. There is at least one part."""
    key = query.selected_columns.source_id
    query = query.order_by(None).order_by(key).limit(_ROWS_PER_PAGE)
    yield (page := copy_out(db, query))
    while len(page) == _ROWS_PER_PAGE:
        yield (page := copy_out(db, query.where(key > page["source_id"][-1].as_py())))


def fetch_columns(db: Connection, query: Select) -> dict[str, np.ndarray]:
    """Return a query's columns, with NaN for null."""
    table = copy_out(db, query)
    return {name: table[name].to_numpy() for name in table.column_names}


def fetch_records(db: Connection, query: Select, dtype: np.dtype) -> np.ndarray:
    return records_of(fetch_columns(db, query), dtype)


def unpacked_floats(sent: bytes) -> np.ndarray:
    """Read what `array_send` makes of an array of doubles: a header, and each value after its length."""
    return np.frombuffer(sent, [("length", ">i4"), ("value", ">f8")], offset=_ARRAY_HEADER_BYTES)["value"].astype(float)


class BinaryQuery:
    """A query that is compiled once, and whose bytes come as they are and not as hexadecimal text."""

    def __init__(self, query: Select) -> None:
        compiled = query.compile(dialect=_DIALECT)
        state = compiled.construct_expanded_state(
            dict.fromkeys(name for name, each in compiled.binds.items() if each.required)
        )
        self._text, self._constants = state.statement.encode(), dict(state.parameters)

    def rows(self, db: Connection, **parameters: Any) -> Iterator[tuple]:
        with _cursor(db) as cursor:
            # A prepared statement would keep a plan that was made when the table was small.
            yield from cursor.execute(self._text, self._constants | parameters, prepare=False, binary=True)


class PackedQuery:
    """A query for records, with `shard` and `place` as its last columns. It is compiled once, and run for each shard.

    The server packs each shard's columns into bytes, so that a million rows make no million objects.
    """

    def __init__(self, query: Select, dtype: np.dtype) -> None:
        *_, shard, place = columns = query.subquery().c
        self.dtype, self._place = dtype, place.name
        self._kinds = {
            each.name: pa.array([], _arrow_type(each.type)).to_numpy().dtype.newbyteorder(">")
            for each in columns
            if each is not shard
        }
        packed = select(shard, *(_packed(columns[name], kind) for name, kind in self._kinds.items()))
        self._query = BinaryQuery(packed.group_by(shard).order_by(shard))

    def fetch(self, db: Connection, **parameters: Any) -> dict[int, np.ndarray]:
        """Return the records of each shard that has any. One whose place is wrong is blanked, which breaks its seal."""
        shards = {}
        for shard, *cells in self._query.rows(db, **parameters):
            pairs = zip(self._kinds.items(), cells, strict=True)
            columns = {name: np.frombuffer(cell, kind) for (name, kind), cell in pairs}
            order = np.argsort(columns[self._place])
            shards[shard] = records_of(columns, self.dtype).take(order)
            shards[shard][columns[self._place][order] != np.arange(len(order))] = 0
        return shards


def _packed(column: ColumnElement, kind: np.dtype) -> ColumnElement:
    known = func.coalesce(column, literal_column("'NaN'")) if kind.kind == "f" else column
    send = getattr(func, f"{'float' if kind.kind == 'f' else 'int'}{kind.itemsize}send")
    return func.string_agg(send(known), literal_column("''"))
