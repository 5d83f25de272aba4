"""`agis log`, `agis verify` and `agis replay`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from agis.errors import DamageError, InputError

from ..flows.execution import Terminal
from ..flows.launch import flow_here
from ..flows.operating.subjects import is_on_disk, verify_in, verify_on_disk
from ..flows.storage import open_storage
from ..models.records import audit, runs
from ..models.schema.steps import Step
from ..services.connections import has_catalogue
from ..services.home import Home
from .reports import show_log
from .terminal import heading, progress_display, say


def log(arguments: Namespace) -> None:
    with open_storage() as storage, storage.catalogue.connect() as db:
        run_id = None if arguments.run is None else runs.find_run(db, arguments.run).id
        entries, broken_id = list(map(audit.described, audit.entries(db, run_id))), audit.first_broken_entry(db)
    if arguments.json:
        print(json.dumps(entries, indent=2))
    elif not entries:
        say("The log has no entry" + (" yet." if run_id is None else " for this run."))
    else:
        show_log(entries)
    if broken_id:
        raise DamageError(f"Entry {broken_id} of the audit log was altered, or the one before it removed.")


def verify(arguments: Namespace) -> None:
    subject = arguments.subject
    if arguments.repair and is_on_disk(subject):
        raise InputError("--repair is for a run. A file or a release is mended by writing it again.")
    if is_on_disk(subject) and not has_catalogue(Home.from_environment()):
        finding = verify_on_disk(None, Path(subject))
    else:
        with open_storage() as storage:
            if arguments.repair:
                _in_a_flow(arguments, "repair", subject, is_quiet=arguments.json)
            finding = verify_in(storage, subject)
    if arguments.json:
        print(json.dumps(finding.as_values(), indent=2))
    else:
        for title, lines in finding.sections():
            heading(title)
            say("\n".join(lines))
        say("" if finding.problems else f"\n{finding.verdict}")
    if finding.problems:
        has_remedy = is_on_disk(subject) or "`agis " in finding.verdict
        remedy = "" if has_remedy else f" `agis verify {finding.runs[0]['id']} --repair` tries to mend it."
        raise DamageError(finding.verdict + remedy)


def replay(arguments: Namespace) -> None:
    first = Step.named(arguments.step)
    _in_a_flow(arguments, "replay", arguments.run, from_step=f"{first.number} {first}")


def _in_a_flow(arguments: Namespace, name: str, run: str, is_quiet: bool = False, **more: Any) -> None:
    who = audit.Who.here(arguments.reason)
    with progress_display() as progress:
        lines, _ = flow_here("operating.replay", name, Terminal(arguments.workers, progress, who), run, **more)
    if not is_quiet:
        say("\n".join(lines))
