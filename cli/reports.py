"""A run's description, for a person to read."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from agis.kinds.summaries import Catalogued, PrimarySolved, Summary, residual_rows
from agis.settings.file import differences

from ..models.operations import publication
from ..models.records import audit
from ..models.schema.step_summaries import summary_from
from ..models.schema.steps import STEPS, AnyStep, Stage, Step
from .terminal import duration, heading, say, show_table

Description = Mapping[str, Any]


def show_outcome(run: Description) -> None:
    took = f" after {duration(run['seconds'])}" if run["seconds"] is not None else ""
    heading(f"Run {run['id']}, {run['name']}: {run['status']}{took}" + (", and published" if run["published"] else ""))
    show_table(("Step", ">Time", "Result"), (_step_row(run, each) for each in run["steps"]))
    if not isinstance(primary := _summary(run, Step.PRIMARY), PrimarySolved):
        return
    for _, title, _, rows, notes in primary.tables():
        if notes:
            heading(title)
            headings = (f">{name}" if place > 1 else name for place, name in enumerate(rows[0]))
            show_table(headings, (row.values() for row in rows))
            say("\n" + "\n".join(notes))
    if missing := primary.missing_effect:
        say(f"\n{missing.finding}\nThese lines of a settings file add it to the model:\n\n{missing.settings}")


def _summary(run: Description, step: AnyStep) -> Summary | None:
    stored = next((each["summary"] for each in run["steps"] if each["step"] == step), None)
    return summary_from(step, stored, run["manifest"]) if stored else None


def _step_row(run: Description, record: Description) -> tuple[str, str, str]:
    step, attempts = STEPS[record["step"]], record["attempts"]
    if not attempts:
        return step.heading, "", record["status"]
    last = attempts[-1]
    summary = _summary(run, step)
    result = summary.in_words() if summary else ": ".join(filter(None, (last["status"], last["error"])))
    return step.heading, "reused" if last["reused_from"] else duration(last["seconds"]), result


def show_next_commands(run: Description) -> None:
    name = run["id"] if run["name"].startswith("-") else shlex.quote(run["name"])
    say(f"\nNext: agis export {name} catalogue.parquet\n      agis show {name}")
    _show_report(run)


def _show_report(run: Description) -> None:
    if run["report"]:
        say(f"\nThe validation report is {run['report']}")


def show_audit(run: Description) -> None:
    say(f"\nStarted {run['started_at']} on {run['delivery']}")
    if run["reason"]:
        say(run["reason"])
    for ancestor in run["ancestors"]:
        say("Run {of} {relation} run {id}, {name}.".format(**ancestor))
    for event in run["publications"]:
        say(publication.in_words(event))
    for key in ("solution_id", "content_checksum", "input_sha256"):
        if run[key] is not None:
            say(f"{key}: {run[key]}")
    if run["log"]:
        heading("Audit log")
        show_log(run["log"])
    _show_attempts(run)
    _show_solution(run)
    _show_provenance(run)
    _show_report(run)


def show_log(entries: Iterable[Mapping[str, Any]]) -> None:
    rows = (
        (
            each["at"][:19].replace("T", " "),
            each["action"],
            each["run_id"] and f"{each['run_id']} {each['run']}",
            each["by"],
            each["reason"],
            audit.in_words(each),
        )
        for each in entries
    )
    show_table(("Time (UTC)", "Action", "Run", "By", "Reason", "What"), rows)


def _show_rows(title: str, rows: list[dict[str, Any]]) -> None:
    if rows:
        heading(title)
        show_table(rows[0], (row.values() for row in rows))


def _show_attempts(run: Description) -> None:
    rows = [
        {
            "Step": f"{step['number']} {step['step']}",
            ">Attempt": each["attempt"],
            "Status": f"from run {each['reused_from']}" if each["reused_from"] else each["status"],
            "Host": each["host"],
            "Started (UTC)": each["started_at"][:19].replace("T", " "),
            ">Time": duration(each["seconds"]),
            ">Peak memory": each["peak_memory_bytes"] and f"{each['peak_memory_bytes'] / 2**20:,.0f} MiB",
            "Error": each["error"],
        }
        for step in run["steps"]
        for each in step["attempts"]
    ]
    _show_rows("Attempts", rows)


def _show_solution(run: Description) -> None:
    rows = [
        {
            "Solution": stage,
            ">Pass": each["number"],
            "Method": each["method"],
            ">Iterations": len(each["updates_uas"]),
            ">Change, µas": f"{each['change_uas']:.3f}",
            ">Residuals / errors": f"{each['residual_scatter']:.3f}",
        }
        for stage, passes in run["passes"].items()
        for each in passes
    ]
    _show_rows("Convergence", rows)
    if isinstance(primary := _summary(run, Step.PRIMARY), PrimarySolved):
        for table in primary.tables():
            _show_rows(table.title, [] if table.notes else table.rows)
        _show_rows("Residuals by magnitude", residual_rows(run["passes"][Stage.PRIMARY][-1]["residuals_by_magnitude"]))
    if isinstance(last := _summary(run, Step.POSTPROCESS), Catalogued):
        checks = [{"": "ok" if each.passed else "FAILS", "Check": each.finding} for each in last.checks]
        _show_rows("Publication gate", checks)


def _show_provenance(run: Description) -> None:
    files = [
        {"File": file["path"], ">Bytes": f"{file['bytes']:,}", "SHA-256": file["sha256"]} for file in run["inputs"]
    ]
    _show_rows("Inputs", files)
    changed = run["own_settings"].splitlines()
    heading("Settings")
    say("\n".join([*changed, f"{'The rest' if changed else 'All'} are the defaults; --json lists them."]))
    _show_rows("Versions", [{"Part": part, "Version": version} for part, version in sorted(run["versions"].items())])
    for each in run["executions"][:-1]:
        for part, (then, _) in differences(each["versions"], run["versions"]).items():
            say(f"Execution {each['number']}, started {each['started_at']}, had {part} {then}.")
