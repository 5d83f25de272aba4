"""A view for each delivery that shows its published catalogue, under a name that never changes."""

import re
import unicodedata
from itertools import count
from pathlib import Path, PurePath

from psycopg import sql
from sqlalchemy import Connection, func, select

from agis.published import gaia_source

from ..schema.database import Lock, hold, upsert
from ..schema.tables import delivery_view, publication, run

# PostgreSQL cuts a name at 63 bytes.
_MAX_LABEL_LENGTH = 40
# It looks the run up itself, so that a later publication need not wait for the view's readers.
_VIEW = sql.SQL("""
CREATE VIEW {view} AS SELECT {columns}
FROM catalogue_source
WHERE run_id = (
    SELECT run_id
    FROM publication JOIN run ON run.id = run_id JOIN delivery_view USING (delivery_path)
    WHERE delivery_view.name = {name}
    ORDER BY publication.id DESC
    LIMIT 1
)
""")


def mark_as_demo(db: Connection, delivery: Path) -> None:
    upsert(db, delivery_view, {"delivery_path": str(delivery.resolve())}, is_demo=True)


def add_missing(db: Connection) -> None:
    """Make the view of each published delivery that has none, or whose view was dropped."""
    lacking = (
        select(run.c.delivery_path, delivery_view.c.name, delivery_view.c.is_demo)
        .select_from(publication.join(run))
        .outerjoin(delivery_view, delivery_view.c.delivery_path == run.c.delivery_path)
        .where(func.to_regclass(delivery_view.c.name).is_(None))
        .order_by(publication.c.id)
        .limit(1)
    )
    if db.execute(lacking).first():
        hold(db, Lock.PUBLICATION)
        while found := db.execute(lacking).first():
            name = found.name or _unused_name(db, "demo" if found.is_demo else _label_of(found.delivery_path))
            upsert(db, delivery_view, {"delivery_path": found.delivery_path}, name=name)
            columns = sql.SQL(", ").join(map(sql.Identifier, gaia_source.COLUMNS))
            db.exec_driver_sql(_VIEW.format(view=sql.Identifier(name), columns=columns, name=name).as_string())


def _label_of(delivery_path: str) -> str:
    """Return the folder's name in letters, digits and underscores, which SQL takes without quotes."""
    folder = PurePath(delivery_path)
    name = folder.parent.name if folder.name == "delivery" else folder.name
    unaccented = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    return "_".join(re.findall("[a-z0-9]+", unaccented.casefold()))[:_MAX_LABEL_LENGTH] or "delivery"


def _unused_name(db: Connection, label: str) -> str:
    taken = set(db.scalars(select(delivery_view.c.name)))
    candidates = (f"gaia_source_{label}" + (f"_{number}" if number > 1 else "") for number in count(1))
    return next(name for name in candidates if name not in taken and not db.scalar(select(func.to_regclass(name))))
