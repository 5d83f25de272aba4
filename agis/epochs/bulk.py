"""Fitting any amount of epoch astrometry in bounded memory.

Sources mostly lie whole within a batch of rows, so each batch is fitted as it is read. The first and last
source of a batch may go on in the next: they are set aside on disk, and fitted at the end. If any other
source turns out to be in two batches, those batches are read again for it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from agis.epochs.checks import in_order
from agis.epochs.fitter import Fitter
from agis.epochs.observations import PIECE, Epochs
from agis.epochs.reading import Input, numbered_batches
from agis.epochs.residuals import labelled, labels_of
from agis.epochs.single_star import RESIDUAL
from agis.epochs.table import epochs_of
from agis.formats.columns import Columns
from agis.formats.sorted_runs import SortedRuns
from agis.numerics.groups import run_starts
from agis.parallel.workers import Workers, in_turn
from agis.progress import Progress

_APPEARANCE = np.dtype([("source_id", np.int64), ("batch", np.int32), ("file", np.int32), ("set_aside", bool)])
_ROWS_AT_A_TIME = 100_000


class _Pass(IntEnum):
    EARLY = 0
    LATE = 1
    LABELS = 2


class Results(NamedTuple):
    """Each gives chunks of records, in order of `source_id`."""

    solutions: Callable[[], Iterator[np.ndarray]]
    residuals: Callable[[], Iterator[np.ndarray]]


@contextmanager
def fitted(
    inputs: Sequence[Input],
    fitter: Fitter,
    wants_residuals: Callable[[np.ndarray], np.ndarray] | None,
    threads: int,
    progress: Progress,
    cluster: Workers | None = None,
) -> Iterator[Results]:
    """`wants_residuals` marks the identifiers whose residuals are to be kept. A `cluster` fits what is read here."""
    threads += cluster.count if cluster else 0  # these only wait
    names = [each.name for each in inputs]
    _keep_freed_memory()

    def read(file: int, batch: Columns) -> Epochs:
        return epochs_of(batch, file, fitter.options.model == "dr4")

    def solve(epochs: Epochs, is_whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted = is_whole & (wants_residuals is not None and wants_residuals(epochs.facts["source_id"]))
        item = in_order(epochs, names), bool(wanted.any())
        ((solutions, residuals),) = cluster.fetch(_fit, [item], fitter) if cluster else [_fit(item, fitter)]
        return solutions[is_whole], residuals[np.repeat(wanted, np.diff(epochs.offsets))] if wanted.any() else residuals

    def wanted_labels(file: int, batch: Columns, source_ids: np.ndarray) -> np.ndarray:
        if wants_residuals is None or not wants_residuals(source_ids).any():
            return np.empty(0, RESIDUAL)
        labels = labels_of(batch, file)
        return labels[wants_residuals(labels["source_id"])]

    def first_look(item: tuple[int, int, Columns]) -> tuple[np.ndarray, ...]:
        file, number, batch = item
        epochs = read(file, batch)
        seen = np.zeros(len(epochs.facts), _APPEARANCE)
        seen["source_id"], seen["batch"], seen["file"] = epochs.facts["source_id"], number, file
        if batch.has("source_id") and len(batch):
            seen["set_aside"] = np.isin(seen["source_id"], batch.with_rows([0, len(batch) - 1]).integers("source_id"))
        pieces = epochs.take(seen["set_aside"]).pieces()
        solutions, residuals = solve(epochs, ~seen["set_aside"])
        labels = _tag(wanted_labels(file, batch, seen["source_id"]), _Pass.LABELS)
        return seen, pieces, _tag(solutions, _Pass.EARLY), np.concatenate([_tag(residuals, _Pass.EARLY), labels])

    with ExitStack() as stack:
        seen, pieces, solutions, residuals = first = [
            stack.enter_context(SortedRuns(dtype))
            for dtype in (_APPEARANCE, PIECE, _tagged(fitter.record), _tagged(RESIDUAL))
        ]
        for found in in_turn(first_look, numbered_batches(inputs, progress), threads):
            for runs, records in zip(first, found, strict=True):
                runs.add(records)
        for notice in {each.notice for each in inputs if each.notice}:
            notice.conclude()

        scattered = np.concatenate([np.empty(0, _APPEARANCE), *map(_scattered, seen.chunks(_ROWS_AT_A_TIME))])
        missed = {key: scattered["source_id"][rows] for key, rows in _by_batch(scattered).items()}

        def second_look(item: tuple[int, int, Columns]) -> np.ndarray:
            epochs = read(item[0], item[2])
            return epochs.take(np.isin(epochs.facts["source_id"], missed[item[:2]])).pieces()

        again = (
            item
            for item in numbered_batches(inputs, progress, sorted({file for file, _ in missed}))
            if item[:2] in missed
        )
        for records in in_turn(second_look, again, threads):
            pieces.add(records)

        def solve_pieces(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            epochs = Epochs.of_pieces(records)
            return solve(epochs, np.ones(len(epochs.facts), dtype=bool))

        for late in in_turn(solve_pieces, pieces.chunks(_ROWS_AT_A_TIME), threads):
            for runs, records in zip((solutions, residuals), late, strict=True):
                runs.add(_tag(records, _Pass.LATE))
        redone = np.unique(scattered["source_id"])
        yield Results(
            lambda: (_final(chunk, redone) for chunk in solutions.chunks(_ROWS_AT_A_TIME // 4)),
            lambda: (
                labelled(_final(chunk, redone), chunk["record"][chunk["pass"] == _Pass.LABELS])
                for chunk in residuals.chunks(_ROWS_AT_A_TIME // 2)
            ),
        )


def _fit(item: tuple[Epochs, bool], fitter: Fitter) -> tuple[np.ndarray, np.ndarray]:
    return fitter.fit(*item)


def _keep_freed_memory() -> None:
    """Until glibc has freed a block this large, it gives each batch's memory back, and faults it in again."""
    np.empty(31 * 2**20, np.uint8)


def _tagged(dtype: np.dtype) -> np.dtype:
    return np.dtype([("source_id", np.int64), ("pass", np.int8), ("record", dtype)])


def _tag(records: np.ndarray, made_by: _Pass) -> np.ndarray:
    tagged = np.empty(len(records), _tagged(records.dtype))
    tagged["source_id"], tagged["pass"], tagged["record"] = records["source_id"], made_by, records
    return tagged


def _final(chunk: np.ndarray, redone: np.ndarray) -> np.ndarray:
    """Drop the early fits of sources that had more observations elsewhere."""
    stands = (chunk["pass"] == _Pass.EARLY) & ~np.isin(chunk["source_id"], redone)
    return chunk["record"][stands | (chunk["pass"] == _Pass.LATE)]


def _scattered(seen: np.ndarray) -> np.ndarray:
    """Return the appearances of sources that have several, where they were not set aside."""
    is_new = run_starts(seen["source_id"])
    return seen[~(is_new & np.r_[is_new[1:], True]) & ~seen["set_aside"]]


def _by_batch(seen: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    order = np.lexsort((seen["batch"], seen["file"]))
    groups = np.split(order, np.flatnonzero(run_starts(seen["file"][order], seen["batch"][order]))[1:])
    return {(int(seen["file"][rows[0]]), int(seen["batch"][rows[0]])): rows for rows in groups if len(rows)}
