"""Finding what earlier runs have already read and stored of a delivery."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path

from sqlalchemy import Connection, Row, select

from agis.constants import NS_PER_S
from agis.delivery.folder import Delivery, InputFile
from agis.delivery.sorting import Layer

from ..records import inputs, seals
from ..records.runs import LISTED
from ..schema.steps import Status, Step
from ..schema.tables import input_file, run, shard

# Each layer is a file to open for every shard. Beyond these, the newest files are sorted together again.
_MOST_LAYERS = 16
_NEWEST_RUNS = 8
# A file system may give two writes within this time the same stamp.
_TICK_NS = 2 * NS_PER_S
_LISTINGS = {each.name for each in (input_file, shard)}


def lasting_stamp(delivery: Delivery, path: Path) -> str | None:
    """Return a file's stamp, unless the file is so new that it could still change under the same one."""
    return delivery.stamp_of(path) if path.stat().st_ctime_ns < time.time_ns() - _TICK_NS else None


def _rows(db: Connection, run_id: int) -> list[Row]:
    return list(db.execute(select(input_file).filter_by(run_id=run_id)))


def known_files(db: Connection, run_id: int, delivery: Delivery) -> dict[Path, InputFile]:
    """Return the files of observations that nothing has touched since a run hashed them."""
    rows = {each.path: each for each in _rows(db, run_id)}
    pairs = ((path, rows.get(delivery.name_of(path))) for path in delivery.observation_files)
    return {
        path: InputFile(row.path, row.sha256, row.bytes)
        for path, row in pairs
        if row and row.stamp == delivery.stamp_of(path)
    }


def run_stored_alike(db: Connection, record: Row, delivery: Delivery, tables: Mapping[Path, InputFile]) -> int | None:
    """Return the newest run that stored its observations as this one would, and has its listings intact."""
    storage, listed = run.c.settings["storage"], input_file.c
    alike = LISTED.filter_by(kind=record.kind).where(
        run.c.status != Status.PRUNED,
        run.c.manifest["format"].as_integer() == delivery.manifest.format,
        run.c.manifest["instrument"] == delivery.manifest.instrument.model_dump(mode="json"),
        storage["sources_per_shard"].as_integer() == record.settings["storage"]["sources_per_shard"],
        run.c.id.in_(select(listed.run_id).where(listed.layer.is_not(None))),
        *(
            run.c.id.in_(select(listed.run_id).filter_by(**tables[delivery.tables[name]]._asdict()))
            for name in delivery.STORED_BY
        ),
    )
    found = (each.id for each in db.execute(alike.limit(_NEWEST_RUNS)).all())
    return next((each for each in found if not seals.broken(db, each, [Step.PREPROCESS], _LISTINGS)), None)


def layers_in_store(db: Connection, run_id: int, files: Mapping[Path, InputFile]) -> list[Layer]:
    """Return those layers of a run that have nothing but some of these files, under whatever names."""
    layers, left, shards = list[Layer](), dict(files), inputs.shard_files(db, run_id)
    hashes: dict[int, Counter[str]] = defaultdict(Counter)
    for row in _rows(db, run_id):
        if row.layer is not None:
            hashes[row.layer][row.sha256] += 1
    for number, wanted in sorted(hashes.items()):
        paths = [path for path, file in left.items() if file.sha256 in wanted]
        if shards and Counter(left[path].sha256 for path in paths) == wanted:
            layers.append(Layer(paths, [each.digests[number] for each in shards]))
            left = {path: file for path, file in left.items() if file.sha256 not in wanted}
    return layers[: _MOST_LAYERS - 1] if left else layers


def recorded_layers(db: Connection, run_id: int, delivery: Delivery) -> list[Layer]:
    """Return the layers that a run had, to be stored again. There are none if it is older than layers."""
    layer_of = {each.path: each.layer for each in _rows(db, run_id) if each.layer is not None}
    return [
        Layer([path for path in delivery.observation_files if layer_of[delivery.name_of(path)] == number])
        for number in sorted(set(layer_of.values()))
    ]
