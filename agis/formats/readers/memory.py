"""Tables that are already in memory: astropy's with their objects, pandas's, and any that Arrow can take."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import Columns
from agis.formats.matching.headings import Frame, Heading
from agis.formats.matching.request import Layout, Request
from agis.formats.readers.astropy_header import arrow_headings
from agis.formats.readers.votable_header import QUERY_STATUS, QueryStatus, doubt_if_cut_short, require_no_error

_ASTROPYS_NAMES = {"pmra": "pm_ra_cosdec", "pmdec": "pm_dec", "ref_epoch": "obstime"}


def from_memory(origin: str, table: Any, request: Request) -> Columns:
    """Convert the wanted columns. The rest keep only their names."""
    if not _is_pandas(table) and (hasattr(table, "__arrow_c_stream__") or hasattr(table, "__arrow_c_array__")):
        table = pa.table(table)
        layout = request.layout(origin, arrow_headings(table.schema)[0])
        return layout.batch({place: table.column(place).combine_chunks() for place in layout.wanted}, len(table))
    statuses = _query_statuses(table)
    require_no_error(origin, statuses)
    described = _of_pandas(table) if _is_pandas(table) else _of_astropy(origin, table)
    layout = request.layout(origin, [heading for heading, _ in described])
    doubt_if_cut_short(layout.account, statuses)
    arrays = converted({place: described[place][1] for place in layout.wanted}, layout)
    return layout.batch(arrays, len(described[0][1]) if described else 0)


def rebuilt_by_astropy(path: Path, origin: str, request: Request, batch_rows: int, format: str) -> Iterator[Columns]:
    """Read a file in which astropy has saved objects, whole, and give what its table would give in memory."""
    from astropy.table import Table

    limits.check_whole(origin, path.stat().st_size)
    with warnings.catch_warnings(action="ignore"):
        table = Table.read(path, format=format)
    return from_memory(origin, table, request).in_batches(batch_rows)


def tables_of_a_download(given: Any, product: str) -> list[Any] | None:
    """Return the tables in what astroquery's `Gaia.load_data` gives: lists of tables, by the names of their files.

    Where some names start with `product`, the rest are other products of the archive. Anything else gives None.
    """
    if not (isinstance(given, Mapping) and given and all(isinstance(each, list) for each in given.values())):
        return None
    if not all(
        own and all(hasattr(each, "to_table") or hasattr(each, "columns") for each in own) for own in given.values()
    ):
        return None
    names = [name for name in given if str(name).upper().startswith(product)] or list(given)
    return [table for name in names for table in given[name]]


def _query_statuses(given: Any) -> list[QueryStatus]:
    """Return what a parsed VOTable says of its query."""
    is_votable = type(given).__module__.startswith("astropy.io.votable")
    infos = given.iter_info() if is_votable and hasattr(given, "iter_info") else ()
    return [QueryStatus(each.value, each.content or "") for each in infos if each.name == QUERY_STATUS]


def _of_votable(origin: str, given: Any) -> Any:
    """Return astropy's element of a VOTable, or the one table of its document, as an astropy table."""
    elements = list(given.iter_tables()) if hasattr(given, "iter_tables") else [given]
    if len(elements) != 1:
        raise InputError(f"{origin}: it holds {len(elements)} tables, and must hold one.")
    return elements[0].to_table(use_names_over_ids=True)


def converted(columns: Mapping[int, Any], layout: Layout) -> dict[int, pa.Array]:
    arrays = {}
    for place, column in columns.items():
        try:
            arrays[place] = _to_arrow(column)
        except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
            if place in layout.needed or layout.request.every_column:
                where = f"{layout.account.origin}, column `{layout.headings[place].name}`"
                raise InputError(f"{where}: its values are not of one plain type ({error}).") from error
    return arrays


def _is_pandas(data: Any) -> bool:
    return any(kind.__module__.startswith("pandas") for kind in type(data).__mro__)


