"""A catalogue as a HATS dataset: Parquet files that each hold the sources in one HEALPix cell of the sky.

HATS is the Hierarchical Adaptive Tiling Scheme. Its cells are smaller where there are more sources.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from agis.formats.records import records_of
from agis.formats.sorted_runs import SortedRuns
from agis.formats.writers.parquet import labelled_schema
from agis.formats.writing import write_table
from agis.numerics.groups import run_starts

INDEX = "_healpix_29"
_INDEX_ORDER = 29
# Cells of 3.4 arcminutes. One that is still too full makes a larger file.
_FINEST_ORDER = 10
_CELLS_PER_FOLDER = 10_000
_ROWS_AT_A_TIME = 25_000
_LOCATED = np.dtype([("index", np.int64), ("source_id", np.int64)])


class Cell(NamedTuple):
    order: int
    number: int

    @property
    def first_index(self) -> int:
        return self.number << 2 * (_INDEX_ORDER - self.order)

    @property
    def path(self) -> str:
        return f"Norder={self.order}/Dir={self.number - self.number % _CELLS_PER_FOLDER}/Npix={self.number}.parquet"


def write_hats(
    folder: Path,
    name: str,
    positions: Iterable[pa.Table],
    rows_of: Callable[[np.ndarray], pa.Table],
    rows_per_file: int,
) -> list[Cell]:
    """Write a dataset, with only a few thousand rows in memory at a time, and return its cells.

    `positions` are tables of `source_id`, `ra` and `dec` in degrees.
    `rows_of` returns the whole rows for some identifiers, in the order given.
    """
    counts = np.zeros(12 * 4**_FINEST_ORDER, np.int64)
    with SortedRuns(_LOCATED, folder, key="index") as by_index:
        for part in positions:
            index = _healpix_index(part["ra"].to_numpy(), part["dec"].to_numpy())
            np.add.at(counts, index >> 2 * (_INDEX_ORDER - _FINEST_ORDER), 1)
            by_index.add(records_of({"index": index, "source_id": part["source_id"].to_numpy()}, _LOCATED))
        cells = [cell for number in range(12) for cell in _divided(Cell(0, number), counts, rows_per_file)]
        _write_cells(folder / "dataset", _pieces(by_index, cells), rows_of)
    orders, numbers = zip(*cells, strict=True)
    write_table(pa.table({"Norder": orders, "Npix": numbers}), folder / "partition_info.csv")
    properties = {
        "obs_collection": name,
        "dataproduct_type": "object",
        "hats_nrows": counts.sum(),
        "hats_col_ra": "ra",
        "hats_col_dec": "dec",
        "hats_col_healpix": INDEX,
        "hats_col_healpix_order": _INDEX_ORDER,
        "hats_npix_suffix": ".parquet",
        "hats_order": max(orders),
        "hats_max_rows": rows_per_file,
        "hats_builder": "agis",
        "hats_version": "v1.0",
    }
    # Older readers look for the second name.
    for file_name in ("hats.properties", "properties"):
        (folder / file_name).write_text(_java_properties(properties), encoding="ascii")
    return cells


def _healpix_index(ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    return lonlat_to_healpix(ra_deg * units.deg, dec_deg * units.deg, 2**_INDEX_ORDER, order="nested")


def _divided(cell: Cell, counts: np.ndarray, rows_per_file: int) -> Iterator[Cell]:
    """Yield the largest cells within one that are neither empty nor too full. `counts` are of the finest cells."""
    n_rows = counts.reshape(12 * 4**cell.order, -1)[cell.number].sum()
    if n_rows > rows_per_file and cell.order < _FINEST_ORDER:
        for quarter in range(4):
            yield from _divided(Cell(cell.order + 1, 4 * cell.number + quarter), counts, rows_per_file)
    elif n_rows:
        yield cell


def _pieces(by_index: SortedRuns, cells: list[Cell]) -> Iterator[tuple[Cell, np.ndarray]]:
    first_index = np.array([cell.first_index for cell in cells])
    for located in by_index.chunks(_ROWS_AT_A_TIME):
        place = np.searchsorted(first_index, located["index"], side="right") - 1
        (starts,) = np.nonzero(run_starts(place))
        for start, piece in zip(starts, np.split(located, starts[1:]), strict=True):
            yield cells[place[start]], piece


def _write_cells(
    dataset: Path, pieces: Iterable[tuple[Cell, np.ndarray]], rows_of: Callable[[np.ndarray], pa.Table]
) -> None:
    def indexed(located: np.ndarray) -> pa.Table:
        return rows_of(located["source_id"]).add_column(0, INDEX, pa.array(located["index"]))

    schema, footers = labelled_schema(indexed(np.empty(0, _LOCATED)), for_astropy=False), list[pq.FileMetaData]()
    for cell, own in groupby(pieces, key=lambda piece: piece[0]):
        (dataset / cell.path).parent.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(dataset / cell.path, schema, metadata_collector=footers) as writer:
            for _, located in own:
                writer.write_table(indexed(located))
        footers[-1].set_file_path(cell.path)
    pq.write_metadata(schema, dataset / "_common_metadata")
    pq.write_metadata(schema, dataset / "_metadata", metadata_collector=footers)


def _java_properties(values: Mapping[str, object]) -> str:
    def escaped(char: str) -> str:
        is_plain = char.isascii() and (char.isalnum() or char in "._-")
        return char if is_plain else "\\u" + char.encode("utf-16-be").hex(" ", 2).replace(" ", "\\u")

    return "".join(f"{key}={''.join(map(escaped, str(value)))}\n" for key, value in values.items())
