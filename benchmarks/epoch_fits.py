"""`agis fit` against ESA's gaiasupdate, file to file, on the DR4 pre-release's sources tiled with fresh noise."""

import os
import subprocess
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from astropy.table import Table

from agis.formats.reading import read_table
from agis.formats.writing import write_tables

from .timing import REAL_DATA, Usage, agis, scratch

# What we need, and the three more that gaiasupdate does.
_COLUMNS = (
    *("source_id", "obs_time_tcb", "obs_time_bary_corr", "scan_pos_angle", "parallax_factor_al", "colour_factor_al"),
    *("centroid_pos_al", "centroid_pos_error_al", "used_by_agis_al", "agis_source_excess_noise", "ra0", "dec0"),
    *("ccd_proc_flags", "ipd_error_al", "nu_eff_used_in_astrometry"),
)
_FILES = (("parquet", 100_000), ("parquet", 10_000), ("csv", 10_000), ("ecsv", 10_000), ("fits", 3000), ("vot", 10_000))
_SAMPLE, _TILES_AT_A_TIME = 120, 100
_GAIASUPDATE = Path("build/gaiasupdate/bin/python")


def _widened(table: pa.Table) -> pa.Table:
    """Give the arrays 64 bits, as astropy does when a user converts the archive's VOTable to another format."""
    wider = {
        pa.large_list(pa.float32()): pa.large_list(pa.float64()),
        pa.large_list(pa.int16()): pa.large_list(pa.int64()),
    }
    return table.cast(pa.schema({field.name: wider.get(field.type, field.type) for field in table.schema}))


def _tiled(real: pa.Table, n_sources: int) -> Iterator[pa.Table]:
    """Every measured number gets noise of its own, so that the file compresses no better than a real one."""
    ids, source = np.unique(real["source_id"], return_inverse=True)
    real, source, rng = real.take(np.argsort(source, kind="stable")), np.sort(source), np.random.default_rng(0)
    for first in range(0, n_sources, _TILES_AT_A_TIME * len(ids)):
        number = (first + len(ids) * np.arange(_TILES_AT_A_TIME)[:, None] + source).ravel()
        table = real.take(np.flatnonzero(number < n_sources) % len(real)).combine_chunks()
        columns = {name: table[name].chunk(0) for name in _COLUMNS} | {
            "source_id": pa.array(2**60 + 1001 * number[number < n_sources])
        }
        sizes = {"centroid_pos_al": 0.05, "centroid_pos_error_al": 1e-4, "ipd_error_al": 1e-4, "colour_factor_al": 1e-5}
        for name, size in (sizes | {"scan_pos_angle": 1e-5, "obs_time_tcb": 1e6}).items():
            values = columns[name].flatten()
            noise = pa.array(rng.normal(0, size, len(values))).cast(values.type, safe=False)
            columns[name] = pa.LargeListArray.from_arrays(columns[name].offsets, pc.add(values, noise))
        yield pa.table(columns)


def _as_text(table: pa.Table, brackets: str, separator: str, null: str) -> pa.Table:
    def cells(column: pa.ChunkedArray) -> pa.Array:
        lists = column.combine_chunks()
        text = pa.LargeListArray.from_arrays(lists.offsets, lists.flatten().cast(pa.string()).fill_null(null))
        return pc.binary_join_element_wise(brackets[0], pc.binary_join(text, separator), brackets[1], "")

    return pa.table(
        {
            name: cells(table[name]) if pa.types.is_nested(table[name].type) else table[name]
            for name in table.column_names
        }
    )


def _write(parts: Iterable[pa.Table], schema: pa.Schema, path: Path) -> None:
    if path.suffix == ".parquet":
        with pq.ParquetWriter(path, schema) as writer:
            for part in parts:
                writer.write_table(part)
    elif path.suffix in (".csv", ".ecsv"):
        _write_text(parts, schema, path)
    elif path.suffix == ".vot":
        write_tables(parts, path)
    else:
        _to_astropy(pa.concat_tables(parts)).write(path)


def _to_astropy(table: pa.Table) -> Table:
    """Return variable-length arrays, as the archive has them."""
    columns = {}
    for name in table.column_names:
        column = table[name].combine_chunks()
        if pa.types.is_nested(column.type):
            elements = column.flatten()
            blank = pa.scalar(np.nan if pa.types.is_floating(elements.type) else 0).cast(elements.type)
            values = elements.fill_null(blank).to_numpy(zero_copy_only=False)
            columns[name] = np.empty(len(table), dtype=object)
            cells = np.split(
                values.astype(np.uint8) if values.dtype == bool else values, column.offsets.to_numpy()[1:-1]
            )
            for row, cell in enumerate(cells):
                columns[name][row] = cell
        else:
            columns[name] = column.to_numpy(zero_copy_only=False)
    return Table(columns)


