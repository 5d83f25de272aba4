"""Refitting Gaia's epoch astrometry: from files or a table to archive-style rows."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import chain, starmap
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from agis.epochs import reading
from agis.epochs.bulk import Input, Results, fitted
from agis.epochs.fit import FIRST_BAD_VALUE, REASONS, RESIDUAL
from agis.epochs.fitter import Fitter
from agis.epochs.names import SourceNames
from agis.epochs.residuals import LABEL_COLUMNS, per_transit, residual_table
from agis.errors import InputError
from agis.formats.matching.identifiers import identifier_of
from agis.formats.matching.notice import Notice
from agis.formats.packing import expanded_paths
from agis.formats.readers.memory import tables_of_a_download
from agis.formats.reading import FilePath, read_batches
from agis.formats.writing import with_origin
from agis.parallel.workers import Workers
from agis.progress import Progress

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from agis.formats.dates import Epoch

    Data: TypeAlias = Table | FilePath | Sequence[Table | FilePath]

_OUTPUT_COLUMNS = ("astrometric_params_solved", "residual_al")


class Corrector(Protocol):
    """Changes the centroids of an input as it is read."""

    @property
    def columns(self) -> tuple[str, ...]: ...

    def corrected_input(self, given: Input, number: int, known: np.ndarray) -> Input: ...


@dataclass
class Tally:
    """The sources of an output, by their `reason` and by what the fit has found."""

    reasons: Counter[str] = field(default_factory=Counter)
    findings: Counter[str] = field(default_factory=Counter)


class Job(NamedTuple):
    """What is to be fitted and how, and what is learnt of the input as it is read."""

    inputs: list[Input]
    fitter: Fitter
    notice: Notice
    names: SourceNames

    @classmethod
    def of(
        cls,
        kind: type[Fitter],
        data: "Data",
        model: str,
        reference_epoch: "Epoch",
        sources: "Table | FilePath | None",
        columns: Mapping[str, str] | None,
        corrector: Corrector | None = None,
        with_labels: bool = False,
    ) -> "Job":
        more = (*(corrector.columns if corrector else ()), *LABEL_COLUMNS * with_labels)
        notice = Notice(columns, known=tuple(dict.fromkeys((*reading.COLUMNS, *(kind.known.names or ()), *more))))
        names = SourceNames()
        inputs = names.watching(inputs_of(data, more, notice=notice))
        fitter = kind.of(model, reference_epoch, sources, notice)
        if corrector:
            known = fitter.options.known
            inputs = [corrector.corrected_input(each, number, known) for number, each in enumerate(inputs)]
        return cls(inputs, fitter, notice, names)

    def fitted(
        self,
        wants_residuals: Callable[[np.ndarray], np.ndarray] | None,
        threads: int,
        progress: Progress,
        cluster: Workers | None = None,
    ) -> AbstractContextManager[Results]:
        return fitted(self.inputs, self.fitter, wants_residuals, threads, progress, cluster)

    def solution_tables(self, results: Results, tally: Tally) -> Iterator[pa.Table]:
        return self.names.in_order(self._tallied(results.solutions(), tally))

    def _tallied(self, chunks: Iterable[np.ndarray], tally: Tally) -> Iterator[pa.Table]:
        """Yield the output's rows, and count them. If all have bad values, the input is at fault."""
        origin, known, is_listed = self.inputs[0].name, self.fitter.options.known, False
        for solutions in chunks:
            is_listed = is_listed or bool(np.isin(solutions["source_id"], known["source_id"]).any())
            table, counts = self.fitter.table(solutions), np.bincount(solutions["reason"])
            tally.reasons.update({REASONS[code]: int(count) for code, count in enumerate(counts) if count})
            tally.findings.update(self.fitter.findings(table))
            yield with_origin(table, model=self.fitter.options.model)
        if tally.reasons.keys() <= set(REASONS[FIRST_BAD_VALUE:]):
            raise InputError(f"{origin}, {next(iter(tally.reasons))}, for every source.")
        if len(known) and not is_listed:
            raise InputError(f"{origin}: none of its sources is in the list of sources. Check the `source_id` of both.")

    def residual_tables(self, results: Results, by_transit: bool) -> Iterator[pa.Table]:
        chunks = chain([np.empty(0, RESIDUAL)], results.residuals())
        return self.names.beside(map(residual_table, map(per_transit, chunks) if by_transit else chunks))

    def _source_id(self, source: int | str) -> int:
        if not isinstance(source, str):
            return source
        known = self.names.source_id_of(source)
        return identifier_of(" ".join(source.split())) if known is None else known

    def marking(self, source: int | str | None) -> Callable[[np.ndarray], np.ndarray]:
        """Return what marks one source, given by its identifier or its name, or else every source."""
        return every_source if source is None else lambda source_ids: source_ids == self._source_id(source)

    def figure(self, results: Results, source: int | str | None) -> "Figure":
        if isinstance(source, str) and self._source_id(source) < 0 and self.names.source_id_of(source) is None:
            raise InputError(f"There is no source {source!r} in the input: name the one to plot.")
        return figure_of(results, None if source is None else self._source_id(source), self.fitter)


def every_source(source_ids: np.ndarray) -> np.ndarray:
    return np.ones(len(source_ids), dtype=bool)


def epoch_files(given: Iterable[FilePath], outputs: Collection[Path] = ()) -> list[Path]:
    """An output of an earlier fit may lie among the inputs. Any other file stays one, and is not overwritten."""

    def is_earlier_output(path: Path) -> bool:
        is_output = any(path.resolve() == each.resolve() for each in outputs)
        return is_output and any(map(next(read_batches(path, _OUTPUT_COLUMNS)).has, _OUTPUT_COLUMNS))

    if not (paths := expanded_paths(map(Path, given), reading.is_epoch_file, is_earlier_output)):
        raise InputError("No file was given.")
    return paths


def inputs_of(
    data: "Data", more: Collection[str] = (), every_column: bool = False, notice: Notice | None = None
) -> list[Input]:
    """The batches hold the columns that a fit needs and `more`, or every column."""
    given = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    given = [table for each in given for table in tables_of_a_download(each, reading.PRODUCT) or [each]]
    paths = [each for each in given if isinstance(each, str | os.PathLike)]
    tables = [each for each in given if not isinstance(each, str | os.PathLike)]

    def in_memory(number: int, own: "Table") -> Input:
        origin = f"Table {number} of the list" if len(tables) > 1 else "The table"
        table = reading.table_in_memory(own, origin, more, every_column, notice)
        return Input(origin, lambda: table.in_batches(reading.BATCH_ROWS), notice, own)

    files = [
        Input.of_file(path, more, every_column, notice) for path in (epoch_files(paths) if paths or not tables else ())
    ]
    return [*files, *starmap(in_memory, enumerate(tables, start=1))]


def figure_of(results: Results, source_id: int | None, fitter: Fitter) -> "Figure":
    def own(chunks: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([each if source_id is None else each[each["source_id"] == source_id] for each in chunks])

    solutions = own(results.solutions())
    if len(solutions) != 1:
        wrong = f"There is no source {source_id}" if source_id is not None else f"There are {len(solutions):,} sources"
        raise InputError(f"{wrong} in the input: name the one to plot.")
    if not solutions["astrometric_params_solved"][0]:
        raise InputError(
            f"Source {solutions['source_id'][0]} has no solution to plot: {REASONS[solutions['reason'][0]]}."
        )
    return fitter.figure(solutions[0], own(results.residuals()))
