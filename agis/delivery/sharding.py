"""Checking a delivery's observations and sorting them by source, without holding them all in memory."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.delivery.folder import Delivery, line_indices, positive, within
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import read_batches
from agis.instrument.focal_plane import LINE_KEY
from agis.instrument.mission import Mission
from agis.instrument.observations import OBSERVATION, Observations, Shard
from agis.numerics import intervals
from agis.numerics.groups import offsets_of, run_starts
from agis.parallel.workers import Threads
from agis.settings.effects import TimeAxis
from agis.sky.coordinates import sky_cell

COLUMNS = ("source_id", "transit_id", "obs_time_tcb", *LINE_KEY, "window_class", "mu", "error_al", "error_ac")
# Where it came from rides along, so that a repeat found after sorting can still be named.
_SPOOLED = np.dtype([*OBSERVATION.descr, ("file", np.int32), ("row", np.int64)])
_SOURCES_PER_SKY_CELL = 32
_MU_MARGIN = 0.1  # of the CCD's width: a rough or noisy `mu` may fall just off the edge
_ERROR_RANGE_MAS = (1e-6, 1e9)  # weights must fit a float32


class StoredShard(NamedTuple):
    digest: str
    sources: np.ndarray
    n_observations: int


class ShardPlan:
    """Which sources go into which shard: they are in sky order, so that neighbours share knots."""

    def __init__(self, sources: np.ndarray, sources_per_shard: int) -> None:
        cell = sky_cell(sources, len(sources) // _SOURCES_PER_SKY_CELL)
        self.sources = sources[np.lexsort((sources["source_id"], cell))]
        self._by_id = np.argsort(self.sources["source_id"])
        self._sorted_ids = self.sources["source_id"][self._by_id]
        # An even number keeps two workers equally busy.
        self.n_shards = 2 * max(-(-len(sources) // (2 * sources_per_shard)), 1)
        self.first_source = np.linspace(0, len(sources), self.n_shards + 1).astype(np.int64)
        numbers = np.arange(self.n_shards, dtype=np.min_scalar_type(self.n_shards))
        self.shard_of_source = np.repeat(numbers, np.diff(self.first_source))

    def sources_in(self, shard: int) -> np.ndarray:
        return self.sources[self.first_source[shard] : self.first_source[shard + 1]]

    def rows_of(self, table: Columns, delivery: Delivery) -> np.ndarray:
        """Return the place among `sources` of each row's source."""
        source_id = table.integers("source_id")
        # A source's rows mostly lie together, so each run of them is looked up once.
        is_new = run_starts(source_id)
        run, wanted = np.cumsum(is_new) - 1, source_id[is_new]
        place = np.searchsorted(self._sorted_ids, wanted)
        is_listed = np.searchsorted(self._sorted_ids, wanted, side="right") > place
        table.require("source_id", is_listed[run], f"is not in {delivery.tables['sources'].name}")
        return self._by_id[place][run]


def shards_of(
    delivery: Delivery,
    mission: Mission,
    sources_per_shard: int,
    scratch: Path,
    on_progress: Callable[[int, int, str], None],
    threads: int = 1,
    keep: Callable[[Shard], Any] = lambda shard: shard,
) -> Iterator[Any]:
    """Yield `keep` of each shard, with its observations sorted by source and time."""
    plan = ShardPlan(delivery.sources(), sources_per_shard)
    n_shards = plan.n_shards
    files, writing = delivery.observation_files, threading.Lock()

    def spool_file(file: int) -> None:
        for batch in read_batches(files[file], COLUMNS):
            records = _checked(batch, delivery, mission, plan)
            records["file"] = file
            shard = plan.shard_of_source[records["source"]]
            order = np.argsort(shard, kind="stable")
            records, offsets = records.take(order), offsets_of(shard[order], n_shards)
            with writing:
                for number in np.flatnonzero(np.diff(offsets)):
                    with (Path(folder) / str(number)).open("ab") as spool:
                        spool.write(records[offsets[number] : offsets[number + 1]].data)

    def sort_shard(number: int) -> Any:
        spool, sources = Path(folder) / str(number), plan.sources_in(number)
        records = np.fromfile(spool, dtype=_SPOOLED) if spool.exists() else np.empty(0, _SPOOLED)
        spool.unlink(missing_ok=True)
        records["source"] -= plan.first_source[number]
        records = _by_source_and_time(records, len(sources))
        observations = Observations(*(records[name].copy() for name in Observations._fields))
        if _may_repeat(observations, mission):
            _refuse_repeats(records, sources["source_id"], delivery, mission)
        return keep(Shard(sources, observations))

    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="sorting-", dir=scratch) as folder, Threads(threads) as pool:
        for done, _ in enumerate(pool.fetch(spool_file, range(len(files)))):
            on_progress(done + 1, len(files) + n_shards + 1, f"checked {files[done].name}")
        for done, kept in enumerate(pool.fetch(sort_shard, range(n_shards))):
            on_progress(len(files) + done + 1, len(files) + n_shards + 1, "sorting by source")
            yield kept


