"""`agis predict`: from a list of positions to tables of transits and of forecast errors."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from agis.constants import NS_PER_DAY, epoch_ns
from agis.delivery.folder import sky_positions
from agis.errors import InputError
from agis.forecast import satellite
from agis.forecast.flight_files import read_gaps
from agis.forecast.forecaster import Forecast, Forecaster
from agis.formats.columns import Columns
from agis.formats.dates import julian_year
from agis.formats.matching.identifiers import names_in
from agis.formats.matching.notice import Notice
from agis.formats.matching.positions import check_sky_units
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.formats.writing import table_of, to_astropy, with_origin, with_units
from agis.instrument.gaia.releases import Release, release_named
from agis.instrument.gaia.scanning_law import LAW_END_NS
from agis.kinds.centroids.tables import orbit_track
from agis.parallel.workers import side_by_side, worker_count
from agis.published import gaia_source

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from agis.formats.dates import Epoch

COLUMNS = ("source_id", "name", "id", "ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch", "phot_g_mean_mag")
_UNITS = gaia_source.UNITS | {"obs_time_tcb": "ns", "gate_delay": "s", "zeta": "deg", "scan_pos_angle": "deg"}
# Proxima Centauri has a parallax of 768 mas, and Barnard's star moves by 10,400 mas a year.
_LARGEST_MAS = {"parallax": 2000, "pmra": 20_000, "pmdec": 20_000}
_USUAL_G_MAG = 15.0
_SOURCES_AT_A_TIME = 5000


class Prediction(NamedTuple):
    transits: "Table"
    sources: "Table"


def predict(
    positions: "Table | SkyCoord | FilePath",
    *,
    release: str = "dr2",
    start: "Epoch | None" = None,
    end: "Epoch | None" = None,
    orbit: FilePath | None = None,
    gaps: FilePath | None = None,
    columns: Mapping[str, str] | None = None,
) -> Prediction:
    """Return Gaia's transits over the positions of a table or a `SkyCoord`, and the errors that they would give.

    `release` picks the span, the gaps and the reference epoch. `start` and `end` are dates or Julian years that
    change the span. `orbit` and `gaps` are files. `columns` gives the table's own names, as in `{"ra": "alpha"}`.
    """
    notice = Notice(columns, known=COLUMNS)
    tables = predicted_tables(positions, start, end, orbit, gaps, release, notice)
    notice.tell_python()
    return Prediction(*map(to_astropy, tables))


def predicted_tables(
    positions: "Table | SkyCoord | FilePath",
    start: "Epoch | None",
    end: "Epoch | None",
    orbit: FilePath | None,
    gaps: FilePath | None,
    release: str,
    notice: Notice,
) -> tuple[pa.Table, pa.Table]:
    flown = release_named(release)
    start_ns, end_ns = _span_ns(flown, start, end)
    sources = _sources_of(read_any(positions, Request(COLUMNS, notice=notice)), flown.reference_epoch)
    notice.conclude()
    manifest = satellite.flown_manifest(flown, read_gaps(Path(gaps)).tolist() if gaps else ())
    track = orbit_track(satellite.orbit(start_ns, end_ns, Path(orbit) if orbit else None))
    transits, errors = _forecast(Forecaster(start_ns, end_ns, track, manifest), sources)

    source = transits.pop("source")
    transits["gate_delay"] = satellite.gate_delay_s(sources.g_mag)[source]
    shared_epoch = float(sources.epoch[0]) if np.all(sources.epoch == sources.epoch[0]) else None

    def labelled(labels: pa.Table, columns: dict[str, np.ndarray]) -> pa.Table:
        own = table_of(columns)
        table = pa.table([*labels.columns, *own.columns], [*labels.column_names, *own.column_names])
        return with_origin(with_units(table, _UNITS), reference_epoch=shared_epoch)

    return (
        labelled(sources.labels.take(source), transits),
        labelled(sources.labels, {"phot_g_mean_mag": sources.g_mag} | errors),
    )


class _Sources(NamedTuple):
    labels: pa.Table  # the columns that name each source in the output
    astrometry: np.ndarray
    epoch: np.ndarray
    g_mag: np.ndarray


def _forecast(forecaster: Forecaster, sources: _Sources) -> Forecast:
    batches = np.array_split(np.arange(len(sources.epoch)), -(-len(sources.epoch) // _SOURCES_AT_A_TIME))

    def forecast(rows: np.ndarray) -> Forecast:
        own = forecaster.of(sources.astrometry[rows], sources.epoch[rows], sources.g_mag[rows])
        return Forecast(own.transits | {"source": rows[own.transits["source"]]}, own.sources | {"source": rows})

    def by_source(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        rows = np.argsort(np.concatenate([each["source"] for each in parts]), kind="stable")
        return {name: np.concatenate([each[name] for each in parts])[rows] for name in parts[0]}

    transits, errors = map(by_source, zip(*side_by_side(forecast, batches, worker_count(None)), strict=True))
    return Forecast(transits, {name: values for name, values in errors.items() if name != "source"})


def _optional(table: Columns, name: str, usual: float) -> np.ndarray:
    if not table.has(name):
        table.account.do_without(name, f"{usual:g}")
        return np.full(len(table), usual)
    # Magnitudes need no conversion, and archives spell their unit in many ways.
    values = table.floats(name, None if name == "phot_g_mean_mag" else gaia_source.UNITS[name], nullable=True)
    if n_empty := int(np.isnan(values).sum()):
        table.account.do_without(name, f"{usual:g} in {n_empty:,} empty {'cell' if n_empty == 1 else 'cells'}")
    return np.nan_to_num(values, nan=usual)


def _sources_of(table: Columns, usual_epoch: float) -> _Sources:
    place = sky_positions(table, table.floats)
    if not len(table):
        raise InputError(f"{table.origin}: the table has no rows.")
    check_sky_units(table, place["ra"], place["dec"])
    g_mag = _optional(table, "phot_g_mean_mag", _USUAL_G_MAG)
    table.require("phot_g_mean_mag", np.abs(g_mag) < 40, "is not a magnitude; leave an unknown one empty")
    motion = {name: _optional(table, name, 0.0) for name in _LARGEST_MAS}
    for name, values in motion.items():
        table.require(name, np.abs(values) < _LARGEST_MAS[name], f"is more than any star has in {_UNITS[name]}")
    epoch = _optional(table, "ref_epoch", table.position_epoch or usual_epoch)
    table.require("ref_epoch", np.abs(epoch - 2000) < 150, "is not a Julian year")
    labels = pa.table(_identifiers(table) | place)
    return _Sources(labels, np.c_[place["ra"], place["dec"], *motion.values()], epoch, g_mag)


def _identifiers(table: Columns) -> dict[str, pa.Array]:
    """A list may have sources that Gaia's catalogue lacks, and so empty identifiers."""
    labels = {"source_id": table.nullable_integers("source_id")} if table.has("source_id") else {}
    if given := next(filter(table.has, ("name", "id")), None):
        labels["name"] = names_in(table, given)
    return labels


def _span_ns(release: Release, start: "Epoch | None", end: "Epoch | None") -> tuple[int, int]:
    first_ns, last_ns = release.span_ns
    start_ns, end_ns = (
        first_ns if start is None else epoch_ns(julian_year(start)),
        last_ns if end is None else epoch_ns(julian_year(end)),
    )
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
