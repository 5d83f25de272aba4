"""The stored form of CCD centroids: a row for each transit, with an array of its CCDs.

The arrays of all rows lie end to end, as the solver's columns do. A CCD's time is kept as its lag behind even steps
from the transit's first CCD, which needs half the bytes. No value of the delivery is rounded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from agis.delivery.spool import PLACE, taken
from agis.formats.records import in_one_piece
from agis.instrument.focal_plane import FocalPlane
from agis.instrument.observations import Observations
from agis.numerics.groups import rows_of, run_starts, spans
from agis.numerics.kernel import kernel, read_only

# A CCD's `marks` hold its window class, whether it has the next value in its transit's `error_ac_mas`, and its slot.
_CLASS_BITS, _MEASURES_ACROSS, _SLOT_SHIFT = 3, 4, 3


class _Times(NamedTuple):
    """Transit t has the CCDs from offsets[t] up to offsets[t + 1]."""

    offsets: np.ndarray
    first_ns: np.ndarray
    step_ns: np.ndarray  # from one slot to the next
    marks: np.ndarray


def transit_table(observations: Observations, plane: FocalPlane) -> pa.Table:
    """Make a row of each run of one source's transit. The lags take 32 bits if they fit."""
    source, transit_id, time_ns = observations[:3]
    offsets = np.r_[np.flatnonzero(run_starts(source, transit_id)), len(source)].astype(np.int32)
    first, last = offsets[:-1], offsets[1:] - 1
    line, across = observations.line, observations.across_rows
    slot = plane.slot_of_line.astype(np.int8).take(line)
    marks = observations.window_class | (slot << _SLOT_SHIFT)
    marks[across] |= _MEASURES_ACROSS
    times = _Times(
        offsets, time_ns[first], (time_ns[last] - time_ns[first]) // np.maximum(slot[last] - slot[first], 1), marks
    )
    lag_ns = _with_steps(time_ns, times, -1)
    if np.array_equal(short_ns := lag_ns.astype(np.int32), lag_ns):
        lag_ns = short_ns
    of_a_ccd = {
        "lag_ns": lag_ns,
        "line": line.astype(np.int16 if len(plane.lines) < 2**15 else np.int32),
        "marks": marks,
        "mu": observations.mu,
        "error_al_mas": observations.error_al_mas,
    }
    arrays = {
        "ccds": pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays(list(of_a_ccd.values()), list(of_a_ccd))),
        "error_ac_mas": pa.ListArray.from_arrays(
            np.searchsorted(across, offsets).astype(np.int32), observations.error_ac_mas[across]
        ),
    }
    columns = {
        PLACE: source[first],
        "transit_id": transit_id[first],
        "first_ns": times.first_ns,
        "step_ns": times.step_ns,
    }
    return pa.table(columns | arrays)


def observations_in(layers: Sequence[pa.Table], places: np.ndarray | None = None) -> Observations:
    """Return a shard's observations by source and time: all, or those of the sources at these rising places."""
    first, *others = (_of_layer(each, places) for each in layers)
    return by_source_and_time(Observations(*map(np.concatenate, zip(first, *others, strict=True)))) if others else first


def by_source_and_time(observations: Observations) -> Observations:
    """Sort observations by source and time, unless they are."""
    source, time_ns = observations.source, observations.time_ns
    if np.any(source[1:] < source[:-1]):
        observations = observations.take(np.argsort(source, kind="stable"))
        source, time_ns = observations.source, observations.time_ns
    if np.any((time_ns[1:] < time_ns[:-1]) & (source[1:] == source[:-1])):
        observations = observations.take(np.lexsort((time_ns, source)))
    return observations


def _of_layer(table: pa.Table, places: np.ndarray | None) -> Observations:
    if "ccds" not in table.column_names:  # from a release that stored a row for each observation
        observations = Observations(*(table[name].to_numpy() for name in Observations._fields))
        return observations if places is None else observations.of_sources(places)

    source = table[PLACE].to_numpy()
    if places is not None:
        rows, source = spans(source, places)
        table = taken(table, rows)
    ccds, measured = in_one_piece(table["ccds"]), in_one_piece(table["error_ac_mas"])
    offsets = ccds.offsets.to_numpy() - ccds.offsets[0].as_py()
    lag_ns, line, marks, mu, error_al_mas = (each.to_numpy() for each in ccds.flatten().flatten())
    times = _Times(offsets, table["first_ns"].to_numpy(), table["step_ns"].to_numpy(), marks)
    error_ac_mas, counts = np.full(len(mu), np.nan, np.float32), np.diff(offsets)
    error_ac_mas[(marks & _MEASURES_ACROSS).astype(bool)] = measured.flatten().to_numpy()
    return Observations(
        source.repeat(counts),
        table["transit_id"].to_numpy().repeat(counts),
        _with_steps(lag_ns, times, 1),
        line.astype(np.int32),
        marks & _CLASS_BITS,
        mu,
        error_al_mas,
        error_ac_mas,
    )


def _with_steps(values_ns: np.ndarray, times: _Times, sign: int) -> np.ndarray:
    """Add, or with a sign of −1 subtract, the time that even steps give each CCD."""
    values_ns = values_ns.astype(np.int64)
    _add_steps(_Times(*map(read_only, times)), sign, values_ns)
    return values_ns


@kernel
def _add_steps(times: _Times, sign: int, values_ns: np.ndarray) -> None:
    for transit in range(len(times.first_ns)):
        for i in rows_of(times.offsets, transit):
            n_steps = (times.marks[i] >> _SLOT_SHIFT) - (times.marks[times.offsets[transit]] >> _SLOT_SHIFT)
            values_ns[i] += sign * (times.first_ns[transit] + n_steps * times.step_ns[transit])
