"""What a VOTable declares, and the walk through its XML that passes long streams by."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple
from xml.parsers import expat

from agis.errors import InputError
from agis.formats import limits
from agis.formats.columns import name_key
from agis.formats.matching.headings import NO_FRAME, Frame, Heading
from agis.formats.matching.notice import Account

PIECE_BYTES = 2**20
QUERY_STATUS = "QUERY_STATUS"
_MOST_WORDS_KEPT = 10_000  # characters
# NumPy's type for each of VOTable's. A complex number is two floats, and a bit an eighth of its byte.
STORED = {
    "boolean": "u1",
    "bit": "u1",
    "unsignedByte": "u1",
    "short": ">i2",
    "int": ">i4",
    "long": ">i8",
    "char": "u1",
    "unicodeChar": ">u2",
    "float": ">f4",
    "double": ">f8",
    "floatComplex": ">c8",
    "doubleComplex": ">c16",
}
_CHARACTERS_PER_ELEMENT = 100


class Field(NamedTuple):
    heading: Heading
    datatype: str
    shape: tuple[int, ...]  # without a last dimension that varies
    varies: bool
    null: str | None = None

    @property
    def is_text(self) -> bool:
        return self.datatype in ("char", "unicodeChar")

    @property
    def is_array(self) -> bool:
        """An array of characters is one text, and VizieR gives single values a size of 1."""
        return len(self.shape) + self.varies > 1 if self.is_text else self.varies or math.prod(self.shape) != 1


class QueryStatus(NamedTuple):
    """What a TAP service says of the query whose result a table is."""

    value: str
    message: str


def require_no_error(origin: str, statuses: Iterable[QueryStatus]) -> None:
    for value, message in statuses:
        if value.upper() == "ERROR":
            told = " ".join(message.split())[:500] or "nothing more"
            raise InputError(f"{origin}: its query ended with the status ERROR, and the server says: {told}")


def doubt_if_cut_short(account: Account, statuses: Iterable[QueryStatus]) -> None:
    if any(each.value.upper() == "OVERFLOW" for each in statuses):
        account.doubt("its query ended with the status OVERFLOW, so rows are missing. Repeat it with a higher limit.")


@dataclass
class Declared:
    """A table's fields, and its encoding: TABLEDATA, BINARY, BINARY2, or nothing if it has no data."""

    fields: list[Field] = field(default_factory=list)
    encoding: str = ""
    # In a cell of variable length, astropy counts slices and not elements, and gives each bit a byte.
    is_from_astropy: bool = False
    statuses: list[QueryStatus] = field(default_factory=list)  # of the whole document


class Walk:
    """Feeds a file to expat. While `on_stream` is set, the text of the current element goes there as bytes."""

    def __init__(self, origin: str) -> None:
        self.on_stream: Callable[[bytes], object] | None = None
        self.parser = expat.ParserCreate()
        self.parser.buffer_text, self.parser.buffer_size = True, PIECE_BYTES

        def refuse_entity(*_: object) -> None:
            raise InputError(f"{origin}: it declares XML entities, which a VOTable does not need.")

        self.parser.EntityDeclHandler = refuse_entity

    def stream_to(self, sink: Callable[[bytes], object] | None) -> None:
        self.on_stream = sink
        self.parser.CharacterDataHandler = (lambda text: sink(text.encode())) if sink else None

    def steps(self, file: IO[bytes]) -> Iterator[None]:
        """Yield after each piece of the file."""
        was_plain = False
        while piece := file.read(PIECE_BYTES):
            is_plain = self.on_stream is not None and not any(mark in piece for mark in (b"<", b"&", b"]", b"\0"))
            # expat would take longer than all the rest. After one plain piece, it holds no unfinished markup.
            if is_plain and was_plain and self.on_stream:
                self.on_stream(piece)
            else:
                self.parser.Parse(piece)
            was_plain = is_plain
            yield
        self.parser.Parse(b"", True)
        yield


def local_name(tag: str) -> str:
    return tag.rpartition(":")[2]


