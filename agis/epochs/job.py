"""One call of `agis fit` or `agis orbits`: from files or tables to archive-style rows, residuals and a plot."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from agis.epochs.bulk import Results, fitted
from agis.epochs.fitter import Fitter
from agis.epochs.names import SourceNames
from agis.epochs.reading import Input, inputs_of
from agis.epochs.residuals import LABEL_COLUMNS, per_transit, residual_table
from agis.epochs.single_star import FIRST_BAD_VALUE, REASONS, RESIDUAL
from agis.epochs.table import COLUMNS
from agis.errors import InputError
from agis.formats.matching.identifiers import identifier_of
from agis.formats.matching.notice import Notice
from agis.formats.reading import FilePath
from agis.formats.writing import with_origin
from agis.parallel.workers import Workers
from agis.progress import Progress

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from agis.epochs.reading import Data
    from agis.formats.dates import Epoch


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
        notice = Notice(columns, known=tuple(dict.fromkeys((*COLUMNS, *(kind.known.names or ()), *more))))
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
        """Draw one source, given by its identifier or its name, or else the only one."""
        is_own = self.marking(source)

        def own(chunks: Iterable[np.ndarray]) -> np.ndarray:
            return np.concatenate([each[is_own(each["source_id"])] for each in chunks])

        solutions = own(results.solutions())
        if len(solutions) != 1:
            shown = repr(source) if isinstance(source, str) else source
            wrong = f"There are {len(solutions):,} sources" if source is None else f"There is no source {shown}"
            raise InputError(f"{wrong} in the input: name the one to plot.")
        (solution,) = solutions
        if not solution["astrometric_params_solved"]:
            raise InputError(f"Source {solution['source_id']} has no solution to plot: {REASONS[solution['reason']]}.")
        return self.fitter.figure(solution, own(results.residuals()))


def every_source(source_ids: np.ndarray) -> np.ndarray:
    return np.ones(len(source_ids), dtype=bool)
