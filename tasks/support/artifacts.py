"""What the Prefect UI shows of a run besides its tasks and logs. The catalogue holds the same figures."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, cast
from uuid import UUID

from prefect import get_run_logger
from prefect.artifacts import (
    create_image_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)

from agis.errors import describe
from agis.kinds.summaries import Catalogued, PrimarySolved, Summary, residual_rows

from ...models.records import instrument
from ...models.records.runs import steps_of
from ...models.schema.steps import AnyStep, Stage
from .context import Run


@contextmanager
def at_best() -> Iterator[None]:
    """A Prefect server that is down must not cost a finished step."""
    try:
        yield
    except Exception as error:
        get_run_logger().warning("An artifact was not saved: %s", describe(error))


def show_table(key: str, description: str, rows: list[dict[str, Any]]) -> None:
    with at_best():
        create_table_artifact(rows, key, description)


def show_progress(run: Run, steps_done: int) -> None:
    percent = round(100 * steps_done / len(steps_of(run.record)))
    with at_best():
        if run.progress_artifact is None:
            created = create_progress_artifact(percent, "progress", "The share of the steps that is done")
            run.progress_artifact = cast(UUID, created)
        else:
            update_progress_artifact(run.progress_artifact, percent)


def show_step(run: Run, step: AnyStep, summary: Summary) -> None:
    figures = [
        {"figure": name, "value": value} for name, value in summary.stored().items() if not isinstance(value, list)
    ]
    show_table(f"step-{step.number}-{step}", summary.in_words(), figures)
    if isinstance(summary, PrimarySolved):
        _show_solution(run, summary)
    if isinstance(summary, Catalogued):
        show_table(
            "publication-gate", "The checks that decide on publication", [check._asdict() for check in summary.checks]
        )
    if step == steps_of(run.record)[-1]:
        show_progress(run, step.number)


def _show_solution(run: Run, summary: PrimarySolved) -> None:
    from agis.validation.convergence_plot import solution_figure

    with at_best():
        with run.catalogue.connect() as db:
            passes = {
                str(stage): [asdict(each) for each in instrument.load_passes(db, run.id, stage)]
                for stage in (Stage.PROVISIONAL, Stage.PRIMARY)
            }
        png = base64.b64encode(solution_figure(passes)).decode()
        create_image_artifact(f"data:image/png;base64,{png}", "convergence", "Convergence, and residuals by magnitude")
        show_table(
            "residuals-by-magnitude",
            "Along-scan residuals of the primaries",
            residual_rows(passes[Stage.PRIMARY][-1]["residuals_by_magnitude"]),
        )
    if summary.patterns:
        show_table("residual-search", "Patterns in the residuals", [each._asdict() for each in summary.patterns])
        if missing := summary.missing_effect:
            text = f"{missing.finding}\n\nThese settings add it:\n\n```toml\n{missing.settings}```"
            with at_best():
                create_markdown_artifact(text, "missing-effect", f"The model lacks an effect by {missing.dimension}")
    for table in summary.tables():
        show_table(table.key, table.caption, table.rows)
