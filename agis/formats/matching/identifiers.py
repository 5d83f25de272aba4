"""Designations such as `Gaia DR3 123`, and plain names, as identifiers."""

import hashlib
import re
import unicodedata
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.formats.columns import Columns, is_text

_PREFIX = r"(?i)^\s*(?:gaia[ _\xa0]*(?:e?dr\d\w*?)?|e?dr\d|agis)[ _\xa0]+(\d{1,19})\s*$"
# A number in any form, or what a spreadsheet leaves in place of one.
_IS_NO_NAME = r"^\W*([\d\s\p{Zs},.'\"+−-]*([eE][-+]?\d+)?|\d{10,}\S*|\d+\D\d{8,})\W*$|^\s*#"
_UNDECODED = "\ufffd"
_BLANK = r"(?i)^\s*(|null|nan|none|n/?a|--)\s*$"


def with_identifiers(table: Columns, found: Collection[str], takes_names: bool) -> Columns:
    """Turn designations under `source_id` into their numbers. If it holds names, they become the column `name`."""
    if "source_id" not in found or not is_text(given := table.raw("source_id")):
        return table
    text = given.cast(pa.string())
    if pc.all(pc.ascii_is_decimal(text), min_count=0).as_py():
        return table
    is_blank = pc.match_substring_regex(text, _BLANK)
    is_designation, is_number = (pc.match_substring_regex(text, each) for each in (_PREFIX, _IS_NO_NAME))
    is_name = pc.invert(pc.or_(pc.or_(is_designation, is_number), is_blank))
    has_names = pc.any(is_name).as_py() and not pc.any(pc.and_not(is_number, is_blank)).as_py()
    account = table.account
    if takes_names and has_names:
        others = {name: own for name, own in account.headings.items() if name not in ("source_id", "name")}
        account.headings = {"name": account.headings.get("source_id") or account.headings["name"]} | others
        return table.with_column("name", text).without("source_id")
    if not pc.any(is_designation).as_py():
        return table
    account.units["source_id"] = "designations"
    if takes_names and "name" not in found:
        table = table.with_column("name", text)
    return table.with_column("source_id", pc.replace_substring_regex(text, _PREFIX, r"\1"))


def names_in(table: Columns, column: str = "name") -> pa.Array:
    """Return a column as names, with single spaces, and null for an empty one."""
    given = table.raw(column)
    if pa.types.is_nested(given.type):
        table.fail(column, "it holds arrays, and must hold one name in each row.")
    coded = given.cast(pa.string()).dictionary_encode()
    # One letter may be encoded in several ways, and must not make two stars.
    spelt = [
        " ".join(unicodedata.normalize("NFKC", name).replace("\0", "").split()) for name in coded.dictionary.to_pylist()
    ]
    text = pa.array(spelt, pa.string()).take(coded.indices)
    is_total = pc.match_substring_regex(text, r"(?i)^(total|sum|mean|average):?$").fill_null(False)
    table.require(column, ~is_total.to_numpy(zero_copy_only=False), "marks a row of totals, and no source. Remove it")
    if any(_UNDECODED in name for name in spelt):
        table.account.warn(f"some names in `{table.heading(column)}` have lost letters. Save the file as UTF-8.")
    # Our own CSV files guard a name that looks like a formula with an apostrophe.
    text = pc.replace_substring_regex(text, r"^'([-+=@])", r"\1")
    return pc.if_else(pc.equal(text, ""), None, text)


def number_in(name: str) -> int | None:
    """Return the number that a designation stands for."""
    found = re.fullmatch(_PREFIX, name)
    return int(found[1]) if found and int(found[1]) < 2**63 else None


def identifier_of(name: str) -> int:
    """Return a name's own number, or else a negative hash, which is the same in every file and is none of Gaia's."""
    if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", name) and abs(int(name)) < 2**63:
        return int(name)
    number = number_in(name)
    return -1 - (int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) >> 2) if number is None else number


def identified(table: Columns) -> Columns:
    """Give a table that has only names a `source_id`."""
    if table.has("source_id") or not table.has("name"):
        return table
    names = names_in(table)
    table.require("name", names.is_valid().to_numpy(zero_copy_only=False), "is empty, and must name its source")
    is_whole = ~pc.match_substring(names, _UNDECODED).to_numpy(zero_copy_only=False)
    table.require("name", is_whole, "is not UTF-8, so that two stars could be taken for one. Save the file as UTF-8")
    coded = names.dictionary_encode()
    numbers = np.array(list(map(identifier_of, coded.dictionary.to_pylist())), np.int64)
    return table.with_column("source_id", pa.array(numbers[coded.indices.to_numpy()]))
