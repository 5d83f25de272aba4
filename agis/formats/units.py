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
    "d": r"days?|m?jd|bjd",
    "yr": r"y|yrs?|years?|julian years?",
    "mag": r"mags?|magnitudes?",
    "km / s": r"km ?s|km_s",
}
_PER_YEAR = re.compile(r"(.+?)(?:\s*/\s*|[ _]?per[ _]?|_?)(?:yr|year|y)", re.IGNORECASE)


def _spelt_out(text: str) -> str | None:
    for unit, pattern in _WORDS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return unit
    if (found := _PER_YEAR.fullmatch(text)) and (angle := _spelt_out(found[1])) in ("deg", "arcsec", "mas", "uas"):
        return f"{angle} / yr"
    return None


def in_words(text: str) -> str | None:
    """Return the usual name of a unit of astrometry, such as `deg` for `Degrees`, without loading astropy."""
    return _spelt_out(text.strip())


@lru_cache(maxsize=1024)
def parsed_unit(text: str) -> Any:
    """Return an astropy unit, or None."""
    from astropy import units

    # The archive quotes some unit names, and once began them with their kind.
    plain = re.sub(r"\b\w+\[(\w+)\]", r"\1", text.replace("'", "")).strip()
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
