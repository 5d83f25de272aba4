"""Checking a delivery's observations and sorting them by source, without holding them all in memory."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, get_args

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.delivery.folder import Delivery, line_indices, positive, within
from agis.delivery.shard_plan import ShardPlan
from agis.delivery.sorting import Sorting, Spool
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import read_batches
from agis.instrument.focal_plane import LINE_KEY
from agis.instrument.mission import Mission
from agis.instrument.observations import OBSERVATION, Observations, Shard
from agis.numerics import intervals
from agis.numerics.groups import run_starts
from agis.settings.effects import TimeAxis

COLUMNS = ("source_id", "transit_id", "obs_time_tcb", *LINE_KEY, "window_class", "mu", "error_al", "error_ac")
# Where it came from rides along, so that a repeat found after sorting can still be named.
_SPOOLED = np.dtype([*OBSERVATION.descr, ("file", np.int32), ("row", np.int64)])
_MU_MARGIN = 0.1  # of the CCD's width: a rough or noisy `mu` may fall just off the edge
_ERROR_RANGE_MAS = (1e-6, 1e9)  # weights must fit a float32


def shards_of(sorting: Sorting, mission: Mission, keep: Callable[[Shard, Mission], Any]) -> Iterator[Any]:
    """Yield `keep` of each shard, with its observations sorted by source and time. It runs on the workers."""
    spools, _ = sorting.spool(_spool_file, mission)
    return sorting.shards(spools, _sort_shard, mission, keep)


def _spool_file(file: int, spool: Spool, delivery: Delivery, plan: ShardPlan, mission: Mission) -> None:
    for batch in read_batches(delivery.observation_files[file], COLUMNS):
        shard, place = plan.locate(batch, delivery)
        records = _checked(batch, delivery, mission)
        records["source"], records["file"] = place, file
        spool.deal(records, shard, lambda out, own: out.write(own.data))


def _sort_shard(
    item: tuple[int, list[Path]],
    delivery: Delivery,
    plan: ShardPlan,
    mission: Mission,
    keep: Callable[[Shard, Mission], Any],
) -> Any:
    sources, spooled = plan.sources_in(item[0]), np.frombuffer(b"".join(map(Path.read_bytes, item[1])), _SPOOLED)
    records = _by_source_and_time(spooled, len(sources))
    observations = Observations(*(records[name].copy() for name in Observations._fields))
    if _may_repeat(observations, mission):
        _refuse_repeats(records, sources["source_id"], delivery, mission)
    return keep(Shard(sources, observations), mission)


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


def _checked(table: Columns, delivery: Delivery, mission: Mission) -> np.ndarray:
    records = np.empty(len(table), dtype=_SPOOLED)
    records["row"] = table.first_row + 1 + np.arange(len(table))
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
