"""Connecting to the catalogue, and bringing its schema up to date."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

import psycopg
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, Engine, Select, Table, create_engine, event, func, select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import DBAPIError, OperationalError

from agis.errors import ServiceError

from ... import migrations

VERSION_TABLE = "agis_schema_version"
_NOT_FINITE = "not_finite"
# The official image of PostgreSQL allows 100 in all. Further threads wait their turn.
MOST_CONNECTIONS = 16
# The other end of a connection is given up after four of these without an answer. The system's default is over
# two hours, for which a dead host's transaction would keep its locks, and so keep its run from being marked crashed.
KEEPALIVE_S = 20


class Lock(IntEnum):
    """Keys of PostgreSQL's advisory locks; the high bytes spell "agis"."""

    MIGRATION = 0x6167_6973_0001
    PUBLICATION = 0x6167_6973_0002
    NAMES = 0x6167_6973_0003
    INBOX = 0x6167_6973_0004
    SCHEDULES = 0x6167_6973_0005
    AUDIT = 0x6167_6973_0006  # always taken last, so that it cannot deadlock


def hold(db: Connection, lock: Lock) -> None:
    """Wait for a lock, and hold it until the transaction ends."""
    db.execute(select(func.pg_advisory_xact_lock(int(lock))))


def in_key_order(table: Table, run_id: int, *left_out: str) -> Select:
    """Select a run's rows of a table, sorted by its primary key, without `run_id` and the columns `left_out`."""
    columns = [column for column in table.c if column.name not in ("run_id", *left_out)]
    return select(*columns).filter_by(run_id=run_id).order_by(*table.primary_key)


def upsert(db: Connection, table: Table, key: dict[str, Any], **values: Any) -> None:
    """Set values in the row with this primary key, and insert the row if there is none."""
    db.execute(insert(table).values(**key, **values).on_conflict_do_update(index_elements=list(key), set_=values))


def alembic_config(db: Connection) -> Config:
    config = Config(attributes={"connection": db})
    config.set_main_option("script_location", str(Path(migrations.__file__).parent).replace("%", "%%"))
    return config


@contextmanager
def open_catalogue(url: URL) -> Iterator[Engine]:
    engine = create_engine(
        url,
        pool_pre_ping=True,
        pool_size=MOST_CONNECTIONS // 2,
        max_overflow=MOST_CONNECTIONS // 2,
        pool_timeout=600,
        connect_args={
            "connect_timeout": 10,
            "keepalives_idle": KEEPALIVE_S,
            "keepalives_interval": KEEPALIVE_S,
            "keepalives_count": 3,
        },
        json_serializer=_to_jsonb,
        json_deserializer=_from_jsonb,
    )
    event.listen(engine, "connect", _have_the_server_probe_us)
    try:
        _migrate(engine)
        yield engine
    except OperationalError as error:
        raise ServiceError(f"The catalogue failed: {str(error.orig).splitlines()[0]}") from error
    finally:
        engine.dispose()


def _have_the_server_probe_us(connection: psycopg.Connection, _: object) -> None:
    """Have the server drop a connection whose client has fallen silent, and so free its locks."""
    # Keepalives cover a quiet connection, and `tcp_user_timeout` one on which the server was sending.
    connection.execute(
        f"SET tcp_keepalives_idle = {KEEPALIVE_S}; SET tcp_keepalives_interval = {KEEPALIVE_S}; "
        f"SET tcp_keepalives_count = 3; SET tcp_user_timeout = '{4 * KEEPALIVE_S} s'".encode()
    )
    connection.commit()


def snapshot(catalogue: Engine) -> Connection:
    """Return a connection that sees one state of the catalogue throughout, whatever others write or prune."""
    return catalogue.connect().execution_options(isolation_level="REPEATABLE READ")


def _to_jsonb(value: Any) -> str:
    """Return JSON with NaN as {"not_finite": "NaN"}, and the infinities alike: JSONB refuses them as numbers."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda name: {_NOT_FINITE: name}))


def _from_jsonb(text: str | bytes) -> Any:
    return json.loads(text, object_hook=lambda each: float(each[_NOT_FINITE]) if [*each] == [_NOT_FINITE] else each)


def _migrate(engine: Engine) -> None:
    address = engine.url.set(query={}).render_as_string()
    try:
        with engine.begin() as db:
            hold(db, Lock.MIGRATION)
            command.upgrade(alembic_config(db), "head")
    except DBAPIError as error:
        raise ServiceError(f"Cannot open the catalogue at {address}: {str(error.orig).splitlines()[0]}") from None
    except CommandError as error:
        raise ServiceError(f"The catalogue at {address} was written by a newer agis ({error}).") from None