def _write_text(parts: Iterable[pa.Table], schema: pa.Schema, path: Path) -> None:
    is_ecsv = path.suffix == ".ecsv"
    separator, header = " " if is_ecsv else ",", ["# %ECSV 1.0", "# ---", "# datatype:"] if is_ecsv else []
    for field in schema if is_ecsv else ():
        kind = np.dtype(getattr(field.type, "value_type", field.type).to_pandas_dtype()).name
        described = f"string, subtype: '{kind}[null]'" if pa.types.is_nested(field.type) else kind
        header.append(f"# - {{name: {field.name}, datatype: {described}}}")
    with path.open("wb") as file:
        file.write("\n".join([*header, separator.join(schema.names), ""]).encode())
        for part in parts:
            text = _as_text(part, "[]", ",", "null") if is_ecsv else _as_text(part, "()", ", ", "NaN")
            text = pa.table(
                {
                    name: text[name].fill_null(np.nan) if pa.types.is_floating(text[name].type) else text[name]
                    for name in text.column_names
                }
            )
            pyarrow.csv.write_csv(text, file, pyarrow.csv.WriteOptions(include_header=False, delimiter=separator))


def _gaiasupdate_s_per_source(sample: Path) -> float:
    command = [_GAIASUPDATE, Path(__file__).with_name("gaiasupdate_sample.py"), sample, sample.with_suffix(".csv")]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout) / _SAMPLE


def _largest_parallax_difference_uas(sample: Path, output: Path) -> float:
    agis("fit", sample, "-o", output)
    _gaiasupdate_s_per_source(sample)
    ours, theirs = pq.read_table(output), pyarrow.csv.read_csv(sample.with_suffix(".csv"))
    return 1000 * float(np.abs(ours["parallax"].to_numpy() - theirs["parallax"].to_numpy()).max())


def _race(file: Path, size: int, sample: Path, output: Path, n_turns: int) -> dict[str, Any]:
    """Time both in turns, so that a change in the machine's speed hits them alike."""
    turns = [(_gaiasupdate_s_per_source(sample), agis("fit", file, "-o", output)) for _ in range(n_turns)]
    ratios = [round(theirs * size / ours.seconds, 1) for theirs, ours in turns]
    return _rounded(sorted(ours for _, ours in turns)[n_turns // 2]) | {
        "gaiasupdate_ms_per_source": round(1000 * median(theirs for theirs, _ in turns), 1),
        "ratio": median(ratios),
        "range_of_ratios": [min(ratios), max(ratios)],
    }


def against_gaiasupdate() -> dict[str, Any]:
    """gaiasupdate is timed from Parquet, its fastest format, without its start-up; `agis fit` as a whole command.

    AGIS_BENCH_FORMATS, such as "vot parquet", picks some of the formats.
    """
    kinds = os.environ.get("AGIS_BENCH_FORMATS", "").split()
    path = REAL_DATA / "epoch-astrometry" / "dr4-prerelease.xml"
    if not (path.exists() and _GAIASUPDATE.exists()):
        return {"skipped": "needs AGIS_TEST_DATA, and the environment that `make bench` makes"}
    warnings.simplefilter("ignore")
    as_served = read_table(path, _COLUMNS).table.select(_COLUMNS)
    real = _widened(as_served)
    figures: dict[str, Any] = {"transits_per_source": len(real) / 12}
    with scratch() as folder:
        sample, output = folder / "sample.parquet", folder / "fit.parquet"
        _write(_tiled(real, _SAMPLE), real.schema, sample)
        agis("fit", sample, "-o", output, "--model", "robust")  # compiles its kernels
        agis("fit", path, "-o", output)  # and those of the VOTable reader
        figures["largest_parallax_difference_uas"] = _largest_parallax_difference_uas(sample, output)
        for kind, size in (each for each in _FILES if not kinds or each[0] in kinds):
            _write(_tiled(as_served if kind == "vot" else real, size), real.schema, file := folder / f"epochs.{kind}")
            os.sync()
            name, is_largest = f"{kind}, {size:,} sources", (kind, size) == _FILES[0]
            figures[f"{name}, dr4"] = _race(file, size, sample, output, 7 if is_largest else 3)
            if is_largest:
                figures[f"{name}, robust"] = _rounded(agis("fit", file, "-o", output, "--model", "robust"))
            file.unlink()
    return figures


def _rounded(usage: Usage) -> dict[str, Any]:
    return {name: round(value, 2) for name, value in usage._asdict().items()}
