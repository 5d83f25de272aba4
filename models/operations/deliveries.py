"""A delivery is known by its path, and takes its runs and its view along when it moves."""

from itertools import takewhile
from pathlib import Path

from sqlalchemy import Connection, Row, delete, select, update

from agis.delivery.folder import MANIFEST_NAME, Delivery
from agis.errors import InputError

from ..records import audit, inputs, runs
from ..schema.database import Lock, hold
from ..schema.tables import delivery_view, inbox_delivery, input_file, run


def recognise(db: Connection, delivery: Delivery, who: audit.Who) -> str | None:
    """If a delivery at a new path is one that has left another, move its history here and return the old path.

    It must have the same name and share a file of observations. A copy is a delivery of its own as long as the
    original is in its place, unless it came along with a copy of the home.
    """
    folder = delivery.folder.resolve()
    if _is_known(db, folder):
        return None
    has_inputs = select(input_file.c.run_id).where(input_file.c.run_id == run.c.id).exists()
    namesakes = runs.LISTED.filter_by(kind=runs.SOLUTION).where(run.c.manifest["name"].astext == delivery.manifest.name)
    newest: dict[str, Row] = {}
    for each in db.execute(namesakes.where(has_inputs)):
        newest.setdefault(each.delivery_path, each)
    # After `mv inbox inbox2`, deliveries of equal content are told apart by the rest of their paths.
    for old in sorted(newest, key=lambda path: -_shared_ending(Path(path), folder)):
        record = inputs.record_of(db, newest[old])
        if _has_left(Path(old), folder, runs.home_id(db)) and record and record.shares_observations_with(delivery):
            return old if _move(db, old, folder, who._replace(reason=None)) else None
    return None


def relocate(db: Connection, old: Path, new: Delivery, who: audit.Who) -> int:
    """Record that the delivery at `old` is now `new`, and return the number of its runs."""
    old = old if _is_known(db, old) else old.resolve()
    if not _is_known(db, old):
        raise InputError(f"No run has {old} as its delivery. `agis runs` lists the paths.")
    if _is_known(db, folder := new.folder.resolve()):
        raise InputError(f"{folder} has runs of its own, and two deliveries cannot be merged.")
    return _move(db, str(old), folder, who)


def require_in_place(record: Row) -> Path:
    """Return the folder of a run's delivery, or refuse if it has gone."""
    if not (folder := Path(record.delivery_path)).exists():
        raise InputError(f"{folder}: the delivery is no longer there. If it has moved, `agis relocate` records where.")
    return folder


def _is_known(db: Connection, folder: Path) -> bool:
    return db.execute(runs.LISTED.filter_by(delivery_path=str(folder), kind=runs.SOLUTION).limit(1)).first() is not None


def _shared_ending(a: Path, b: Path) -> int:
    return sum(takewhile(bool, (x == y for x, y in zip(reversed(a.parts), reversed(b.parts), strict=False))))


def _has_left(old: Path, new: Path, home_id: str) -> bool:
    """Say whether a delivery is gone from `old`, or has come to `new` as part of a copy of this home."""
    # Two copies of a home are known by their stores, which have the same name.
    roots = list(zip(old.parents, new.parents, strict=False))[: _shared_ending(old, new)]
    try:
        is_copied = any(all((root / "store" / home_id).is_dir() for root in pair) for pair in roots)
        return is_copied or not (old / MANIFEST_NAME).exists()
    except OSError:  # closed to us, which does not mean gone
        return False


def _move(db: Connection, old: str, new: Path, who: audit.Who) -> int:
    own = update(run).filter_by(delivery_path=old, kind=runs.SOLUTION)
    if n_runs := db.execute(own.values(delivery_path=str(new))).rowcount:
        # After the runs, as step 7 takes them: the other order could deadlock with it.
        hold(db, Lock.PUBLICATION)
        for key in (delivery_view.c.delivery_path, inbox_delivery.c.path):
            db.execute(delete(key.table).where(key == str(new)))
            db.execute(update(key.table).where(key == old).values({key: str(new)}))
        hold(db, Lock.NAMES)  # a new run may follow in this transaction
        audit.record(db, audit.Action.MOVE, who, old_path=old, new_path=str(new))
    return n_runs
