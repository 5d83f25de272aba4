"""Sources and their CCD observations, as the solver holds them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from agis.numerics.groups import spans
from agis.numerics.runs import Runs

# NaN marks what is unknown, except that an unknown radial velocity is zero.
SOURCE = np.dtype(
    [("source_id", np.int64)]
    + [(name, np.float64) for name in ("ra", "dec", "parallax", "pmra", "pmdec", "radial_velocity")]
    + [(name, np.float64) for name in ("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag", "nu_eff")]
)

OBSERVATION = np.dtype(
    [
        ("source", np.int32),  # the row of the source among those of its shard
        ("transit_id", np.int64),
        ("time_ns", np.int64),
        ("line", np.int32),  # the row of the observation line in the focal plane
        ("window_class", np.int8),
        ("mu", np.float64),
        ("error_al_mas", np.float32),
        ("error_ac_mas", np.float32),  # NaN where `mu` is no measurement
    ]
)


class Observations(NamedTuple):
    """The columns of OBSERVATION, sorted by source and then by time."""

    source: np.ndarray
    transit_id: np.ndarray
    time_ns: np.ndarray
    line: np.ndarray
    window_class: np.ndarray
    mu: np.ndarray
    error_al_mas: np.ndarray
    error_ac_mas: np.ndarray

    @classmethod
    def at(cls, source: np.ndarray, time_ns: np.ndarray, line: np.ndarray) -> "Observations":
        """Return observations of which only the source, the time and the line matter."""
        blank = cls(*(np.zeros(len(source), OBSERVATION[name]) for name in cls._fields))
        blank.source[:], blank.time_ns[:], blank.line[:], blank.error_ac_mas[:] = source, time_ns, line, np.nan
        return blank

    @property
    def across_rows(self) -> np.ndarray:
        """The observations that have an across-scan measurement."""
        return np.flatnonzero(~np.isnan(self.error_ac_mas))

    def of_sources(self, places: np.ndarray) -> "Observations":
        """Return those of the sources at these rising places, numbered anew. No other row is read."""
        rows, source = spans(self.source, places)
        return Observations(source, *(column.take(rows) for column in self[1:]))

    def take(self, rows: np.ndarray) -> "Observations":
        rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else rows
        return Observations(*(column.take(rows) for column in self))


class Shard(NamedTuple):
    """Some SOURCE records and all their observations: the unit of parallel work."""

    sources: np.ndarray
    observations: Observations
    columns: Mapping[str, np.ndarray] = {}  # what else the delivery says of each observation

    @classmethod
    def joined(cls, shards: Sequence["Shard"]) -> "Shard":
        if len(shards) == 1:
            return shards[0]
        firsts = np.cumsum([0, *(len(each.sources) for each in shards)], dtype=np.int32)
        parts = [own._replace(source=own.source + first) for (_, own, _), first in zip(shards, firsts, strict=False)]
        columns = {name: np.concatenate([each.columns[name] for each in shards]) for name in shards[0].columns}
        observations = Observations(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(np.concatenate([each.sources for each in shards]), observations, columns)

    def with_sources(self, keep: np.ndarray, keep_observation: np.ndarray | None = None) -> "Shard":
        """Return the sources marked True, with those of their observations that are."""
        if keep.all() and keep_observation is None:
            return self
        is_kept = keep.take(self.observations.source)
        _, observations, columns = self.with_observations(
            is_kept if keep_observation is None else is_kept & keep_observation
        )
        new_row = np.cumsum(keep, dtype=np.int32) - 1
        return Shard(self.sources[keep], observations._replace(source=new_row.take(observations.source)), columns)

    def with_observations(self, keep: np.ndarray) -> "Shard":
        if keep.all():
            return self
        kept = Runs.marked(keep).taken_from
        columns = {name: kept(values) for name, values in self.columns.items()}
        return Shard(self.sources, Observations(*map(kept, self.observations)), columns)

    def on_lines(self, used_lines: np.ndarray) -> "Shard":
        return self if used_lines.all() else self.with_observations(used_lines[self.observations.line])
