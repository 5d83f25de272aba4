"""What a table says of a column, and what a heading such as `RA (J2000) [h]` or `pmra_mas_yr` spells out."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from agis.formats.columns import name_key
from agis.formats.units import date_origin_jd, in_words, parsed_unit

HMS, DMS = "h:m:s", "d:m:s"
_BRACKETS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]{0,40})[)\]]\s*")
_LAST_WORD = re.compile(r"(.+?)[\s_,./]+((?:mas|arcsec)[_/ ]+(?:per[_ ])?y(?:ea)?r|km[_/ ]s|[^\s_,./]+)\s*")
_FUSED = re.compile(r"(_?(?:e_)?(?:pm)?(?:ra|dec?))(deg|rad|hms|dms|icrs|[jb]?(?:2000|1950))", re.IGNORECASE)
_SEXAGESIMAL = {HMS: r"h+\W*m+\W*s+(\.s*)?", DMS: r"[±+-]?d+\W*m+\W*s+(\.s*)?", "sexagesimal": r"sexa?(gesimal)?"}
_LESS_AN_ORIGIN = re.compile(r"(.+?)\s*([-−]\s*24\d{5}(?:\.\d*)?)\s*")
_STATED_EPOCH = re.compile(r"\bEP(?:OCH)?\s*[=:]?\s*J?((?:19|20)\d\d(?:\.\d+)?)", re.IGNORECASE)
_TIME_SCALES = ("tcb", "tdb")


class Frame(NamedTuple):
    """A system of coordinates in the words of VOTable or FITS, and the epoch of the positions as a Julian year."""

    system: str = ""
    equinox: str = ""
    epoch: float | None = None

    @classmethod
    def of(cls, system: object = None, equinox: object = None, epoch: object = None) -> "Frame":
        year = re.fullmatch(r"[JB]?(\d{4}\.?\d*)", str(epoch).strip())
        name = str(system or "").strip().upper().removeprefix("EQ_")
        equinox = str(equinox or "").strip().upper()
        if number := re.fullmatch(r"([JB]?)(\d{4}\.?\d*)", equinox):
            # As in FITS, an early equinox is FK4's.
            name = name or ("FK4" if number[1] == "B" or float(number[2]) < 1984 else "FK5")
            equinox = f"{number[1] or ('B' if name.startswith('FK4') else 'J')}{float(number[2]):g}"
        return cls(name, equinox, float(year[1]) if year else None)

    @classmethod
    def in_keywords(cls, keywords: Mapping[str, Any]) -> "Frame":
        """Return what a FITS header, or a table's metadata, says."""
        upper = {str(key).upper(): value for key, value in keywords.items() if isinstance(value, str | float | int)}
        system = upper.get("RADESYS") or upper.get("RADECSYS")
        named = str(upper.get("FRAME")).upper()
        system = system or (named if named in ("ICRS", "FK4", "FK5", "GALACTIC") else None)
        return cls.of(system, upper.get("EQUINOX"), upper.get("REFEPOCH") or upper.get("REFERENCE_EPOCH"))

    @property
    def is_icrs(self) -> bool:
        """Catalogues say FK5 or J2000 for ICRS as a rule, and the two differ by 0.03″."""
        return self.system in ("", "ICRS") or (self.system == "FK5" and self.equinox in ("", "J2000"))

    def over(self, other: "Frame") -> "Frame":
        """Return this frame, with the other's system or epoch where it has none."""
        return (self if self.system else other)._replace(epoch=self.epoch or other.epoch)

    def __str__(self) -> str:
        return f"{self.system} {self.equinox}".strip()


NO_FRAME = Frame()


class Heading(NamedTuple):
    name: str
    unit: str = ""
    ucd: str = ""
    frame: Frame = NO_FRAME
    is_single: bool = False  # text that the file declares to be float32
    stands_for: str = ""  # the name that agis has for a part of one of astropy's objects

    def described(self, description: object) -> "Heading":
        """Take in the epoch of a position from words such as VizieR's "at Epoch=J1991.25"."""
        years = set(map(float, _STATED_EPOCH.findall(str(description or ""))))
        is_plain = len(years) == 1 and not self.frame.epoch
        return self._replace(frame=self.frame._replace(epoch=years.pop())) if is_plain else self


