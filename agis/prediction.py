"""`agis predict`: from a list of positions to tables of transits and of forecast errors."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from agis.constants import NS_PER_DAY, TIME_ORIGIN_JD, epoch_ns
from agis.errors import InputError
from agis.formats import gaia_source
from agis.formats.columns import Columns
from agis.formats.delivery import sky_positions
from agis.formats.flight_files import read_gaps
from agis.formats.mission_tables import orbit_track
from agis.formats.reading import FilePath, read_any
from agis.formats.writing import table_of, to_astropy
from agis.instrument.releases import Release, release_named
from agis.instrument.scanning_law import LAW_END_NS
from agis.simulation import satellite
from agis.simulation.forecast import Forecaster
from agis.solver.workers import side_by_side, worker_count

if TYPE_CHECKING:
    from astropy.table import Table

_COLUMNS = ("source_id", "ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch", "phot_g_mean_mag")
_UNITS = gaia_source.UNITS | {"obs_time_tcb": "ns", "gate_delay": "s", "zeta": "deg", "scan_pos_angle": "deg"}
_USUAL_G_MAG = 15.0
_SOURCES_AT_A_TIME = 5000


class Prediction(NamedTuple):
    transits: "Table"
    sources: "Table"


def predict(
    positions: "Table | FilePath",
    *,
    release: str = "dr2",
    start: str | float | None = None,
    end: str | float | None = None,
    orbit: FilePath | None = None,
    gaps: FilePath | None = None,
) -> Prediction:
    """Return Gaia's transits over the `ra` and `dec` (deg) of a table, and the errors that they would give.

    `release` picks the span, the gaps and the reference epoch. `start` and `end` are dates or Julian years that
    change the span. `orbit` and `gaps` are files.
    """
    return Prediction(*map(to_astropy, predicted_tables(positions, start, end, orbit, gaps, release)))


def predicted_tables(
    positions: "Table | FilePath",
    start: str | float | None,
    end: str | float | None,
    orbit: FilePath | None,
    gaps: FilePath | None,
    release: str = "dr2",
) -> tuple[pa.Table, pa.Table]:
    flown = release_named(release)
    start_ns, end_ns = _span_ns(flown, start, end)
    table = read_any(positions, _COLUMNS)
    manifest = satellite.flown_manifest(flown, read_gaps(Path(gaps)).tolist() if gaps else ())
    track = orbit_track(satellite.orbit(start_ns, end_ns, Path(orbit) if orbit else None))
    forecaster = Forecaster(start_ns, end_ns, track, manifest)
    labels, astrometry, epoch, g_mag = _sources_of(table, manifest.reference_epoch)

    batches = np.array_split(np.arange(len(table)), -(-len(table) // _SOURCES_AT_A_TIME))
    forecasts = side_by_side(
        lambda rows: forecaster.of(astrometry[rows], epoch, g_mag[rows]), batches, worker_count(None)
    )
    source = np.concatenate([rows[each.transits.pop("source")] for rows, each in zip(batches, forecasts, strict=True)])
    transits, errors = (
        {name: np.concatenate([each[name] for each in part]) for name in part[0]}
        for part in zip(*forecasts, strict=True)
    )
    transits["gate_delay"] = satellite.gate_delay_s(g_mag)[source]
    transit_labels = {name: values[source] for name, values in labels.items()}
    return table_of(transit_labels | transits, _UNITS), table_of(labels | {"phot_g_mean_mag": g_mag} | errors, _UNITS)


def _sources_of(table: Columns, usual_epoch: float) -> tuple[dict[str, np.ndarray], np.ndarray, float, np.ndarray]:
    """Return the columns that name each source, its five parameters, their epoch, and its magnitude."""

    def optional(name: str, usual: float) -> np.ndarray:
        values = (
            table.floats(name, gaia_source.UNITS[name], nullable=True)
            if table.has(name)
            else np.full(len(table), np.nan)
        )
        return np.nan_to_num(values, nan=usual)

    place = sky_positions(table, table.floats)
    if not len(table):
        raise InputError(f"{table.origin}: the table has no rows.")
    epoch, g_mag = optional("ref_epoch", usual_epoch), optional("phot_g_mean_mag", _USUAL_G_MAG)
    if table.has("ref_epoch"):
        table.require(
            "ref_epoch", (epoch == epoch[0]) & (np.abs(epoch - 2000) < 100), "is not the one Julian year of all rows"
        )
    if table.has("phot_g_mean_mag"):
        table.require("phot_g_mean_mag", np.abs(g_mag) < 40, "is not a magnitude; leave an unknown one empty")
    astrometry = np.c_[place["ra"], place["dec"], *(optional(name, 0.0) for name in ("parallax", "pmra", "pmdec"))]
    named = {"source_id": table.integers("source_id")} if table.has("source_id") else {}
    return named | place, astrometry, float(epoch[0]), g_mag


def _span_ns(release: Release, start: str | float | None, end: str | float | None) -> tuple[int, int]:
    first_ns, last_ns = release.span_ns
    start_ns, end_ns = first_ns if start is None else _time_ns(start), last_ns if end is None else _time_ns(end)
    for given, time_ns in ((start, start_ns), (end, end_ns)):
        if not first_ns - NS_PER_DAY // 2 <= time_ns <= LAW_END_NS + NS_PER_DAY:
            raise InputError(f"The scanning law is known from 2014-07-25 to 2025-01-15, and not for {given}.")
    if end_ns <= max(start_ns, first_ns):
        raise InputError(
            f"The end must be later than the start; they are {_date(start_ns)} and {_date(end_ns)}. "
            "Give --end, or a later --release."
        )
    return max(start_ns, first_ns), min(end_ns, LAW_END_NS)


def _date(time_ns: int) -> str:
    return str(np.datetime_as_string(np.datetime64("2010-01-01") + np.timedelta64(time_ns, "ns"), "D"))


def _time_ns(given: str | float) -> int:
    from astropy.time import Time

    try:
        return epoch_ns(float(str(given).upper().removeprefix("J")))
    except (ValueError, OverflowError):
        try:
            return round((Time(str(given), scale="tcb").jd - TIME_ORIGIN_JD) * NS_PER_DAY)
        except ValueError:
            raise InputError(
                f"{given!r} is neither a date such as 2015-03-01 nor a Julian year such as 2015.2."
            ) from None
