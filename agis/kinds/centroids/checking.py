"""Checking a delivery's CCD observations: each row on its own, and each source's for repeats."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np

from agis.constants import WINDOW_CLASSES
from agis.delivery.folder import positive
from agis.errors import InputError
from agis.formats.columns import Columns
from agis.formats.reading import read_batches
from agis.instrument.focal_plane import LINE_KEY
from agis.instrument.observations import Observations, Shard
from agis.kinds.centroids.delivery import CentroidDelivery, line_indices, within
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import intervals
from agis.numerics.groups import run_starts
from agis.settings.effects import TimeAxis

COLUMNS = ("source_id", "transit_id", "obs_time_tcb", *LINE_KEY, "window_class", "mu", "error_al", "error_ac")
_MU_MARGIN = 0.1  # of the CCD's width: a rough or noisy `mu` may fall just off the edge
_ERROR_RANGE_MAS = (1e-6, 1e9)  # weights must fit a float32


def checked(table: Columns, source: np.ndarray, delivery: CentroidDelivery, mission: CentroidMission) -> Observations:
    """Return a table's rows as observations of the given sources, in the table's own order."""
    transit_id, time_ns = table.integers("transit_id"), table.integers("obs_time_tcb", "ns")
    for is_inside, problem in time_checks(time_ns, delivery, mission):
        table.require("obs_time_tcb", is_inside, problem)
    line = _checked_lines(table, delivery, mission)
    window_class = within(table, "window_class", 0, WINDOW_CLASSES - 1).astype(np.int8)
    mu = table.floats("mu")
    on_ccd = np.abs(mission.calibration.mu_fraction(mu) - 0.5) <= 0.5 + _MU_MARGIN
    table.require("mu", on_ccd, "is outside instrument.mu_range")

    (low, high), errors_mas = _ERROR_RANGE_MAS, []
    for name in ("error_al", "error_ac"):
        error_mas = positive(table, name, "mas", nullable=name == "error_ac")
        table.require(name, ~((error_mas < low) | (error_mas > high)), f"must be from {low:g} to {high:g} mas")
        errors_mas.append(error_mas.astype(np.float32))
    return Observations(source, transit_id, time_ns, line, window_class, mu, *errors_mas)


def time_checks(
    time_ns: np.ndarray, delivery: CentroidDelivery, mission: CentroidMission
) -> Iterator[tuple[np.ndarray, str]]:
    """Yield which times the attitude, the orbit or an axis of time covers, with what to say of the others."""
    timeline = mission.manifest.timeline
    spans = {
        f"the attitude in {delivery.tables['attitude'].name}": mission.start_attitude.spans_ns,
        f"the orbit in {delivery.tables['orbit'].name}": mission.orbit.spans_ns,
    }
    for axis in get_args(TimeAxis):
        spans[f"timeline.{axis}"] = np.array(getattr(timeline, axis))[None, [0, -1]]
    # The extremes clear a span without holes, which spares a search for every time.
    first_ns, last_ns = time_ns.min(initial=2**62), time_ns.max(initial=-(2**62))
    in_doubt = (each for each in spans.values() if len(each) != 1 or first_ns < each[0, 0] or last_ns > each[0, 1])
    if not all(intervals.contains(spans_ns, time_ns).all() for spans_ns in in_doubt):
        never_used = timeline.is_in_gap(time_ns)
        for what, spans_ns in spans.items():
            yield never_used | intervals.contains(spans_ns, time_ns), f"is outside the span of {what}"


def _checked_lines(table: Columns, delivery: CentroidDelivery, mission: CentroidMission) -> np.ndarray:
    indices, plane = line_indices(table), mission.focal_plane
    absent = f"is not in {delivery.tables['focal_plane'].name}"
    line = plane.line_of(*indices)
    if (line < 0).any():
        for name, values in zip(LINE_KEY, indices, strict=True):
            table.require(name, np.isin(values, plane.lines[name]), absent)
        table.require("ccd_strip", line >= 0, f"{absent} with this `fov`, `ccd_row` and `gate`")
    return line


class Repeat(NamedTuple):
    """An observation that a delivery has twice, by the columns in which the two agree."""

    source_id: int
    values: dict[str, int]

    def refusal(self, delivery: CentroidDelivery) -> InputError:
        """Search the files for both rows, as the store does not say where an observation came from."""
        (first, first_row, told), (second, second_row, _) = islice(self._rows(delivery), 2)
        *names, last = (f"`{name}`" for name in ("source_id", *self.values))
        return InputError(
            f"{second}, columns {', '.join(names)} and {last}: row {second_row} is a repeated observation of "
            f"source {self.source_id} ({told}), first given in row {first_row} of {first.name}."
        )

    def _rows(self, delivery: CentroidDelivery) -> Iterator[tuple[Path, int, str]]:
        wanted = {"source_id": self.source_id} | self.values
        for path in delivery.observation_files:
            for table in read_batches(path, ("source_id", "transit_id", "obs_time_tcb", "ccd_strip")):
                for row in np.flatnonzero(np.all([table.integers(name) == wanted[name] for name in wanted], axis=0)):
                    transit_id, time_ns = (table.integers(name)[row] for name in ("transit_id", "obs_time_tcb"))
                    yield path, table.first_row + int(row) + 1, f"transit {transit_id}, `obs_time_tcb` {time_ns}"


def repeat_in(shard: Shard, mission: CentroidMission) -> Repeat | None:
    """A source is seen once at any instant, and once per transit in each strip."""
    observations = shard.observations
    strip = mission.focal_plane.lines["ccd_strip"].take(observations.line)
    if not _may_repeat(observations, strip):
        return None
    for keys in ({"transit_id": observations.transit_id, "ccd_strip": strip}, {"obs_time_tcb": observations.time_ns}):
        order = np.lexsort((*keys.values(), observations.source))
        for row in order[~run_starts(*(key[order] for key in (*keys.values(), observations.source)))][:1]:
            source_id = int(shard.sources["source_id"][observations.source[row]])
            return Repeat(source_id, {name: int(key[row]) for name, key in keys.items()})
    return None


def _may_repeat(observations: Observations, strip: np.ndarray) -> bool:
    """Clear the usual case quickly: times rise, each transit is one run of rows, and its strips rise."""
    starts = run_starts(observations.source, observations.transit_id)
    source, transit_id = observations.source.compress(starts), observations.transit_id.compress(starts)
    is_rising = np.all((source[1:] > source[:-1]) | (transit_id[1:] > transit_id[:-1]))
    order = slice(None) if is_rising else np.lexsort((transit_id, source))
    return not (
        run_starts(observations.source, observations.time_ns).all()
        and np.all(starts[1:] | (np.diff(strip) > 0))
        and run_starts(source[order], transit_id[order]).all()
    )
