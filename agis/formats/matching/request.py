"""Which of a table's columns are the ones that a command wants."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import MASK, Columns, name_key
from agis.formats.matching.headings import NO_FRAME, Frame, Heading, Spelling, sexagesimal_form, spellings
from agis.formats.matching.identifiers import with_identifiers
from agis.formats.matching.notice import Account, Notice
from agis.formats.matching.positions import halves, in_icrs_degrees, joined_parts
from agis.formats.matching.synonyms import SYNONYMS, UCDS, is_from_a_join, is_said_otherwise, looks_like
from agis.formats.units import date_origin_jd, in_words

# CDS's tables have a column for each part of an angle.
_PARTS = {"ra": ("rah", "ram", "ras"), "dec": ("de", "ded", "dem", "des")}
_GALACTIC = {"ra": ("glon", "l"), "dec": ("glat", "b")}
_OF_SIMBAD = ("mainid", "rad", "decd", "coobibcode")
_BOTH_ANGLES = ("coord", "coords", "coord1", "coordinates", "radec")


class Match(NamedTuple):
    """A wanted column is made of the table's columns at `places`."""

    places: tuple[int, ...]
    unit: str = ""
    frame: Frame = NO_FRAME
    rivals: tuple[int, ...] = ()
    is_half: bool = False  # of a column with both angles


@dataclass(frozen=True)
class Request:
    """The columns that a command wants. A table that has none of `or_every_column` is read whole."""

    names: tuple[str, ...]
    every_column: bool = False
    notice: Notice | None = None
    or_every_column: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: "Collection[str] | Request", every_column: bool = False) -> "Request":
        return names if isinstance(names, Request) else cls(tuple(dict.fromkeys(names)), every_column)

    @cached_property
    def chosen(self) -> dict[str, str]:
        return {
            name: given for name, given in (self.notice.columns if self.notice else {}).items() if name in self.names
        }

    def count_in(self, headings: Sequence[Heading]) -> int:
        return len(_Matcher(self.names, self.chosen, headings).matches)

    def pick_table(self, origin: str, tables: Sequence[Sequence[Heading]]) -> int:
        """Return the place of the table with the most wanted columns; the others may describe it."""
        if not (counts := list(map(self.count_in, tables))):
            raise InputError(f"{origin}: there is no table in it.")
        if max(counts) and (alike := counts.count(max(counts))) > 1:
            raise InputError(f"{origin}: it holds {alike} tables of this kind, and must hold one.")
        return counts.index(max(counts))

    def layout(self, origin: str, headings: Sequence[Heading]) -> "Layout":
        limits.check_column_count(origin, len(headings))
        matcher = _Matcher(self.names, self.chosen, headings)
        matches = {name: matcher.matches[name] for name in self.names if name in matcher.matches}
        account = self.notice.account_for(origin, self.names) if self.notice else Account(origin)
        if self.notice:
            self.notice.found |= matcher.found
        for name in self.names:
            if match := matches.get(name):
                account.headings[name] = " ".join(headings[place].name.strip() for place in match.places)
                if rivals := [f"`{headings[place].name}`" for place in match.rivals if place in matcher.free]:
                    if f"`{account.headings[name]}`" in rivals:
                        raise InputError(f"{origin}: several columns are named `{account.headings[name]}`. Keep one.")
                    account.warn(f"took `{account.headings[name]}` for `{name}`, and did not use {', '.join(rivals)}.")
                if name not in self.chosen and matcher.may_be_a_flux(match.places[0]):
                    account.warn(
                        f"took `{account.headings[name]}` for a magnitude. If it is a flux, give --column {name}=."
                    )
            elif self.chosen.get(name) != "":
                account.lookalikes[name] = matcher.lookalikes(name)
        is_whole = self.every_column or bool(self.or_every_column and not matches.keys() & set(self.or_every_column))
        return Layout(self, tuple(headings), matches, account, is_whole)


