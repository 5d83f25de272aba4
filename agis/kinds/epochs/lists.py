"""What an import knows of its sources: from their rows, and from lists of sources, quasars and radio positions."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from agis.delivery.folder import sky_positions, vlbi_records
from agis.epochs.fitter import read_known
from agis.epochs.observations import LISTED_AS, Fact, facts_of_rows
from agis.epochs.single_star import listed_values
from agis.errors import InputError
from agis.formats.matching.notice import Notice
from agis.formats.matching.request import Request
from agis.formats.reading import FilePath, read_any
from agis.formats.records import columns_of, records_of
from agis.formats.writing import table_of, write_table
from agis.instrument.observations import SOURCE
from agis.kinds.epochs.layout import ARCHIVE, in_archive_order, numbers_of
from agis.kinds.epochs.observations import SOURCE_COLUMNS
from agis.published.icrf import is_icrf_file, read_icrf
from agis.settings.solution import QuasarOptions
from agis.sky.coordinates import nearest_within
from agis.solver.global_solution.quasars import AGN, VLBI

if TYPE_CHECKING:
    from astropy.table import Table


_FACT_OF = LISTED_AS | {"nu_eff": Fact.NU_EFF}


def source_facts(rows: pa.Table, file: int = 0, is_nameless: bool = False) -> np.ndarray:
    """Return a FACTS record for each source of rows in the archive's layout."""
    source_id = rows["source_id"].to_numpy()
    columns = {fact: numbers_of(rows, SOURCE_COLUMNS[field]) for field, fact in _FACT_OF.items()}
    return facts_of_rows(source_id, np.argsort(source_id, kind="stable"), columns, file, is_nameless)[0]


def sources_from(facts: np.ndarray) -> np.ndarray:
    """Return SOURCE records with the middle of each fact's range. NaN is unknown, but a radial velocity is then 0."""
    middle = (facts["low"] + facts["high"]) / 2
    columns = dict.fromkeys(SOURCE.names or (), np.full(len(facts), np.nan)) | {"source_id": facts["source_id"]}
    columns |= {field: middle[:, fact] for field, fact in _FACT_OF.items()}
    return records_of(columns | {"radial_velocity": np.nan_to_num(columns["radial_velocity"])}, SOURCE)


def with_known(rows: pa.Table, known: np.ndarray) -> pa.Table:
    """Put listed values in the rows. They win over the rows' own, except for the origin of the centroids."""
    if not len(known):
        return rows
    source_id, columns = rows["source_id"].to_numpy(), dict(zip(rows.column_names, rows.columns, strict=True))
    for field in LISTED_AS:
        name, listed = SOURCE_COLUMNS[field], listed_values(known, source_id, field)
        if not np.isnan(listed).all():
            first, second = (numbers_of(rows, name), listed)[:: 1 if field in ("ra", "dec") else -1]
            columns[name] = pa.array(np.where(np.isnan(first), second, first), from_pandas=True).cast(
                ARCHIVE[name].kind
            )
    return in_archive_order(columns)


class Lists:
    """Read at once, so that a bad one stops an import before its work, and matched as the sources come by."""

    def __init__(
        self,
        sources: "Table | FilePath | None",
        quasars: "Table | FilePath | None",
        vlbi: "Table | FilePath | None",
        notice: Notice,
    ) -> None:
        self.known = read_known(sources, notice)
        self._origin, self._n_listed, self._n_known = "", 0, 0
        self._identifiers, self._positions = np.empty(0, np.int64), np.empty(0, AGN)
        self._by_identifier, self._by_position = [np.empty(0, AGN)], [np.empty(0, AGN)]
        if quasars is not None:
            self._read_quasars(quasars, notice)
        self._vlbi = None
        if vlbi is not None:
            is_text = isinstance(vlbi, str | Path) and is_icrf_file(Path(vlbi))
            self._vlbi = vlbi_records(
                read_icrf(Path(vlbi)) if is_text else read_any(vlbi, Request(VLBI.names or (), notice=notice))
            )

    def _read_quasars(self, data: "Table | FilePath", notice: Notice) -> None:
        table = read_any(data, Request(("source_id", "ra", "dec"), notice=notice), origin="The list of quasars")
        self._origin, self._n_listed = table.origin, len(table)
        if not len(table):
            raise InputError(f"{table.origin}: the table has no rows.")
        if table.has("source_id"):
            self._identifiers = np.unique(table.integers("source_id"))
        if table.has("ra") or table.has("dec") or not table.has("source_id"):
            self._positions = records_of(sky_positions(table, table.floats), AGN)

    def match(self, sources: np.ndarray) -> None:
        positions = records_of(columns_of(sources), AGN)
        self._n_known += int(np.isin(sources["source_id"], self.known["source_id"]).sum())
        self._by_identifier.append(positions[np.isin(sources["source_id"], self._identifiers)])
        listed = nearest_within(positions, self._positions, QuasarOptions().agn_radius_arcsec)
        self._by_position.append(self._positions[listed[listed >= 0]])

    def write(self, folder: Path) -> list[str]:
        """Write the tables `agn` and `vlbi`, and return what there is to say of the lists."""
        notes = []
        if len(self.known):
            if not self._n_known:
                raise InputError(
                    "None of the sources is in the list given with --sources. Check the `source_id` of both."
                )
            notes.append(f"{self._n_known:,} sources are in the list of sources.")
        if self._vlbi is not None:
            write_table(table_of(columns_of(self._vlbi)), folder / "vlbi.parquet")
        if self._n_listed:
            by_identifier, by_position = (
                np.concatenate(self._by_identifier),
                np.unique(np.concatenate(self._by_position)),
            )
            found, how = (by_identifier, "identifier") if len(by_identifier) else (by_position, "position")
            write_table(table_of(columns_of(found)), folder / "agn.parquet")
            how = how if len(self._positions) else "identifier"
            notes.append(
                f"{len(found):,} of the {self._n_listed:,} quasars in {self._origin} are among the sources, by {how}."
            )
        return notes
