"""Positions as people write them, turned into degrees in ICRS."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.constants import TIME_ORIGIN_JD, TIME_ORIGIN_YEAR
from agis.formats.columns import Columns, is_text, name_key
from agis.formats.matching.headings import DMS, HMS, NO_FRAME, Frame, sexagesimal_form
from agis.formats.matching.notice import flag_for
from agis.formats.units import MJD_ORIGIN_JD, date_origin_jd, in_words, unit_factor

_IS_IN_PARTS = r"\d\s*[:hdHDʰ°º\x{fffd}]|\d\s+\d"
_PACKED = r"^\s*([-+−]?\d\d)(\d\d)(\d\d(?:\.\d*)?)\s*$"
_FIELD = r"\d+(?:\.\d*)?"
_SEXAGESIMAL = (
    rf"^(?P<sign>[-+]?)\s*(?P<whole>{_FIELD})\s*(?P<mark>[:hd ])\s*"
    rf"(?:(?P<minutes>{_FIELD})\s*(?:[:m' ]\s*(?:(?P<seconds>{_FIELD})\s*(?:s|\"|'')?)?)?)?$"
)
_PLAIN_MARKS = {
    "[−–—]": "-",
    "ʰ": "h",
    "[°º]": "d",
    "[ᵐ′]": "m",
    "[‘’]": "'",
    "[ˢ″”]": "s",
    "[\u00a0\u202f]": " ",
    ",": ".",
    r"(s|\")(\.\d+)$": r"\2",
}
_BLANK = r"^(|null|nan|none|n/?a|-+|~)$"
_EARLIEST_MJD = 15_020  # 1900
_MOTIONS = ("pmra", "pmdec")


def _text(column: pa.Array) -> pa.Array:
    return column.cast(pa.string())


def joined_parts(parts: Sequence[pa.Array], has_sign: bool) -> pa.Array:
    """Return as one text an angle whose sign, whole part, minutes and seconds have a column each."""
    sign = _text(parts[0]).fill_null("") if has_sign else ""
    fields = [pc.utf8_trim_whitespace(_text(part)) for part in parts[has_sign:]]
    rest = [field.fill_null("") for field in fields[1:]]
    return pc.binary_join_element_wise(sign, fields[0], *rest, " ")


def halves(column: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Part cells such as `05 25 12 -12 00 00` in the middle, or else at the sign."""

    def parted(cell: str | None) -> tuple[str | None, str | None]:
        if signed := re.fullmatch(r"(.*?\d.*?)[\s,]*([-+−].*)", (cell or "").strip()):
            return signed[1], signed[2]
        words = re.split(r"[\s,]+", (cell or "").strip())
        return (
            (cell, cell) if len(words) % 2 else (" ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :]))
        )

    cells = list(map(parted, _text(column).to_pylist()))
    return pa.array([ra for ra, _ in cells], pa.string()), pa.array([dec for _, dec in cells], pa.string())


def in_icrs_degrees(table: Columns, frames: Mapping[str, Frame]) -> Columns:
    """`frames` has the frame of every wanted column that the table has."""
    for name in ("ra", "dec", "ra0", "dec0"):
        if name in frames and is_text(table.raw(name)):
            table = _from_sexagesimal(table, name)
    if "ref_epoch" in frames and is_text(table.raw("ref_epoch")):
        table = table.with_column("ref_epoch", pc.utf8_ltrim(_text(table.raw("ref_epoch")), " Jj"))
    if "ref_epoch" in frames:
        table = _epoch_in_years(table)
    for name in ("ra0", "dec0"):
        if not frames.get(name, NO_FRAME).is_icrs:
            table.fail(name, f"it is in {frames[name]}, and epoch astrometry must be in ICRS.")
    stated = {frames[name][:2] for name in ("ra", "dec") if name in frames and not frames[name].is_icrs}
    if stated and {"ra", "dec"} <= frames.keys():
        if len({frames[name][:2] for name in ("ra", "dec") if frames[name].system}) > 1:
            table.fail("dec", f"it is in {frames['dec']}, but `ra` is in {frames['ra']}.")
        return _converted(table, frames["dec" if frames["ra"].is_icrs else "ra"], frames)
    return table


def _epoch_in_years(table: Columns) -> Columns:
    """Turn an epoch that is a Julian date or an MJD into a Julian year. No year is near either."""
    stated, days = table.units.get("refepoch", ""), table.numbers("ref_epoch").to_numpy(zero_copy_only=False)
    known, origin_jd = days[np.isfinite(days)], date_origin_jd(stated)
    if not (len(known) and in_words(stated or "d") == "d" and (origin_jd or known.min() > _EARLIEST_MJD)):
        return table
    origin_jd = origin_jd or (MJD_ORIGIN_JD if known.max() < MJD_ORIGIN_JD else 0.0)
    if "ref" not in (heading := table.heading("ref_epoch")).lower():
        # In a list of planets or variable stars it is the time of a transit or of a maximum.
        table.account.doubt(
            f"took the dates in `{heading}` for the epoch of the positions. If not, give --column ref_epoch=."
        )
    table.account.units["ref_epoch"] = f"JD - {origin_jd}" if origin_jd else "JD"
    years = TIME_ORIGIN_YEAR + (days + (origin_jd - TIME_ORIGIN_JD)) / 365.25
    return table.with_column("ref_epoch", pa.array(years, from_pandas=True), "yr")


def _from_sexagesimal(table: Columns, name: str) -> Columns:
    text, stated = _text(table.raw(name)), table.units.get(name_key(name), "")
    is_packed = pc.match_substring_regex(text, _PACKED)
    if pc.any(is_packed).as_py() and pc.all(pc.or_(is_packed, pc.match_substring_regex(text, _BLANK))).as_py():
        text = pc.replace_substring_regex(text, _PACKED, r"\1 \2 \3")
    elif not pc.any(pc.match_substring_regex(text, _IS_IN_PARTS)).as_py():
        return table
    # A spreadsheet's degree sign is not UTF-8. In a declination, it can be nothing else.
    text = pc.utf8_lower(pc.replace_substring(text, "\ufffd", " ") if name.startswith("dec") else text)
    for marks, plain in _PLAIN_MARKS.items():
        text = pc.replace_substring_regex(text, marks, plain)
    text = pc.utf8_trim_whitespace(pc.utf8_ltrim(text, "' "))
    parts, is_blank = pc.extract_regex(text, _SEXAGESIMAL), pc.match_substring_regex(text, _BLANK).fill_null(True)
    is_read = pc.or_(parts.is_valid(), is_blank).to_numpy(zero_copy_only=False)
    table.require(name, is_read, "is not a sexagesimal angle such as 05:25:12.3, as others in its column are")

    def field(part: str) -> np.ndarray:
        return pc.struct_field(parts, part).fill_null("").to_numpy(zero_copy_only=False)

    whole, minutes, seconds = (
        np.where(field(part) == "", "0", field(part)).astype(float) for part in ("whole", "minutes", "seconds")
    )
    has_stray_fraction = ((whole % 1 > 0) & (field("minutes") != "")) | ((minutes % 1 > 0) & (field("seconds") != ""))
    # Rounding leaves 60.0 seconds in real catalogues.
    table.require(name, (minutes < 60) & (seconds <= 60) & ~has_stray_fraction, "has impossible minutes or seconds")
    in_hours = _is_in_hours(table, name, stated, field("mark"), whole)
    # The sign belongs to the whole angle, even if that begins with zero.
    degrees = (
        np.where(field("sign") == "-", -1, 1) * np.where(in_hours, 15, 1) * (whole + minutes / 60 + seconds / 3600)
    )
    table.account.units[name] = HMS if in_hours.any() else DMS
    return table.with_column(name, pa.array(degrees, mask=is_blank.to_numpy(zero_copy_only=False)), "deg")


def _is_in_hours(table: Columns, name: str, stated: str, mark: np.ndarray, whole: np.ndarray) -> np.ndarray:
    if name.startswith("dec"):
        table.require(name, mark != "h", "is in hours, which a declination cannot be")
        return np.zeros(len(mark), bool)
    is_unmarked = np.isin(mark, (":", " "))
    if in_words(stated) == "deg" and is_unmarked.any() and whole.max() < 24:
        fix = " or ".join(flag_for(name, f"{table.heading(name)}[{form}]") for form in (HMS, DMS))
        table.fail(
            name, f"it is said to be in degrees, but looks like hours, minutes and seconds. Give --column {fix}."
        )
    in_hours = (mark == "h") | (is_unmarked & (in_words(stated) != "deg") & (sexagesimal_form(stated) != DMS))
    fix = flag_for(name, f"{table.heading(name)}[{DMS}]")
    table.require(name, ~in_hours | (whole < 24), f"has 24 hours or more. If it is in degrees, give --column {fix}")
    return in_hours


def _converted(table: Columns, frame: Frame, frames: Mapping[str, Frame]) -> Columns:
    from astropy import coordinates

    to_icrs = "Convert the table to ICRS first, as astropy's SkyCoord or TOPCAT can."
    kind = {"FK4": "fk4", "FK4-NO-E": "fk4noeterms", "FK5": "fk5", "GALACTIC": "galactic"}.get(frame.system)
    if kind is None or not re.fullmatch(r"([JB]\d{4}\.?\d*)?", frame.equinox):
        table.fail("ra", f"the positions are in the frame {frame}. {to_icrs}")
    for name in _MOTIONS:
        is_equatorial = kind == "galactic" and frames.get(name, NO_FRAME).is_icrs
        if name in frames and not is_equatorial and np.nan_to_num(table.floats(name, nullable=True)).any():
            table.fail(
                name, f"the proper motions are in the frame {frame}, and only positions are converted. {to_icrs}"
            )
    year, heading = frame.equinox[1:], table.heading("ra")
    if kind == "fk5" and float(year) % 25 and year[:4] in heading and "fk5" not in heading.lower():
        fix = " ".join(f"--column {flag_for(name, f'{table.heading(name)}[ICRS J{year}]')}" for name in ("ra", "dec"))
        table.account.warn(f"took {frame.equinox} in `{heading}` for an equinox. If it is the epoch, give {fix}.")
    longitude, latitude = (table.floats(name, "deg", nullable=True) for name in ("ra", "dec"))
    table.require("ra", ~(np.abs(longitude) > 360), "is not a longitude in degrees")
    table.require("dec", ~(np.abs(latitude) > 90), "is not a latitude in degrees")
    attributes = {"equinox": frame.equinox} if frame.equinox and kind != "galactic" else {}
    if frame.epoch and kind.startswith("fk4"):
        attributes["obstime"] = f"B{frame.epoch}"
    icrs = coordinates.SkyCoord(longitude, latitude, unit="deg", frame=kind, **attributes).icrs
    for name, angle in (("ra", icrs.ra), ("dec", icrs.dec)):
        table.account.units[name] = f"{table.account.units.get(name, 'deg').split(';')[0]}; converted from {frame}"
        table = table.with_column(name, pa.array(angle.deg, from_pandas=True), "deg")
    return table


def check_sky_units(table: Columns, ra_deg: np.ndarray, dec_deg: np.ndarray) -> None:
    """Refuse positions without a stated unit that fill just the range of hours or of radians. A few get a warning."""
    is_placed = np.isfinite(ra_deg + dec_deg)
    ra, dec = ra_deg[is_placed], dec_deg[is_placed]
    if len(ra) < 2 or ((stated := table.units.get("ra")) and unit_factor(stated, "deg")):
        return
    if np.abs(ra).max() <= 2 * np.pi and np.abs(dec).max() <= np.pi / 2:
        words, unit, spread = "radians", "rad", min(np.ptp(ra) / (2 * np.pi), np.ptp(dec) / np.pi)
    elif ra.min() >= 0 and ra.max() <= 24:
        words, unit, spread = "hours", "h", min(np.ptp(ra) / 24, np.ptp(dec) / 90)
    else:
        return
    names = ("ra", "dec") if unit == "rad" else ("ra",)
    fix = " ".join(f"--column {flag_for(name, f'{table.heading(name)}[{unit}]')}" for name in names)
    problem = f"no unit is stated, and the positions look like {words}. Give {fix}, or the same with [deg]."
    if len(ra) >= 5 and spread > 0.4:
        table.fail("ra", problem)
    if spread > 0.1:
        table.account.warn(f"took the positions for degrees, but {problem}")
