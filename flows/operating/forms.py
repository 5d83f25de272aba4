"""The flows that compute no solution. Each gives its answer as its state's message, and more in an artifact."""

from prefect import State
from prefect.artifacts import create_markdown_artifact
from prefect.states import Completed, Failed

from agis.errors import InputError

from ...models.exporting.verifying import Finding
from ...models.operations import comparison, pruning, publication
from ...models.records import runs
from ...models.schema.database import snapshot
from ..execution import agis_flow, attended, show_in_the_ui, who_asked
from ..ui import pages
from .subjects import verify_in


@agis_flow("agis-publish", run_name="publish run {run}")
def publish_or_roll_back(run: str, reason: str, force: bool = False, operator: str = "") -> State:
    """Make a finished run the published one of its delivery. Naming an earlier run rolls back to it.

    Args:
        run: The name or id of the run. The artifact "published" lists those that have been published before.
        reason: Why, for the audit log.
        force: Publish it even if it failed the gate.
        operator: Who you are, for the audit log.
    """
    if not reason.strip():
        raise InputError("Give a reason.")
    with attended() as storage:
        who = who_asked(operator, reason)
        record, action = publication.publish_checked(storage.catalogue, storage.store, run.strip(), force, who)
        show_in_the_ui(storage)
    return Completed(message=publication.announcement(record, action))


@agis_flow("agis-compare", run_name="compare runs {first} and {second}")
def compare_two_runs(first: str, second: str) -> State:
    """Show what differs between two runs: inputs, settings, code and results.

    Args:
        first: The name or id of a run.
        second: The name or id of the run to set against it.
    """
    with attended() as storage, snapshot(storage.catalogue) as db:
        pair = runs.find_run(db, first.strip()), runs.find_run(db, second.strip())
        parts = comparison.as_parts(comparison.compare_runs(db, storage.store, *pair))
    blocks = [f"# Run {pages.link_to(pair[0]._asdict())} against run {pages.link_to(pair[1]._asdict())}"]
    for part in parts:
        table = pages.table([each.removeprefix(">") for each in part.headings], part.rows) if part.rows else ""
        blocks += [f"## {part.title}", pages.listed(part.lines), table]
    create_markdown_artifact(pages.page(*blocks), "comparison", f"Run {pair[0].id} against run {pair[1].id}")
    return Completed(message=f"{'. '.join(part.title for part in parts)}. The artifact has the figures.")


@agis_flow("agis-verify", run_name="verify")
def verify_one(subject: str) -> State:
    """Check that a run, an exported file or a release is still as it was written.

    Args:
        subject: The name or id of a run, or the full path of a file or of a release's folder.
    """
    with attended() as storage:
        finding = verify_in(storage, subject.strip())
    create_markdown_artifact(_page_of(finding), "verification", "What was checked, and what was found")
    return Failed(name="Damaged", message=finding.verdict) if finding.problems else Completed(message=finding.verdict)


def _page_of(finding: Finding) -> str:
    sections = (f"## {pages.escaped(title)}\n\n{pages.listed(lines)}" for title, lines in finding.sections())
    return pages.page(f"**{pages.escaped(finding.verdict)}**", *sections)


@agis_flow("agis-prune", run_name="prune")
def prune_old_runs(
    run: str = "", keep: int | None = None, dry_run: bool = False, reason: str = "", operator: str = ""
) -> State:
    """Delete the data of old runs, and keep their history.

    Args:
        run: The name or id of one run to prune. Leave it empty if you give `keep`.
        keep: Prune all but so many of the newest runs, and those that are published or still needed.
        dry_run: Only list the runs.
        reason: Why, for the audit log.
        operator: Who you are, for the audit log.
    """
    references = [run.strip()] if run.strip() else []
    pruning.check_choice(references, keep)
    with attended() as storage:
        who = who_asked(operator, reason)
        pruned = pruning.prune_runs(storage.catalogue, storage.store, references, keep, dry_run, who)
        show_in_the_ui(storage)
    return Completed(message=" ".join(pruned.lines()))
