"""CSV and ECSV, with arrays as the Gaia archive writes them: `(1.5, NaN)` and `[1.5,null]`."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from agis.formats.writers.cells import element_type, is_list, is_number_or_flag, joined, numpy_type
from agis.formats.writers.labels import Label, stamped_meta

# What a spreadsheet would run as a formula. A signed number is none.
_FORMULA, _SIGNED_NUMBER = r"^[-+=@\t\r]", r"^[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def write_csv(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    first = next(batches)
    names = _as_text(pa.array(first.schema.names)).to_pylist()
    _write(chain([first], batches), path, [], names, "\t" if path.suffix.lower() == ".tsv" else ",", _csv_cells)


def write_ecsv(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    first = next(batches)
    # The header is YAML, which JSON is too.
    columns = [f"- {json.dumps(described(field))}" for field in first.schema]
    meta = json.dumps(stamped_meta(first.schema))
    header = ["%ECSV 1.0", "---", "delimiter: ','", "datatype:", *columns, f"meta: {meta}"]
    _write(chain([first], batches), path, header, first.schema.names, ",", _ecsv_cells)


def described(field: pa.Field) -> dict[str, Any]:
    """Return a column's entry in astropy's header."""
    kind, label = element_type(field.type), Label.of(field)
    datatype = numpy_type(kind).name if is_number_or_flag(kind) else "string"
    entry = {
        "name": field.name,
        "unit": label.unit,
        "datatype": "string" if is_list(field.type) else datatype,
        "subtype": f"{datatype}[null]" if is_list(field.type) else "",
        "description": label.description,
        "meta": {"ucd": label.ucd} if label.ucd else "",
    }
    return {key: value for key, value in entry.items() if value}


def _write(
    batches: Iterable[pa.RecordBatch],
    path: Path,
    comments: list[str],
    names: list[str],
    separator: str,
    cells_of: Callable[[pa.Array], pa.Array],
) -> None:
    with path.open("w", newline="", encoding="utf-8") as text:
        text.writelines(f"# {line}\n" for line in comments)
        csv.writer(text, lineterminator="\n", delimiter=separator).writerow(names)
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator)
    with path.open("ab") as file:
        for batch in batches:
            pyarrow.csv.write_csv(pa.table(list(map(cells_of, batch.columns)), names), file, options)


def _as_text(column: pa.Array) -> pa.Array:
    return pc.if_else(
        pc.match_substring_regex(column, _SIGNED_NUMBER), column, pc.replace_substring_regex(column, _FORMULA, r"'\0")
    )


def _csv_cells(column: pa.Array) -> pa.Array:
    if is_list(column.type):
        null = "NaN" if pa.types.is_floating(column.type.value_type) else "null"
        return joined(column, pc.list_flatten(column).cast(pa.string()).fill_null(null), "()", ", ")
    return _as_text(column) if pa.types.is_string(column.type) else column


def _ecsv_cells(column: pa.Array) -> pa.Array:
    if not is_list(column.type):
        return pc.if_else(column, "True", "False") if pa.types.is_boolean(column.type) else column
    words = pc.replace_substring(pc.list_flatten(column).cast(pa.string()), "inf", "Infinity")
    return joined(column, pc.replace_substring(words, "nan", "null").fill_null("null"), "[]", ",").fill_null("[]")