class Spelling(NamedTuple):
    """One way to read a heading: a bare name, and what its other words say."""

    key: str
    unit: str = ""
    frame: Frame = NO_FRAME
    is_understood: bool = True


def sexagesimal_form(unit: str) -> str | None:
    bare = unit.strip("\"' ")
    return next((form for form, pattern in _SEXAGESIMAL.items() if re.fullmatch(pattern, bare, re.IGNORECASE)), None)


def _frame_named(word: str) -> Frame | None:
    if (word := word.upper()) in ("ICRS", "ICRF", "FK4", "FK5", "GAL", "GALACTIC"):
        return Frame.of({"ICRF": "ICRS", "GAL": "GALACTIC"}.get(word, word))
    if year := _STATED_EPOCH.fullmatch(word):
        return Frame("", "", float(year[1]))
    # Nobody uses the epochs of Gaia or of Hipparcos as an equinox.
    if year := re.fullmatch(r"J?(201[5-7](?:\.\d+)?|1991\.25)", word):
        return Frame("ICRS", "", float(year[1]))
    return Frame.of(None, word) if re.fullmatch(r"[JB]?(18|19|20)\d\d(\.\d*)?", word) else None


def _with_word(spelling: Spelling, word: str) -> Spelling | None:
    if frame := _frame_named(word):
        known = spelling.frame
        first, second = (frame, known) if frame.system != "FK5" else (known, frame)
        both = Frame(*(a or b for a, b in zip(first, second, strict=True)))  # type: ignore[arg-type]
        if both.system == "ICRS" and both.equinox.startswith("J") and both.equinox != "J2000":
            # ICRS has no equinox, so a year beside it is the epoch.
            both = Frame("ICRS", "", both.epoch or float(both.equinox[1:]))
        return spelling._replace(frame=both)
    if origin_jd := date_origin_jd(word):
        return spelling._replace(unit=f"JD - {origin_jd}")
    if unit := sexagesimal_form(word) or in_words(word):
        return None if spelling.unit else spelling._replace(unit=unit)
    return spelling if word.lower() in _TIME_SCALES else None


def _with_remark(spelling: Spelling, remark: str) -> Spelling:
    """Take in what stands in brackets: a unit, a frame, or both."""
    if not remark or (whole := _with_word(spelling, remark)):
        return whole if remark else spelling  # type: ignore[return-value]
    worded: Spelling | None = spelling
    for word in re.split(r"[\s,;/]+", _STATED_EPOCH.sub(r"Ep=\1", remark)):
        worded = worded and _with_word(worded, word)
    return worded or spelling._replace(unit=remark, is_understood=parsed_unit(remark) is not None)


@lru_cache(maxsize=4096)
def spellings(name: str) -> tuple[Spelling, ...]:
    """Return the heading as it is, and then with one more of its last words taken off each time."""
    found, rest = [Spelling(name_key(name))], unicodedata.normalize("NFKC", name).strip()
    while len(found) < 6:
        if parts := _BRACKETS.fullmatch(rest):
            shorter: Spelling | None = _with_remark(found[-1], parts[2].strip())
        elif parts := _LESS_AN_ORIGIN.fullmatch(rest) or _FUSED.fullmatch(rest) or _LAST_WORD.fullmatch(rest):
            # SIMBAD's RA_d is in degrees, and pandas's ra_y is the second `ra` of a join.
            shorter = None if parts[2] in ("y", "Y") else _with_word(found[-1], "deg" if parts[2] in "dD" else parts[2])
        if not parts or shorter is None:
            break
        rest = parts[1]
        found.append(shorter._replace(key=name_key(rest)))
    return tuple(found)