class _Matcher:
    """Tries the user's choice, the name itself, other names, and UCDs, in that order. No column serves twice."""

    def __init__(self, names: Sequence[str], chosen: Mapping[str, str], headings: Sequence[Heading]) -> None:
        self.headings, self.matches, self.found = headings, dict[str, Match](), set[str]()
        self.free = {place for place, heading in enumerate(headings) if not heading.name.endswith(MASK)}
        self._by_key: dict[str, list[tuple[int, Spelling]]] = {}
        for place in sorted(self.free):
            stated = [Spelling(name_key(headings[place].stands_for))] * bool(headings[place].stands_for)
            for spelling in (*stated, *spellings(headings[place].name)):
                self._by_key.setdefault(spelling.key, []).append((place, spelling))
        names = [name for name in names if chosen.get(name) != ""]
        for name in names:
            if name in chosen and self._claim(name, self._given(chosen[name])):
                self.found.add(name)
        for rule in (self._itself, self._in_parts, self._by_other_name, self._by_ucd):
            for name in names:
                if name not in self.matches:
                    self._claim(name, rule(name))
        if {"ra", "dec"} <= set(names) and not {"ra", "dec"} & self.matches.keys():
            self._other_positions()

    def _claim(self, name: str, match: Match | None) -> bool:
        if match:
            self.matches[name] = match
            self.free -= set(match.places)
        return bool(match)

    def _spelt(self, key: str) -> list[tuple[int, Spelling]]:
        return [(place, spelling) for place, spelling in self._by_key.get(key, ()) if place in self.free]

    def _exactly(self, key: str) -> list[int]:
        return [place for place, _ in self._spelt(key) if name_key(self.headings[place].name) == key]

    def _match(self, place: int, spelling: Spelling) -> Match:
        heading = self.headings[place]
        # A stated unit of days does not say from when they count.
        unit = spelling.unit if date_origin_jd(spelling.unit) and in_words(heading.unit) == "d" else heading.unit
        return Match((place,), unit or spelling.unit, spelling.frame.over(heading.frame))

    def _given(self, given: str) -> Match | None:
        for place in sorted(self.free):
            if self.headings[place].name.strip() == given:
                return self._match(place, spellings(self.headings[place].name)[-1])
        for wish in spellings(given):
            for place, _ in self._spelt(wish.key):
                match = self._match(place, spellings(self.headings[place].name)[-1])
                return match._replace(unit=wish.unit or match.unit, frame=wish.frame.over(match.frame))
        return None

    def _itself(self, name: str) -> Match | None:
        if not (places := self._exactly(key := name_key(name))):
            return None
        # A repeated name stays repeated, and the table is refused if its columns differ.
        self.free -= set(places[1:])
        return self._match(places[0], Spelling(key))._replace(rivals=tuple(place for place, _ in self._others(name)))

    def _in_parts(self, name: str) -> Match | None:
        places = [self._exactly(key) for key in _PARTS.get(name, ())]
        # The sign and the seconds may be missing.
        if not places or not all(places[-3:-1]):
            return None
        used = tuple(each[0] for each in places if each)
        return Match(used, "h:m:s" if name == "ra" else "d:m:s", self.headings[used[-1]].frame)

    def _others(self, name: str) -> list[tuple[int, Spelling]]:
        """Return the columns that go by another name or with a remark, the best first."""
        keys = (name_key(name), *SYNONYMS.get(name, ()))
        found = [(number, *each) for number, key in enumerate(keys) for each in self._spelt(key)]

        def rank(candidate: tuple[int, int, Spelling]) -> tuple[object, ...]:
            number, place, spelling = candidate
            frame, is_small_g = spelling.frame, self.headings[place].name.startswith("g")
            is_text = bool(sexagesimal_form(self.headings[place].unit or spelling.unit))
            return not frame.is_icrs, frame.system == "FK5", not spelling.is_understood, is_text, is_small_g, number

        return [
            (place, spelling)
            for number, place, spelling in sorted(found, key=rank)
            if (spelling.is_understood or not number) and not self._is_something_else(place, name)
        ]

    def _is_something_else(self, place: int, wanted: str) -> bool:
        name, others = self.headings[place].name, [each.name for each in self.headings]
        # A small g beside a small r is SDSS's band, and not Gaia's.
        is_another_band = bool(re.fullmatch(r"g_?(mag)?", name)) and f"r{name[1:]}" in others
        is_a_flux = self.may_be_a_flux(place) and sum("flux" in each.lower() for each in others) > 1
        return is_another_band or is_a_flux or is_said_otherwise(self.headings[place], wanted)

    def may_be_a_flux(self, place: int) -> bool:
        """SIMBAD's `FLUX_G` is a magnitude, and that of the Legacy Surveys is in nanomaggies."""
        heading = self.headings[place]
        if name_key(heading.name) != "fluxg" or in_words(heading.unit) == "mag" or "mag" in heading.ucd.lower():
            return False
        return not any(name_key(each.name) in _OF_SIMBAD for each in self.headings)

    def _by_other_name(self, name: str) -> Match | None:
        if not (others := self._others(name)):
            return None
        return self._match(*others[0])._replace(rivals=tuple(dict.fromkeys(place for place, _ in others[1:])))

    def _by_ucd(self, name: str) -> Match | None:
        ucds = {place: self.headings[place].ucd.lower().replace(" ", "") for place in sorted(self.free)}
        pattern = (
            rf"({UCDS[name]})(;meta\.main)?" if name in UCDS else r"meta\.id;meta\.main" if name == "name" else None
        )
        places = [place for place, ucd in ucds.items() if pattern and re.fullmatch(pattern, ucd)]
        main = [place for place in places if ucds[place].endswith("main")] or places
        if len(main) != 1:
            return None
        return self._match(main[0], spellings(self.headings[main[0]].name)[-1])._replace(rivals=tuple(places))

    def _other_positions(self) -> None:
        if both := [each for key in _BOTH_ANGLES for each in self._spelt(key)]:
            for name in ("ra", "dec"):
                self._claim(name, self._match(*both[0])._replace(is_half=True))
            return
        galactic = {name: [each for key in keys for each in self._spelt(key)] for name, keys in _GALACTIC.items()}
        if all(galactic.values()):
            for name, (first, *_) in galactic.items():
                self._claim(name, self._match(*first)._replace(frame=Frame("GALACTIC")))

    def lookalikes(self, name: str) -> list[str]:
        names = [self.headings[place].name for place in sorted(self.free)]
        return [
            own
            for own in names
            if is_from_a_join(own, name) or any(looks_like(each.key, name) for each in spellings(own))
        ]