def _by_source_and_time(records: np.ndarray, n_sources: int) -> np.ndarray:
    # Most files have each source in order of time, and small integers sort in linear time.
    records = records.take(np.argsort(records["source"].astype(np.min_scalar_type(n_sources)), kind="stable"))
    if np.all(run_starts(records["source"])[1:] | (np.diff(records["time_ns"]) > 0)):
        return records
    return records.take(np.lexsort((records["time_ns"], records["source"])))


def _may_repeat(observations: Observations, mission: Mission) -> bool:
    """Clear the usual case quickly: times rise, each transit is one run of rows, and its strips rise."""
    starts, strip = (
        run_starts(observations.source, observations.transit_id),
        mission.focal_plane.lines["ccd_strip"][observations.line],
    )
    source, transit_id = observations.source[starts], observations.transit_id[starts]
    order = np.lexsort((transit_id, source))
    return not (
        run_starts(observations.source, observations.time_ns).all()
        and np.all(starts[1:] | (np.diff(strip) > 0))
        and run_starts(source[order], transit_id[order]).all()
    )


def _checked(table: Columns, delivery: Delivery, mission: Mission, plan: ShardPlan) -> np.ndarray:
    records = np.empty(len(table), dtype=_SPOOLED)
    records["row"] = table.first_row + 1 + np.arange(len(table))
    records["source"] = plan.rows_of(table, delivery)
    records["transit_id"] = table.integers("transit_id")
    records["time_ns"] = _checked_times(table, delivery, mission)
    records["line"] = _checked_lines(table, delivery, mission)
    records["window_class"] = within(table, "window_class", 0, WINDOW_CLASSES - 1)
    records["mu"] = table.floats("mu")
    on_ccd = np.abs(mission.calibration.mu_fraction(records["mu"]) - 0.5) <= 0.5 + _MU_MARGIN
    table.require("mu", on_ccd, "is outside instrument.mu_range")
    low, high = _ERROR_RANGE_MAS
    for name in ("error_al", "error_ac"):
        error_mas = positive(table, name, "mas", nullable=name == "error_ac")
        table.require(name, ~((error_mas < low) | (error_mas > high)), f"must be from {low:g} to {high:g} mas")
        records[f"{name}_mas"] = error_mas
    return records


def _checked_times(table: Columns, delivery: Delivery, mission: Mission) -> np.ndarray:
    time_ns, timeline = table.integers("obs_time_tcb", "ns"), mission.manifest.timeline
    spans = {
        f"the attitude in {delivery.tables['attitude'].name}": mission.start_attitude.spans_ns,
        f"the orbit in {delivery.tables['orbit'].name}": mission.orbit.spans_ns,
    }
    for axis in get_args(TimeAxis):
        spans[f"timeline.{axis}"] = np.array(getattr(timeline, axis))[None, [0, -1]]
    never_used = timeline.is_in_gap(time_ns)
    for what, spans_ns in spans.items():
        table.require(
            "obs_time_tcb", never_used | intervals.contains(spans_ns, time_ns), f"is outside the span of {what}"
        )
    return time_ns


def _checked_lines(table: Columns, delivery: Delivery, mission: Mission) -> np.ndarray:
    indices, plane = line_indices(table), mission.focal_plane
    absent = f"is not in {delivery.tables['focal_plane'].name}"
    line = plane.line_of(*indices)
    if (line < 0).any():
        for name, values in zip(LINE_KEY, indices, strict=True):
            table.require(name, np.isin(values, plane.lines[name]), absent)
        table.require("ccd_strip", line >= 0, f"{absent} with this `fov`, `ccd_row` and `gate`")
    return line


def _refuse_repeats(records: np.ndarray, source_ids: np.ndarray, delivery: Delivery, mission: Mission) -> None:
    """A source is seen once at any instant, and once per transit in each strip."""
    strip = mission.focal_plane.lines["ccd_strip"][records["line"]]
    source = records["source"]
    for columns, keys in (
        ("`source_id`, `transit_id` and `ccd_strip`", (strip, records["transit_id"], source)),
        ("`source_id` and `obs_time_tcb`", (records["time_ns"], source)),
    ):
        order = np.lexsort(keys)
        is_new = run_starts(*(key[order] for key in keys))
        if not is_new.all():
            place = int(np.argmin(is_new))
            first, second = np.sort(records[order[place - 1 : place + 1]], order=["file", "row"])
            files = delivery.observation_files
            raise InputError(
                f"{files[second['file']]}, columns {columns}: row {second['row']} is a repeated observation of "
                f"source {source_ids[first['source']]} (transit {first['transit_id']}, `obs_time_tcb` "
                f"{first['time_ns']}), first given in row {first['row']} of {files[first['file']].name}."
            )
