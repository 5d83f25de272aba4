"""Refitting Gaia's epoch astrometry: from files or a table to archive-style rows."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, get_args

import numpy as np
import pyarrow as pa

from agis.epochs import reading
from agis.epochs.bulk import Input, Results, fitted
from agis.epochs.fit import FIRST_BAD_VALUE, REASONS, RESIDUAL, FitOptions, Model
from agis.epochs.observations import DR4_REFERENCE_EPOCH
from agis.epochs.tables import read_known, residual_table, solution_table
from agis.errors import InputError
from agis.formats.packing import expanded_paths
from agis.formats.reading import FilePath, read_any, read_batches
from agis.formats.writing import to_astropy
from agis.progress import silent
from agis.solver.workers import worker_count

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    Data: TypeAlias = Table | FilePath | Sequence[FilePath]

_OUTPUT_COLUMNS = ("astrometric_params_solved", "residual_al")


def fit_epoch_astrometry(
    data: "Data",
    *,
    model: Model = "dr4",
    reference_epoch: float = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
) -> "Table":
    """Fit every source in an astropy table, a pandas frame, or files, folders and patterns.

    `sources` lists what else is known of them: `radial_velocity`, `phot_g_mean_mag`, `ra`, `dec`. Returns
    one row per source, in order of `source_id`. Raises `InputError` for a bad table.
    """
    inputs, options = inputs_of(data), fit_options(model, reference_epoch, sources)
    with fitted(inputs, options, None, worker_count(None), silent) as results:
        return to_astropy(pa.concat_tables(solution_tables(results.solutions(), options, inputs[0].name, Counter())))


def epoch_residuals(
    data: "Data",
    *,
    model: Model = "dr4",
    reference_epoch: float = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
) -> "Table":
    """Fit as `fit_epoch_astrometry` does, and return the residual and weight of every observation that it uses."""
    with fitted(
        inputs_of(data), fit_options(model, reference_epoch, sources), every_source, worker_count(None), silent
    ) as results:
        return to_astropy(pa.concat_tables(residual_tables(results)))


def plot_epoch_fit(
    data: "Data",
    source_id: int | None = None,
    *,
    model: Model = "dr4",
    reference_epoch: float = DR4_REFERENCE_EPOCH,
    sources: "Table | FilePath | None" = None,
) -> "Figure":
    """Fit as `fit_epoch_astrometry` does, and draw the sky path and residuals of one source, or of the only one."""
    wanted = every_source if source_id is None else lambda ids: ids == source_id
    with fitted(
        inputs_of(data), fit_options(model, reference_epoch, sources), wanted, worker_count(None), silent
    ) as results:
        return figure_of(results, source_id, reference_epoch)


def every_source(source_ids: np.ndarray) -> np.ndarray:
    return np.ones(len(source_ids), dtype=bool)


def fit_options(model: Model, reference_epoch: float, sources: "Table | FilePath | None") -> FitOptions:
    if model not in get_args(Model):
        raise InputError(f"The model must be one of {', '.join(get_args(Model))}, not {model!r}.")
    if not 1950 < reference_epoch < 2080:
        raise InputError(f"The reference epoch must be a Julian year such as 2017.5, not {reference_epoch}.")
    options = FitOptions(model, float(reference_epoch))
    return options if sources is None else options._replace(known=read_known(sources))


def epoch_files(given: Iterable[FilePath], outputs: Collection[Path] = ()) -> list[Path]:
    """An output of an earlier fit may lie among the inputs. Any other file stays one, and is not overwritten."""

    def is_earlier_output(path: Path) -> bool:
        is_output = any(path.resolve() == each.resolve() for each in outputs)
        return is_output and any(map(next(read_batches(path, _OUTPUT_COLUMNS)).has, _OUTPUT_COLUMNS))

    if not (paths := expanded_paths(map(Path, given), reading.is_epoch_file, is_earlier_output)):
        raise InputError("No file was given.")
    return paths


def inputs_of(data: "Data", more: Collection[str] = (), every_column: bool = False) -> list[Input]:
    """The batches hold the columns that a fit needs and `more`, or every column."""
    given = [data] if isinstance(data, str | os.PathLike) else data
    if isinstance(given, Sequence):
        return [Input.of_file(path, more, every_column) for path in epoch_files(given)]
    table = read_any(data, (*reading.COLUMNS, *more), every_column)
    return [Input(table.origin, lambda: table.in_batches(reading.BATCH_ROWS))]


def solution_tables(
    chunks: Iterable[np.ndarray], options: FitOptions, origin: str, reasons: Counter[str]
) -> Iterator[pa.Table]:
    """Yield the output's rows, and count them by their reason. If all have bad values, the input is at fault."""
    is_listed = False
    for solutions in chunks:
        is_listed = is_listed or bool(np.isin(solutions["source_id"], options.known["source_id"]).any())
        reasons.update(
            {REASONS[code]: int(count) for code, count in enumerate(np.bincount(solutions["reason"])) if count}
        )
        yield solution_table(solutions, options.reference_epoch)
    if reasons.keys() <= set(REASONS[FIRST_BAD_VALUE:]):
        raise InputError(f"{origin}, {next(iter(reasons))}, for every source.")
    if len(options.known) and not is_listed:
        raise InputError(f"{origin}: none of its sources is in the list of sources. Check the `source_id` of both.")


def residual_tables(results: Results) -> Iterator[pa.Table]:
    yield residual_table(np.empty(0, RESIDUAL))
    yield from map(residual_table, results.residuals())


def figure_of(results: Results, source_id: int | None, reference_epoch: float) -> "Figure":
    from agis.epochs.plot import source_figure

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
    return source_figure(solutions[0], own(results.residuals()), reference_epoch)