@dataclass(frozen=True)
class Layout:
    """A table's columns under the names that the command knows. A reader decodes `wanted`, and calls `batch`."""

    request: Request
    headings: tuple[Heading, ...]
    matches: dict[str, Match]
    account: Account
    is_whole: bool
    decimal_comma: bool = field(default=False, kw_only=True)

    @cached_property
    def needed(self) -> set[int]:
        """The places of the columns that were asked for, of their repeats, and of the masks that astropy keeps."""
        used = {name_key(self.headings[place].name) for match in self.matches.values() for place in match.places}
        return {place for place, each in enumerate(self.headings) if name_key(each.name.removesuffix(MASK)) in used}

    @cached_property
    def wanted(self) -> list[int]:
        return list(range(len(self.headings))) if self.is_whole else sorted(self.needed)

    @cached_property
    def _whole_columns(self) -> dict[str, Match]:
        return {name: match for name, match in self.matches.items() if len(match.places) == 1 and not match.is_half}

    @cached_property
    def _names(self) -> list[str]:
        """A column keeps its own spelling unless it goes by another name, or has a name that another column took."""
        own = [heading.name for heading in self.headings]
        moved = {match.places[0]: name for name, match in self._whole_columns.items()}
        kept = {name_key(name) for place, name in moved.items() if name_key(own[place]) == name_key(name)}
        displaced = {name_key(name) for name in (*self.matches, *self.request.chosen)} - kept
        names = [f"{name} (unused)" if name_key(name) in displaced else name for name in own]
        for place, name in moved.items():
            if name_key(name) not in kept:
                names = [name + MASK if each == own[place] + MASK else each for each in names]
                names[place] = name
        return names

    @cached_property
    def _empty(self) -> Columns:
        units = {name_key(name): heading.unit for name, heading in zip(self._names, self.headings, strict=True)}
        units |= {name_key(name): match.unit for name, match in self.matches.items()}
        singles = {name_key(name) for name, each in zip(self._names, self.headings, strict=True) if each.is_single}
        return Columns(
            self.account.origin,
            pa.table([]),
            units,
            self.decimal_comma,
            singles=frozenset(singles),
            account=self.account,
            position_epoch=self.matches["ra"].frame.epoch if "ra" in self.matches else None,
        )

    def batch(self, arrays: Mapping[int, pa.Array], n_rows: int, first_row: int = 0) -> Columns:
        """The columns that are not in `arrays` keep only their names, so that an error can list them."""
        columns = [arrays[place] if place in arrays else pa.nulls(n_rows) for place in range(len(self.headings))]
        batch = replace(self._empty, table=pa.table(columns, self._names), first_row=first_row)
        for name, match in self.matches.items():
            if name not in self._whole_columns:
                parts = [arrays[place] for place in match.places]
                has_sign = name_key(self.headings[match.places[0]].name) == _PARTS["dec"][0]
                angle = halves(parts[0])[name == "dec"] if match.is_half else joined_parts(parts, has_sign)
                batch = batch.with_column(name, angle)
        frames = {name: match.frame for name, match in self.matches.items()}
        return with_identifiers(in_icrs_degrees(batch, frames), frames.keys(), takes_names="name" in self.request.names)
