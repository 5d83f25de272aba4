"""A run's description, for a person to read."""

import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from ..models.settings import Settings
from ..models.steps import Step
from ..tasks.wording import in_words
from .terminal import duration, say, show_table

Description = Mapping[str, Any]


def status_in_words(run: Description) -> str:
    return "published" if run["published"] else run["status"]


def show_outcome(run: Description) -> None:
    took = f" in {duration(run['seconds'])}" if run["seconds"] is not None else ""
    verdict = f"{run['status']}{took}" + (", and is published" if run["published"] else "")
    say(f"\nRun {run['id']}, {run['name']}: {verdict}\n", "bold")
    show_table(("Step", ">Time", "Result"), map(_step_row, run["steps"]))


def _step_row(record: Description) -> tuple[str, str, str]:
    step, attempts = Step(record["step"]), record["attempts"]
    if not attempts:
        return step.heading, "", record["status"]
    last = attempts[-1]
    result = (
        in_words(step, record["summary"])
        if record["summary"]
        else ": ".join(filter(None, (last["status"], last["error"])))
    )
    return (
        step.heading,
        duration(last["seconds"]),
        result + (f" (attempt {len(attempts)})" if len(attempts) > 1 else ""),
    )


def show_next_commands(run: Description) -> None:
    name = shlex.quote(run["name"]) if not run["name"].startswith("-") else run["id"]
    say(f"\nNext: agis export {name} catalogue.parquet\n      agis show {name}")


def show_provenance(run: Description) -> None:
    say(f"\nStarted {run['started_at']} on the delivery {run['delivery']}")
    if run["previous_id"]:
        say(f"Started from run {run['previous_id']}")
    if run["error"]:
        say(f"Error: {run['error']}")

    if passes := [(stage, each) for stage, reports in run["passes"].items() for each in reports]:
        say("\nSolver\n", "bold")
        show_table(
            ("Solution", ">Pass", "Method", ">Iterations", ">Change, µas", ">Residuals / errors"),
            (
                (
                    stage,
                    p["number"],
                    p["method"],
                    len(p["updates_uas"]),
                    f"{p['change_uas']:.3f}",
                    f"{p['residual_scatter']:.3f}",
                )
                for stage, p in passes
            ),
        )
    if run["inputs"]:
        say("\nInputs\n", "bold")
        show_table(("File", ">Bytes", "SHA-256"), ((f["path"], f"{f['bytes']:,}", f["sha256"]) for f in run["inputs"]))

    defaults = dict(flattened(Settings().of_a_run()))
    changed = [f"{key} = {value}" for key, value in flattened(run["settings"]) if value != defaults.get(key)]
    say("\nSettings\n", "bold")
    say("\n".join([*changed, f"{'The rest' if changed else 'All'} are the defaults; --json lists them."]))
    say("\nVersions\n", "bold")
    show_table(("Part", "Version"), sorted(run["versions"].items()))


def flattened(settings: Description, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
