"""Epoch astrometry as the fit holds it: the usable CCD observations of some sources, in order of time."""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from agis.numerics.groups import offsets_of, run_starts, take_groups
from agis.numerics.kernel import inlined, kernel, unsigned
from agis.numerics.lanes import WIDTH, prefetch

DR4_REFERENCE_EPOCH = 2017.5
EARLIEST_YEARS, LATEST_YEARS = -7.0, 9.0  # from that epoch; Gaia observed until 2025
_CCDS_AHEAD = 128


class Ccds(NamedTuple):
    """Columns of CCD observations. None is NaN, but a value may be absurd or infinite: the fit says so."""

    years: np.ndarray  # from DR4's reference epoch
    scan_angle_deg: np.ndarray
    parallax_factor: np.ndarray
    colour_factor: np.ndarray
    position_mas: np.ndarray
    error_mas: np.ndarray

    @classmethod
    def of_records(cls, records: np.ndarray) -> "Ccds":
        return cls(*(records[name].copy() for name in cls._fields))

    def records(self) -> np.ndarray:
        return np.column_stack(self).view(CCD).ravel()

    def rows(self, which: np.ndarray | slice) -> "Ccds":
        return Ccds(*(column[which] for column in self))


CCD = np.dtype([(name, np.float64) for name in Ccds._fields])