class _Scan:
    def __init__(self, origin: str, size_bytes: int) -> None:
        self.origin, self.size_bytes, self.walk = origin, size_bytes, Walk(origin)
        self.tables, self.open_tags, self.is_from_astropy = list[Declared](), list[str](), False
        self.systems, self.references, self.named = dict[str, Frame](), list[list[str]](), dict[str, int]()
        self.statuses, self.nulls, self.descriptions = (
            list[QueryStatus](),
            dict[str, str | None](),
            dict[tuple[int, int], str](),
        )
        self.words = ""
        self.status: str | None = None
        parser = self.walk.parser
        parser.StartElementHandler, parser.EndElementHandler, parser.CommentHandler = self.start, self.end, self.comment

    def comment(self, text: str) -> None:
        self.is_from_astropy |= "astropy.io.votable" in text

    def end(self, _: str) -> None:
        tag = self.open_tags.pop()
        if tag in ("STREAM", "INFO", "DESCRIPTION"):
            self.walk.stream_to(None)
        if tag == "INFO" and self.status is not None:
            self.statuses.append(QueryStatus(self.status, self.words))
        elif tag == "DESCRIPTION" and self.open_tags[-1:] == ["FIELD"] and "TABLE" in self.open_tags:
            self.descriptions[len(self.tables) - 1, len(self.tables[-1].fields) - 1] = self.words

    def _keep_words(self, text: str) -> None:
        self.words = (self.words + text)[:_MOST_WORDS_KEPT]

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.open_tags.append(tag := local_name(tag))
        if len(self.open_tags) > limits.XML_DEPTH:
            raise limits.beyond(self.origin, "its elements are nested too deeply", f"{limits.XML_DEPTH} levels")
        if tag == "TD":
            return
        if tag in ("FITS", "PARQUET") or (tag == "STREAM" and "href" in map(local_name, attributes)):
            raise InputError(
                f"{self.origin}: its data are a link to another file. Save the table with the data inside."
            )
        if tag == "STREAM":
            if (encoding := attributes.get("encoding", "base64")) != "base64":
                raise InputError(f"{self.origin}: its stream is encoded as {encoding!r:.20}, and must be base64.")
            self.walk.stream_to(len)
        elif tag in ("INFO", "DESCRIPTION"):
            self.words, self.walk.parser.CharacterDataHandler = "", self._keep_words
            self.status = attributes.get("value", "") if attributes.get("name") == QUERY_STATUS else None
        elif tag == "VALUES":
            self._values(attributes)
        elif tag == "COOSYS":
            self.systems[attributes.get("ID", "")] = Frame.of(*map(attributes.get, ("system", "equinox", "epoch")))
        elif tag == "TABLE":
            self._start_table(attributes)
        elif "TABLE" in self.open_tags:
            self._within_table(tag, attributes, self.tables[-1])

    def _values(self, attributes: dict[str, str]) -> None:
        if (like := attributes.get("ref")) and like not in self.nulls:
            raise InputError(f"{self.origin}: a VALUES element refers to {like!r:.60}, and none before it has that ID.")
        null = self.nulls[attributes.get("ID", "")] = attributes.get("null", self.nulls[like] if like else None)
        if self.open_tags[-2:-1] == ["FIELD"] and "TABLE" in self.open_tags:
            self.tables[-1].fields[-1] = self.tables[-1].fields[-1]._replace(null=null)

    def _start_table(self, attributes: dict[str, str]) -> None:
        limits.check_unpacked(self.origin, int(attributes.get("nrows") or 0), self.size_bytes)
        self.named[attributes.get("ID", "")] = len(self.tables)
        like = self.named.get(attributes.get("ref") or "no table")
        self.references.append([] if like is None else [*self.references[like]])
        self.tables.append(Declared([] if like is None else [*self.tables[like].fields], "", self.is_from_astropy))

    def _within_table(self, tag: str, attributes: dict[str, str], table: Declared) -> None:
        if tag == "FIELD":
            table.fields.append(self._field(attributes))
            self.references[-1].append(attributes.get("ref", ""))
        elif tag in ("TABLEDATA", "BINARY", "BINARY2"):
            table.encoding = tag

    def _field(self, attributes: dict[str, str]) -> Field:
        name, datatype = attributes.get("name") or attributes.get("ID", ""), attributes.get("datatype", "char")
        size = attributes.get("arraysize", "").strip()
        if datatype not in STORED or not re.fullmatch(r"(\d+x)*(\d+|\d*\*)|", size):
            raise InputError(f"{self.origin}, column `{name}`: {f'{datatype}[{size}]'!r:.60} is not a type of VOTable.")
        varies = size.endswith("*")
        shape = tuple(map(int, size.split("x")[: -1 if varies or not size else None]))
        own = Field(Heading(name, attributes.get("unit", ""), attributes.get("ucd", "")), datatype, shape, varies)
        limits.check_array_length(
            self.origin, name, math.prod(shape) // (_CHARACTERS_PER_ELEMENT if own.is_text else 1)
        )
        return own

    def _usual_frame(self, table: Declared) -> Frame:
        """Return the frame of the fields that name none: that of the systems which no other field has claimed."""
        claimed = {reference for references in self.references for reference in references if reference}
        frames = {frame for name, frame in self.systems.items() if name not in claimed}
        if any(name_key(own.heading.name) in ("l", "glon") for own in table.fields):
            frames = {frame for frame in frames if frame.system != "GALACTIC"}
        if len(frames) > 1 and not all(frame.is_icrs for frame in frames):
            return Frame(" or ".join(sorted(map(str, frames))))
        return frames.pop() if len(frames) == 1 else NO_FRAME

    def with_frames(self) -> list[Declared]:
        for number, (table, references) in enumerate(zip(self.tables, self.references, strict=True)):
            usual, table.statuses = self._usual_frame(table), self.statuses
            for place, (own, reference) in enumerate(zip(table.fields, references, strict=True)):
                frame = self.systems.get(reference, usual) if reference else usual
                table.fields[place] = own._replace(
                    heading=own.heading._replace(frame=frame).described(self.descriptions.get((number, place)))
                )
        return self.tables


def tables_in(file: IO[bytes], origin: str, size_bytes: int) -> list[Declared]:
    """Walk the whole document, and refuse one that is cut short or points at another file or address."""
    scan = _Scan(origin, size_bytes)
    for _ in scan.walk.steps(file):
        pass
    require_no_error(origin, scan.statuses)
    return scan.with_frames()
