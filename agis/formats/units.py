"""Units as tables state them: in astropy's, VOTable's or VizieR's notation, or in words."""

import re
import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any

_WORDS = {
    "deg": r"deg(ree)?s?\.?|°|decimal deg(ree)?s?|d\.d+",
    "rad": r"rad(ian)?s?",
    "hourangle": r"h|hrs?|hours?|hourangle|decimal hours?",
    "arcmin": r"arc ?min(ute)?s?",
    "arcsec": r"arc ?sec(ond)?s?|as|″",
    "mas": r"mas|milli-?arc ?sec(ond)?s?",
    "uas": r"[uµμ]as|muas|micro-?arc ?sec(ond)?s?",
    "d": r"d|days?|jd|bjd",
    "yr": r"y|yrs?|years?|julian years?",
    "mag": r"mags?|magnitudes?",
    "km / s": r"km ?s|km_s",
    "solMass": r"m_?(sun|sol|☉|⊙)|sol(ar)? ?mass(es)?",
}
MJD_ORIGIN_JD, REDUCED_ORIGIN_JD = 2_400_000.5, 2_400_000.0
_SHORTENED_JD = re.compile(r"(?:[bh]?jd\w*|d|days?)?\s*[-−]\s*(24\d{5}(?:\.\d*)?)", re.IGNORECASE)
# The archive once began a unit with its kind, as in `Angular Velocity[mas/year]`.
_WITH_ITS_KIND = re.compile(r"[A-Za-z][A-Za-z ]*\[([^\[\]]+)\]")
_PER_YEAR = re.compile(r"(.+?)(?:\s*/\s*|[ _]?per[ _]?|_?)(?:yr|year|y)", re.IGNORECASE)


def date_origin_jd(text: str) -> float | None:
    """Return the Julian date from which a unit such as `MJD`, `RJD` or `BJD - 2450000` counts days."""
    if found := _SHORTENED_JD.fullmatch(text.strip()):
        return float(found[1])
    return {"mjd": MJD_ORIGIN_JD, "bmjd": MJD_ORIGIN_JD, "rjd": REDUCED_ORIGIN_JD}.get(text.strip().lower())


def _spelt_out(text: str) -> str | None:
    if date_origin_jd(text):
        return "d"
    for unit, pattern in _WORDS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return unit
    if (found := _PER_YEAR.fullmatch(text)) and (angle := _spelt_out(found[1])) in ("deg", "arcsec", "mas", "uas"):
        return f"{angle} / yr"
    return None


def in_words(text: str) -> str | None:
    """Return the usual name of a unit of astrometry, such as `deg` for `Degrees`, without loading astropy."""
    return _spelt_out(_plain(text))


def _plain(text: str) -> str:
    # The archive also quotes some names of units.
    return _WITH_ITS_KIND.sub(r"\1", text.replace("'", "")).strip()


@lru_cache(maxsize=1024)
def parsed_unit(text: str) -> Any:
    """Return an astropy unit, or None."""
    from astropy import units

    plain = _plain(text)
    with warnings.catch_warnings(action="ignore"):
        for spelling, notation in (
            (in_words(plain) or plain, "generic"),
            (plain, "cds"),
            (plain.replace(".", " "), "generic"),
        ):
            with suppress(ValueError, TypeError, OverflowError):
                return units.Unit(spelling, format=notation)
    return None


def unit_factor(stated: str, wanted: str) -> float | None:
    """Return what turns values in one unit into the other, or None if nothing does."""
    if wanted in (stated, in_words(stated)):
        return 1.0
    unit = parsed_unit(stated)
    if in_words(stated) == "hourangle" and parsed_unit(wanted).physical_type == "time":
        unit = parsed_unit("3600 s")
    return float(unit.to(wanted)) if unit is not None and unit.is_equivalent(wanted) else None


def in_notation(unit: str, notation: str) -> str:
    """Return a unit as `fits` or `vounit` spells it, or unchanged if that has no spelling for it."""
    if unit and (parsed := parsed_unit(unit)) is not None:
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            return str(parsed.to_string(notation))
    return unit
