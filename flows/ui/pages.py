"""The artifacts that an auditor reads, as Markdown. Whatever comes from a user is escaped, and so stays text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...models.operations import publication
from ...models.records import audit, provenance

Values = Mapping[str, Any]
_MOST_INPUT_FILES = 200


class Markdown(str):
    """Text that is already Markdown."""


def escaped(value: object) -> str:
    if isinstance(value, Markdown):
        return value
    text = "".join(char if char.isprintable() else " " for char in ("" if value is None else str(value)))
    text = re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", text)
    # Markdown would still make a link of whatever looks like an address. An empty comment breaks that up unseen.
    return re.sub(r"(?i)(:(?=\\/)|www|@)", r"\1<!-- -->", text)


def table(headings: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [map(escaped, headings), ["---"] * len(headings), *(map(escaped, row) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def listed(lines: Iterable[object]) -> str:
    return "\n".join(f"- {escaped(line)}" for line in lines)


def page(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks))


def link_to(run: Values) -> Markdown:
    label = escaped(f"{run['id']}, {run['name']}")
    return Markdown(f"[{label}](/v2/runs/flow-run/{run['flow_run_id']})" if run.get("flow_run_id") else label)


def _time(event: Values) -> str:
    return event["at"][:19].replace("T", " ")


def log_table(entries: Iterable[Values]) -> str:
    rows = (
        (_time(each), each["action"], each["run_id"], each["by"], each["reason"], audit.in_words(each))
        for each in entries
    )
    return table(("Time (UTC)", "Action", "Run", "By", "Reason", "What"), rows)


def provenance_page(run: Values, report_link: str | None) -> str:
    """Return the page of what made a run, from its description as `agis show --json` prints it."""
    facts = {
        "Status": run["status"] + (", and published now" if run["published"] else ""),
        "Note": run["reason"],
        "Delivery": run["delivery"],
        "solution_id": run["solution_id"],
        "Checksum of the catalogue": run["content_checksum"],
        "SHA-256 of all inputs": run["input_sha256"],
        "Code": provenance.code_version(run["versions"]),
        "Processor": run["versions"].get("processor"),
    }
    files = [(each["path"], f"{each['bytes']:,}", each["sha256"]) for each in run["inputs"]]
    report = f"[Open the validation report]({report_link})" if report_link else ""
    return page(
        f"# Run {run['id']}, {escaped(run['name'])}",
        report or (escaped(f"The validation report is {run['report']}") if run["report"] else ""),
        table(("Of this run", "Value"), ((key, value) for key, value in facts.items() if value)),
        "## Publication history",
        listed(map(publication.in_words, run["publications"])) or "It has never been published.",
        "## Who did what",
        log_table(run["log"]) if run["log"] else "It was made before there was an audit log.",
        "## Settings that differ from the defaults",
        # An indented block is code, and has no fence that a value could close.
        "\n".join(f"    {line}" for line in run["own_settings"].splitlines()) or "None does.",
        "## Ancestors",
        listed("Run {of} {relation} run {id}, {name} ({status}).".format(**each) for each in run["ancestors"])
        or "It started from no other run.",
        "## Input files",
        table(("File", "Bytes", "SHA-256"), files[:_MOST_INPUT_FILES]) if files else "Step 1 has not recorded them.",
        f"`agis show {run['id']}` lists all {len(files):,}." * (len(files) > _MOST_INPUT_FILES),
        "## Versions",
        table(("Part", "Version"), sorted(run["versions"].items())),
    )


def published_page(deliveries: Sequence[Values]) -> str:
    """Return the page of what is published. A delivery has its `path`, `view`, `run`, `report_link` and `history`."""
    blocks = ["# Published now", "" if deliveries else "Nothing has been published."]
    for each in deliveries:
        run, link = each["run"], each["report_link"]
        report = Markdown(f"[Open the validation report]({link})" if link else "")
        facts = {"Run": link_to(run), "SQL view": each["view"], "solution_id": run["solution_id"], "Report": report}
        events = (
            (_time(e), e["action"], f"{e['run_id']}, {e['run']}", e["by"], e["reason"]) for e in each["history"][::-1]
        )
        blocks += [
            f"## {escaped(each['path'])}",
            table(list(facts), [facts.values()]),
            table(("Time (UTC)", "Action", "Run", "By", "Reason"), events),
        ]
    return page(*blocks)
