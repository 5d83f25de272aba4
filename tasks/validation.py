"""The validation report of a run, as the task that ends it."""

import base64

from prefect import get_run_logger, task
from prefect.artifacts import create_image_artifact

from agis.errors import describe
from agis.validation.report import build_report, write_report

from ..models.operations.run_reports import SOURCES_IN_OWN_REPORT, subject_of_run
from ..models.records.reports import sealing_report
from ..models.schema.steps import REPORT_TASK
from .support.artifacts import at_best, show_table
from .support.context import Resources, Run
from .support.step import UNCACHED

_SHOWN = ("corrections", "frame", "zero-point", "residuals", "covariance", "split-field")


def validation_report(run: Run) -> None:
    """End a run with its report. The catalogue is stored by now, and stands even if this fails."""
    if run.settings.validation.report:
        try:
            report_on(run.id, run.resources, SOURCES_IN_OWN_REPORT, is_checked=True)
        except Exception as error:
            get_run_logger().warning("The report was not made; `agis verify --repair` tries again. %s", describe(error))


def report_on(run_id: int, resources: Resources, most_sources: int | None = None, is_checked: bool = False) -> None:
    """Write a run's validation report, and show its verdict and main plots."""

    @task(name=REPORT_TASK, task_run_name=REPORT_TASK, description=report_on.__doc__, **UNCACHED)
    def report_task() -> None:
        subject = subject_of_run(
            resources.catalogue, resources.store, run_id, resources.workers, most_sources, is_checked
        )
        report = build_report(subject, resources.workers, resources.progress)
        with sealing_report(resources.catalogue, run_id, folder := resources.reports / str(run_id)):
            page = write_report(report, folder)
        get_run_logger().info("%s The report is %s", report.verdict, page)
        rows = [
            {
                "Figure": each.figure,
                "Here": each.value.replace("\n", "; "),
                "Gaia DR2": each.in_dr2,
                "Finding": each.finding,
            }
            for each in report.headlines
        ]
        show_table("validation", report.verdict, rows)
        for picture in report.pictures(_SHOWN):
            with at_best():
                create_image_artifact(
                    f"data:image/png;base64,{base64.b64encode(picture.png).decode()}",
                    f"validation-{picture.key}",
                    picture.caption,
                )

    report_task()
