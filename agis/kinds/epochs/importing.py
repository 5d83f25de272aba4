"""`agis import`: from files of epoch astrometry to a delivery, in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w

from agis.constants import NS_PER_DAY
from agis.delivery.folder import MANIFEST_NAME
from agis.delivery.spool import common_schema
from agis.epochs.checks import require_own_numbers
from agis.epochs.faults import FAULTS, faults_of, has_several_origins, is_impossible
from agis.epochs.observations import DR4_REFERENCE_EPOCH, FACTS, Fact, combined_facts
from agis.epochs.reading import Input, numbered_batches
from agis.epochs.table import epochs_of
from agis.errors import InputError
from agis.formats.columns import Columns, name_key
from agis.formats.durable import new_folder
from agis.formats.matching.notice import Account, Notice
from agis.formats.records import columns_of
from agis.formats.sorted_runs import SortedRuns
from agis.formats.writing import table_of, write_tables
from agis.instrument.gaia.density import TransitCounts
from agis.instrument.gaia.design import Placement, gaia_instrument
from agis.instrument.manifest import Manifest, Timeline
from agis.kinds.epochs.layout import CCDS, columns_needed, conformed, elements_of, per_ccd
from agis.kinds.epochs.lists import Lists, source_facts, sources_from, with_known
from agis.kinds.epochs.observations import SOURCE_COLUMNS, usability
from agis.kinds.epochs.tidying import FIT_HINT, OTHER_COLUMNS, tidied
from agis.numerics.groups import run_starts
from agis.parallel.workers import in_turn
from agis.progress import Progress
from agis.settings.effects import EDR3

# A bit for each CCD of a transit that has a centroid.
_TRANSIT = np.dtype([("source_id", np.int64), ("transit_id", np.int64), ("ccds", np.int16), ("file", np.int32)])
_ROWS_PER_FILE, _ROWS_AT_A_TIME = 40_000, 200_000
# The transits that a granule should have, and how many granules EDR3 had on such an axis.
_GRANULES = {"fine": (60_000, 310), "coarse": (200_000, 19), "precession": (200_000, 19)}
# Other sources, to which a run's corrections are applied later, may be seen a little earlier or later.
_SPARE_SHARE_OF_SPAN = 0.02


class Imported(NamedTuple):
    delivery: Path
    sources: int
    observations: int
    warnings: list[str]  # what was left out or lost, as sentences
    notes: list[str]  # what became of the lists


class _Batch(NamedTuple):
    rows: pa.Table
    file: int
    transits: np.ndarray
    facts: np.ndarray
    seen_ns: np.ndarray
    usable: int
    faults: dict[str, int]
    unfit: dict[int, int]  # by place in FAULTS, or −1 for none, a source that has it
    dropped: list[str]


def write_delivery(
    inputs: Sequence[Input], folder: Path, lists: Lists, notice: Notice, threads: int, progress: Progress
) -> Imported:
    """The delivery appears whole or not at all."""
    with new_folder(folder) as draft, SortedRuns(FACTS, draft) as facts, SortedRuns(_TRANSIT, draft) as transits:
        tally = _Tally([each.name for each in inputs])

        def counted(batches: Iterable[_Batch]) -> Iterator[pa.Table]:
            for batch in batches:
                facts.add(batch.facts)
                transits.add(batch.transits)
                tally.add(batch)
                yield batch.rows

        def write_part(item: tuple[int, pa.Table]) -> None:
            path = draft / "observations" / f"part-{item[0]:05}.parquet"
            pq.write_table(item[1], path, use_dictionary=False, compression="lz4", write_statistics=False)

        (draft / "observations").mkdir()
        batches = in_turn(
            lambda item: _batch(item[2], item[0], lists.known), numbered_batches(inputs, progress), threads
        )
        for _ in in_turn(write_part, enumerate(_gathered(counted(batches), inputs[0].name)), threads):
            pass
        notice.conclude()
        tally.require_observations()
        progress("Listing the sources", 0, None, "")
        for chunk in transits.chunks(_ROWS_AT_A_TIME):
            _refuse_repeats(chunk, tally.names)
        n_sources = _write_sources(draft, facts.chunks(_ROWS_AT_A_TIME), lists, tally.names)
        tally.require_a_sound_source()
        notes = lists.write(draft)
        manifest = _manifest(folder.resolve().name, tally.counts)
        (draft / MANIFEST_NAME).write_text(tomli_w.dumps(manifest.model_dump()), encoding="utf-8", errors="replace")
        progress("Listing the sources", 1, 1, "")
    return Imported(folder, n_sources, tally.usable, tally.warnings(), notes)


def _batch(table: Columns, file: int, known: np.ndarray) -> _Batch:
    rows = with_known(tidied(table, file), known)
    _, is_usable, faults = usability(rows)
    unfit = _judged_as_by_a_fit(table, file, rows, is_usable)
    transits = np.empty(len(rows), _TRANSIT)
    transits["source_id"], transits["transit_id"] = rows["source_id"].to_numpy(), rows["transit_id"].to_numpy()
    has_centroid = elements_of(rows, "centroid_pos_al").is_valid().to_numpy(zero_copy_only=False).reshape(-1, CCDS)
    transits["ccds"], transits["file"] = has_centroid @ (1 << np.arange(CCDS, dtype=np.int16)), file
    kept = set(map(name_key, (*rows.column_names, *OTHER_COLUMNS)))
    dropped = [
        name
        for name, column in zip(table.table.column_names, table.table.columns, strict=True)
        if name_key(name.removesuffix(".mask")) not in kept and column.null_count < len(column)
    ]
    seen_ns = Placement.of(transits["transit_id"][is_usable.any(axis=1)]).time_ns
    facts = source_facts(rows, file, is_nameless=not table.has("source_id"))
    return _Batch(rows, file, transits, facts, seen_ns, int(is_usable.sum()), faults, unfit, dropped)


def _judged_as_by_a_fit(table: Columns, file: int, rows: pa.Table, is_usable: np.ndarray) -> dict[int, int]:
    """Check a batch as `agis fit` does. Returns a source for each of FAULTS that stays in the usable observations."""
    epochs = epochs_of(table, file, for_archive_model=False)
    fault = faults_of(epochs, needs_excess_noise=False)
    if np.any(fault >= 0):
        # The observations that a run leaves out cost their source nothing more.
        kept = Columns(table.origin, rows, account=Account(has_notice=True))
        epochs = epochs_of(kept.with_column("used_by_agis_al", per_ccd(pa.array(is_usable.ravel()))), file, False)
        fault = faults_of(epochs, needs_excess_noise=False)
    is_observed = np.diff(epochs.offsets) > 0
    return dict(zip(fault[is_observed].tolist(), epochs.facts["source_id"][is_observed].tolist(), strict=True))


class _Tally:
    """What the batches hold, for the manifest and for the user."""

    def __init__(self, names: list[str]) -> None:
        self.names, self.counts, self.usable = names, TransitCounts(), 0
        self._faults, self._dropped = Counter[tuple[int, str]](), dict[str, None]()
        self._unfit: dict[int, tuple[str, int]] = {}
        self._filled: dict[int, set[str]] = {}
        self._schema = pa.schema([])

    def add(self, batch: _Batch) -> None:
        self.counts.add(batch.seen_ns)
        self.usable += batch.usable
        self._faults.update({(batch.file, name): count for name, count in batch.faults.items()})
        self._unfit |= {fault: (self.names[batch.file], source_id) for fault, source_id in batch.unfit.items()}
        self._dropped |= dict.fromkeys(batch.dropped)
        self._schema = common_schema([self._schema, batch.rows.schema], self.names[batch.file])
        columns = {name: elements_of(batch.rows, name) for name in batch.rows.column_names}
        self._filled.setdefault(batch.file, set()).update(
            name for name, each in columns.items() if each.null_count < len(each)
        )

    def require_observations(self) -> None:
        if self.usable:
            return
        if not self._faults:
            raise InputError(f"{self.names[0]}: it has no observation that is marked as used and has all its values.")
        (file, name), _ = self._faults.most_common(1)[0]
        why = "its times are not those in `transit_id`" if name == "obs_time_tcb" else "its values are impossible"
        raise InputError(f"{self.names[file]}, column `{name}`: {why}, so no observation is left. {FIT_HINT}")

    def require_a_sound_source(self) -> None:
        if -1 not in self._unfit:
            for fault, (name, _) in self._unfit.items():
                raise InputError(f"{name}, {FAULTS[fault]}, for every source.")

    def warnings(self) -> list[str]:
        notes = [
            f"{self.names[file]}, column `{name}`: {count:,} observations have an impossible value, and are not used."
            for (file, name), count in self._faults.items()
        ]
        notes += [
            f"{name}, {FAULTS[fault]}. `agis fit` would refuse such a source, for example {source_id}. It is kept."
            for fault, (name, source_id) in self._unfit.items()
            if fault >= 0
        ]
        if self._dropped:
            notes.append(f"Not kept, as they hold no numbers for a transit or its CCDs: {', '.join(self._dropped)}.")
        for column in dict.fromkeys(name for effect in EDR3 for name in columns_needed(effect)):
            if without := [self.names[file] for file, filled in self._filled.items() if column not in filled]:
                lost = [f"`{effect.name}`" for effect in EDR3 if column in columns_needed(effect)]
                lost += ["every term across the CCD"] * (column == "mu")
                which = without[0] + (f" and {len(without) - 1:,} more have" if len(without) > 1 else " has")
                notes.append(f"{which} no `{column}`, and so no correction for {', '.join(lost)}.")
        return notes


def _gathered(parts: Iterable[pa.Table], origin: str) -> Iterator[pa.Table]:
    """Join small tables, so that a thousand files of one source each do not become a thousand files."""

    def joined(tables: list[pa.Table]) -> pa.Table:
        schema = common_schema((each.schema for each in tables), origin)
        return tables[0] if len(tables) == 1 else pa.concat_tables(conformed(each, schema) for each in tables)

    pending: list[pa.Table] = []
    for part in filter(len, parts):
        pending.append(part)
        if sum(map(len, pending)) >= _ROWS_PER_FILE // 2:
            yield joined(pending)
            pending = []
    if pending:
        yield joined(pending)


def _refuse_repeats(transits: np.ndarray, names: Sequence[str]) -> None:
    """A transit may come in several rows, as long as each CCD is in one."""
    transits = transits.take(np.lexsort((transits["transit_id"], transits["source_id"])))
    (starts,) = np.nonzero(run_starts(transits["source_id"], transits["transit_id"]))
    ccds = transits["ccds"].astype(np.int64)
    for place in np.flatnonzero(np.add.reduceat(ccds, starts) != np.bitwise_or.reduceat(ccds, starts))[:1]:
        first, second = transits[starts[place] :][:2]
        raise InputError(
            f"{names[second['file']]}: transit {first['transit_id']} of source {first['source_id']} is repeated from "
            f"{names[first['file']]}."
        )


def _write_sources(folder: Path, chunks: Iterable[np.ndarray], lists: Lists, names: Sequence[str]) -> int:
    counts = []

    def tables() -> Iterator[pa.Table]:
        for facts in map(combined_facts, chunks):
            require_own_numbers(facts, names)
            sources = sources_from(facts)
            _check_sources(sources, facts, names[0])
            lists.match(sources)
            counts.append(len(sources))
            yield table_of({name: columns_of(sources)[name] for name in ("source_id", *SOURCE_COLUMNS)})

    write_tables(tables(), folder / "sources.parquet")
    return sum(counts)


def _check_sources(sources: np.ndarray, facts: np.ndarray, origin: str) -> None:
    problems = {
        "has no `ra0` and `dec0`, from which its centroids count. Give its position with --sources. " + FIT_HINT[:-1]: (
            np.isnan(sources["ra"] + sources["dec"])
        ),
        "has more than one `ra0` and `dec0`": has_several_origins(facts),
        "has an `ra0` or `dec0` that is no position in degrees": is_impossible(facts, Fact.RA0, Fact.DEC0),
        "has a `g_mag` that is no magnitude": is_impossible(facts, Fact.G_MAG),
        "has a `nu_eff_used_in_astrometry` that is no wavenumber in µm⁻¹": (sources["nu_eff"] < 0.5)
        | (sources["nu_eff"] > 4),
        "has a `radial_velocity` beyond ±10,000 km/s": is_impossible(facts, Fact.RADIAL_VELOCITY),
    }
    for problem, is_wrong in problems.items():
        if is_wrong.any():
            raise InputError(f"{origin}: source {sources['source_id'][is_wrong][0]} {problem}.")


def _manifest(name: str, counts: TransitCounts) -> Manifest:
    start_ns, end_ns = counts.span_ns
    spare_ns = max(round(_SPARE_SHARE_OF_SPAN * (end_ns - start_ns)), NS_PER_DAY)
    density = counts.density((start_ns - spare_ns, end_ns + spare_ns))
    timeline = Timeline.model_validate({axis: density.granules_ns(*rule) for axis, rule in _GRANULES.items()})
    return Manifest(
        format=2, name=name, reference_epoch=DR4_REFERENCE_EPOCH, instrument=gaia_instrument(), timeline=timeline
    )