def _of_pandas(table: Any) -> list[tuple[Heading, Any]]:
    table = table.to_frame().T if table.ndim == 1 else table
    levels = [name for name in table.index.names if name and name not in table.columns]
    frame = table.reset_index(levels) if levels else table
    return [(Heading(str(name)), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]


def _of_astropy(origin: str, table: Any) -> list[tuple[Heading, Any]]:
    from astropy.table import Table
    from astropy.time import Time, TimeDelta

    if isinstance(table, list | tuple) and table and not isinstance(table[0], dict):
        table = _stacked(origin, table)
    if type(table).__module__.startswith("astropy.io.votable"):
        table = _of_votable(origin, table)
    if hasattr(table, "transform_to"):
        return _of_sky_coordinates(origin, table)
    try:
        table = Table(table, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{origin} must be an astropy table, a pandas frame or the name of a file ({error})."
        ) from error
    frame, described = Frame.in_keywords(table.meta), []
    for name, column in table.columns.items():
        if hasattr(column, "transform_to"):
            parts = _of_sky_coordinates(origin, column)
            described += [(_as_part_of(name, heading), values) for heading, values in parts]
        elif isinstance(column, Time):
            is_epoch = bool(re.search("(?i)epoch", name))
            described.append(
                (Heading(name, "yr" if is_epoch else "d"), column.tcb.jyear if is_epoch else column.tcb.jd)
            )
        elif isinstance(column, TimeDelta):
            described.append((Heading(name, "s"), column.sec))
        else:
            ucd = (getattr(column.info, "meta", None) or {}).get("ucd") or ""
            heading = Heading(name, str(getattr(column, "unit", None) or ""), str(ucd), frame)
            described.append((heading.described(getattr(column.info, "description", None)), column))
    return described


def _as_part_of(column: str, part: Heading) -> Heading:
    """Name a part of a `SkyCoord` as astropy does in a file, so that it cannot clash with the table's own columns."""
    return part._replace(name=f"{column}.{_ASTROPYS_NAMES.get(part.name, part.name)}", stands_for=part.name)


def _stacked(origin: str, tables: Sequence[Any]) -> Any:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table, vstack

    try:
        if all(hasattr(each, "transform_to") for each in tables):
            return np.concatenate([SkyCoord(each).reshape(-1) for each in tables])
        parts = [Table.from_pandas(each) if _is_pandas(each) else Table(each, copy=False) for each in tables]
        for name in parts[0].colnames:
            if len({str(getattr(part.columns.get(name), "unit", None)) for part in parts}) > 1:
                raise ValueError(f"those of `{name}` differ")
        return vstack(parts, join_type="exact", metadata_conflicts="silent")
    except (TypeError, ValueError) as error:
        raise InputError(f"{origin}: a list must hold tables with the same columns and units ({error}).") from error


def _of_sky_coordinates(origin: str, given: Any) -> list[tuple[Heading, Any]]:
    """Return the position in ICRS, and as much of the motion, distance and epoch as there is."""
    from astropy.coordinates import SkyCoord

    try:
        sky = SkyCoord(given).reshape(-1)
        place = sky.icrs
    except (ValueError, TypeError) as error:
        raise InputError(f"{origin}: its coordinates cannot be brought to ICRS ({error}).") from error
    place.representation_type, place.differential_type = "spherical", "sphericalcoslat"
    columns = {"ra": place.ra.to("deg"), "dec": place.dec.to("deg")}
    if place.distance.unit.is_equivalent("pc"):
        columns["parallax"] = place.distance.parallax.to("mas")
    if motion := sky.data.differentials.get("s"):
        if motion.components != ("d_distance",):
            columns |= {"pmra": place.pm_ra_cosdec.to("mas / yr"), "pmdec": place.pm_dec.to("mas / yr")}
        if {"d_distance", "d_z"} & set(motion.components):
            columns["radial_velocity"] = place.radial_velocity.to("km / s")
    described = [(Heading(name, str(values.unit)), values.value) for name, values in columns.items()]
    if sky.obstime is not None:
        described.append((Heading("ref_epoch", "yr"), np.broadcast_to(sky.obstime.jyear, sky.shape)))
    return described


def _to_arrow(column: Any) -> pa.Array:
    if _is_pandas(column):
        return _to_arrow(column.to_numpy()) if column.dtype == object else pa.array(column, from_pandas=True)
    if hasattr(column, "unmasked"):  # astropy's own kind of masked array
        column = np.ma.array(np.asarray(column.unmasked), mask=column.mask)
    values, missing = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
    if values.ndim > 1:
        width = int(np.prod(values.shape[1:]))
        elements = _to_arrow(np.ma.array(values.ravel(), mask=missing.ravel()))
        return pa.LargeListArray.from_arrays(np.arange(len(values) + 1) * width, elements)
    if values.dtype == object:
        return _of_objects(values, missing)
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=missing)


def _of_objects(values: np.ndarray, missing: np.ndarray) -> pa.Array:
    is_array = np.array([isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0 for cell in values], bool)
    if not is_array.any():
        # pandas's `explode` leaves NumPy's scalars of several types, NaN, and the constant for a masked element.
        cells = [None if cell is np.ma.masked else cell.item() if hasattr(cell, "item") else cell for cell in values]
        return pa.array(cells, mask=missing, from_pandas=True)
    present = np.array([is_own and np.size(cell) > 0 for cell, is_own in zip(values, is_array & ~missing, strict=True)])
    # An empty cell has no type of its own, and must not turn integers into floats.
    arrays = list(values[present]) or [np.empty(0)]
    data = np.concatenate([np.asarray(cell).ravel() for cell in arrays])
    is_masked = any(isinstance(cell, np.ma.MaskedArray) for cell in arrays)
    mask = np.concatenate([np.ma.getmaskarray(cell).ravel() for cell in arrays]) if is_masked else False
    lengths = np.zeros(len(values), np.int64)
    lengths[present] = [np.size(cell) for cell in values[present]]
    return pa.LargeListArray.from_arrays(np.r_[0, np.cumsum(lengths)], _to_arrow(np.ma.array(data, mask=mask)))