@inlined
def fetch_ccds_ahead(ccds: Ccds, at: int) -> None:
    for column in ccds:
        prefetch(column, at + _CCDS_AHEAD)
        prefetch(column, at + _CCDS_AHEAD + WIDTH // 2)


class Fact(IntEnum):
    """What a source's rows say of it. Each is kept as its lowest and highest value, which should be the same.

    The numbers are places in stored shards. A fit never reads NU_EFF, whose place once held something else.
    """

    RA0 = 0
    DEC0 = 1
    AGIS_EXCESS_NOISE = 2
    G_MAG = 3
    RADIAL_VELOCITY = 4
    NU_EFF = 5
    FILE = 6
    IS_NAMELESS = 7  # 1 if its table has no `source_id`


# By their names in a list of sources.
LISTED_AS = {"ra": Fact.RA0, "dec": Fact.DEC0, "phot_g_mean_mag": Fact.G_MAG, "radial_velocity": Fact.RADIAL_VELOCITY}
# The most that these can be in size, in degrees, magnitudes and km/s.
LARGEST = {Fact.RA0: 360, Fact.DEC0: 90, Fact.G_MAG: 40, Fact.RADIAL_VELOCITY: 10_000}
FACTS = np.dtype([("source_id", np.int64), *((end, np.float64, max(Fact) + 1) for end in ("low", "high"))])
# Both in one record, for a source that comes in pieces. Each piece has one more, with NaN for the observation.
PIECE = np.dtype([*FACTS.descr, ("ccd", CCD)])


def facts_of_rows(
    source_id: np.ndarray, order: np.ndarray, columns: Mapping[Fact, np.ndarray], file: int, is_nameless: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's FACTS record, and where its rows begin in `order`, which sorts them by `source_id`."""
    (starts,) = np.nonzero(run_starts(source_id[order]))
    facts = np.empty(len(starts), FACTS)
    facts["source_id"] = source_id[order[starts]]
    for end, extreme in (("low", np.fmin), ("high", np.fmax)):
        facts[end] = np.nan
        facts[end][:, Fact.FILE], facts[end][:, Fact.IS_NAMELESS] = file, is_nameless
        for fact, values in columns.items():
            facts[end][:, fact] = extreme.reduceat(values.take(order), starts)
    return facts, starts


def combined_facts(rows: np.ndarray) -> np.ndarray:
    """Combine FACTS records that are sorted by source. NaN is a value that is not known."""
    (starts,) = np.nonzero(run_starts(rows["source_id"]))
    facts = np.empty(len(starts), FACTS)
    facts["source_id"] = rows["source_id"][starts]
    if len(starts):
        facts["low"], facts["high"] = np.fmin.reduceat(rows["low"], starts), np.fmax.reduceat(rows["high"], starts)
    return facts


class Epochs(NamedTuple):
    """Source i, in order of `source_id`, has facts[i] and the observations from offsets[i] up to offsets[i + 1]."""

    facts: np.ndarray
    offsets: np.ndarray
    ccds: Ccds

    @classmethod
    def of_pieces(cls, pieces: np.ndarray) -> "Epochs":
        """Put sources together from PIECE records that are sorted by `source_id`."""
        is_facts, source = np.isnan(pieces["ccd"]["years"]), np.cumsum(run_starts(pieces["source_id"])) - 1
        facts, ccds, source = combined_facts(pieces[is_facts]), pieces["ccd"][~is_facts], source[~is_facts]
        return cls(
            facts, offsets_of(source, len(facts)), Ccds.of_records(ccds.take(np.lexsort((ccds["years"], source))))
        )

    def pieces(self) -> np.ndarray:
        """Return PIECE records, which can be sorted on disk with those of other batches."""
        owner = np.repeat(self.facts, np.diff(self.offsets) + 1)
        pieces, is_observation = np.empty(len(owner), PIECE), ~run_starts(owner["source_id"])
        for name in FACTS.names or ():
            pieces[name] = owner[name]
        pieces["ccd"] = np.nan
        pieces["ccd"][is_observation] = self.ccds.records()
        return pieces

    def packed(self) -> dict[str, np.ndarray]:
        """Return one column for the store: the number of sources, the offsets, the facts and the CCD records."""
        parts = np.array([len(self.facts)]), self.offsets, self.facts, self.ccds.records()
        return {"words": np.concatenate([np.ascontiguousarray(part).view(np.int64) for part in parts])}

    @classmethod
    def unpacked(cls, columns: Mapping[str, np.ndarray]) -> "Epochs":
        words = np.array(columns["words"])
        _, offsets, facts, ccds = np.split(words, np.cumsum([1, words[0] + 1, words[0] * FACTS.itemsize // 8]))
        return cls(facts.view(FACTS), offsets, Ccds.of_records(ccds.view(CCD)))

    def origins(self) -> np.ndarray:
        """Return the five parameters from which each source's centroids count: `ra0` and `dec0`, and three zeros."""
        return np.c_[self.facts["low"][:, [Fact.RA0, Fact.DEC0]], np.zeros((len(self.facts), 3))]

    def take(self, keep: np.ndarray) -> "Epochs":
        if keep.all():
            return self
        offsets, rows = take_groups(self.offsets, keep)
        return Epochs(self.facts[keep], offsets, self.ccds.rows(np.flatnonzero(rows)))

    def settle_order(self) -> int:
        """Finish sorting observations that are nearly in order. Returns a source with a repeated one, or −1."""
        return _settle(self.offsets, self.ccds)


# Another format may have kept fewer digits of a repeated observation's error and angle.
_ROUNDING = 1e-6


@inlined
def _comparison(ccds: Ccds, i: int) -> int:
    """Return 1 if observation i belongs after the one before it, −1 if ahead of it, and 0 if it repeats it."""
    keys = (ccds.years, 0.0), (ccds.position_mas, 0.0), (ccds.error_mas, _ROUNDING), (ccds.scan_angle_deg, _ROUNDING)
    for column, tolerance in keys:
        own, before = column[i], column[i - 1]
        if not (own == before or math.fabs(own - before) < tolerance * math.fabs(own)):
            return 1 if own > before else -1
    return 0


@inlined
def _is_rising(years: np.ndarray) -> bool:
    falls = 0
    for i in range(len(years) - 1):
        falls += years[unsigned(i + 1)] <= years[unsigned(i)]
    return falls == 0


@kernel
def _settle(offsets: np.ndarray, ccds: Ccds) -> int:
    """Sort by time and then by the rest, so that no bit of a result depends on the order of the input."""
    for source in range(len(offsets) - 1):
        if _is_rising(ccds.years[offsets[source] : offsets[source + 1]]):
            continue
        for last in range(offsets[source] + 1, offsets[source + 1]):
            for i in range(last, offsets[source], -1):
                comparison = _comparison(ccds, i)
                if comparison == 0:
                    return source
                if comparison > 0:
                    break
                for column in ccds:
                    column[i], column[i - 1] = column[i - 1], column[i]
    return -1
