"""`agis verify`: what a run, an exported file or a release is, and whether it is still as it was written."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, select

from agis.errors import InputError
from agis.formats.checksums import file_sha256
from agis.formats.kinds import format_of
from agis.formats.store import ArrayStore
from agis.formats.writers.stamp import CONTENT_CHECKSUM
from agis.published.exported import Inspected, unpacked_sha256
from agis.published.release_files import MANIFEST, check_release

from ..integrity import soundness
from ..operations.publication import published_runs
from ..records import audit, runs
from ..records.final_rows import FinalRows
from ..schema.steps import SOLVED, Status
from ..schema.tables import exported_file, run
from . import tables
from .stamping import RELEASE, Export, origin_of, publication_history

_OF_ORIGIN = ("solution_id", "home", "home_id", "code_version", "input_sha256", "gate")


class Finding(NamedTuple):
    """The outcome of `agis verify`. `runs` are those that the subject is or came from; `limits` went unchecked."""

    subject: str
    runs: list[dict[str, Any]]
    checked: list[str]
    problems: list[str]
    limits: list[str]

    @property
    def verdict(self) -> str:
        if self.problems:
            return f"{self.subject} is damaged or altered. {self.problems[0]}"
        return f"{self.subject} is sound{', as far as it can be checked' * bool(self.limits)}."

    def sections(self) -> Iterator[tuple[str, list[str]]]:
        """Yield the rest of the finding, for a person to read."""
        for each in self.runs:
            standing = ", and is published now" if each["published"] else ""
            status = [f"Its status is {each['status']}{standing}."] if each["status"] else []
            origin = [f"{key}: {each[key]}" for key in _OF_ORIGIN if each[key] is not None]
            yield f"Run {each['id']}, {each['name']}", [*status, *each["publications"], *origin]
        for title, lines in (("Wrong", self.problems), ("Checked", self.checked), ("Limits", self.limits)):
            if lines:
                yield title, lines

    def as_values(self) -> dict[str, Any]:
        return {"sound": not self.problems, **self._asdict()}


class Home(NamedTuple):
    """A snapshot of the catalogue, with its store."""

    db: Connection
    store: ArrayStore


def verify_run(home: Home, report_folders: Path, reference: str) -> Finding:
    record = runs.find_run(home.db, reference)
    checked, damage, limits = soundness.verify_run(home.db, home.store, report_folders, record)
    problems = [each.problem for each in damage]
    identity = _identity(home, record, with_origin=not problems)
    return Finding(f"Run {record.id}, {record.name},", [identity], checked, problems, limits)


def verify_file(home: Home | None, path: Path) -> Finding:
    """Check an exported file against its own header, and against the catalogue if there is a `home`."""
    try:
        sha256 = unpacked_sha256(path)
    except InputError as error:
        return Finding(str(path), [], [], [str(error)], [])
    if home and (finding := _by_its_bytes(home, str(path), sha256)):
        return finding
    found = Inspected.of(path)
    own = "its rows and its header, against the checksums in that header"
    finding = Finding(str(path), [], [own] * found.is_stamped, found.problems, [])
    # A stamp that is damaged may still lead to its run.
    if found.is_stamped and not (home and (_is_of(home, found.stamp) or not found.has_sound_stamp)):
        return _of_another_home(finding, found.stamp)
    if home is None:
        if found.problems:
            return finding
        raise InputError(f"{path}: it has no checksum of its own, and this AGIS_HOME has no catalogue to ask.")
    return _by_its_rows(home, finding, found, has_header=format_of(path) != "csv")


def verify_release(home: Home | None, folder: Path) -> Finding:
    manifest, problems = check_release(folder)
    checked = [f"{len(manifest.get('files', ())):,} files, against the hashes in {MANIFEST}"]
    finding = Finding(f"The release {folder}", [], checked, problems, [])
    if not manifest:
        return finding._replace(checked=[])
    if home and (known := _by_its_bytes(home, finding.subject, file_sha256(folder / MANIFEST))):
        return known._replace(checked=[*checked, *known.checked], problems=[*problems, *known.problems])
    if not (home and _is_of(home, manifest)):
        return _of_another_home(finding, manifest)
    (record,) = _named_in(home.db, manifest)
    finding = finding._replace(runs=[_identity(home, record)])
    sealed = FinalRows.of(record).sealed(home.db)
    released = select(exported_file).filter_by(run_id=record.id, table_name=RELEASE)
    if home.db.execute(released.limit(1)).first() or (sealed and sealed.value != manifest.get(CONTENT_CHECKSUM)):
        return finding._replace(problems=[*problems, f"Its {MANIFEST} is not one that this home wrote for that run."])
    return finding._replace(limits=["This home has no record of it, as after a backup was restored."])


def _is_of(home: Home, stated: Mapping[str, Any]) -> bool:
    """Say whether a stamp or a manifest names a run of this home."""
    # A home that was restored or copied gives the ids of later runs out again, so the solution must match too.
    same = (str(each.solution_id) == str(stated.get("solution_id")) for each in _named_in(home.db, stated))
    return stated.get("home_id") == runs.home_id(home.db) and any(same)


def _by_its_bytes(home: Home, subject: str, sha256: str) -> Finding | None:
    """Look a file up by its SHA-256 among those that this home wrote. Equal runs give equal CSV, so may all match."""
    written = select(exported_file).filter_by(sha256=sha256).order_by(exported_file.c.id.desc())
    if not (first_of := {each.run_id: each for each in home.db.execute(written)}):
        return None
    records = [runs.find_run(home.db, run_id) for run_id in sorted(first_of)]
    checked = [
        f"every byte, against the {'manifest' if each.table_name == RELEASE else f'table `{each.table_name}`'} of run "
        f"{each.run_id} that {each.user_name} on {each.host} wrote at {audit.utc(each.exported_at)}"
        for each in first_of.values()
    ]
    return Finding(subject, [_identity(home, each) for each in records], checked, [], _doubts(home.db, records))


def _by_its_rows(home: Home, finding: Finding, found: Inspected, has_header: bool) -> Finding:
    """Judge a file that this home did not write as it is: one that was altered, saved again, or written long ago."""
    same_solution = runs.LISTED.where(run.c.solution_id.in_(found.solution_ids))
    candidates = _named_in(home.db, found.stamp) or list(home.db.execute(same_solution))
    matches = [each for each in candidates if found.content and found.content.value in _contents(home, each, found)]
    problems = list(finding.problems)
    is_unjudged = not (matches or problems or found.is_stamped)
    if is_unjudged and candidates and all(_has_left_nothing(home, each) for each in candidates):
        raise InputError(
            f"{finding.subject}: it has no checksum, and its run {candidates[0].id} was pruned without seals."
        )
    if not (matches or problems):
        whose = f"those of run {candidates[0].id}" if candidates else "those of any run that this home knows of"
        problems.append(f"Its rows cannot be shown to be {whose}.")
    elif matches and found.is_stamped and not problems:
        exported = select(exported_file).filter_by(run_id=matches[0].id, content_checksum=found.stamp[CONTENT_CHECKSUM])
        if home.db.execute(exported.limit(1)).first():
            problems.append("Every value is as it was exported, but this is not the file that agis wrote.")
    limits = ["Its header has no checksum, so only its values were checked."] * (has_header and not found.is_stamped)
    return finding._replace(
        runs=[_identity(home, each) for each in matches or candidates],
        checked=[*finding.checked, *["its values, against the catalogue"] * bool(candidates)],
        problems=problems,
        limits=[*limits, *_doubts(home.db, matches)],
    )


def _has_left_nothing(home: Home, record: Row) -> bool:
    return record.status == Status.PRUNED and FinalRows.of(record).sealed(home.db) is None


def _named_in(db: Connection, stamp: Mapping[str, Any]) -> list[Row]:
    """Return the runs that a stamp may mean: by id, or for an earlier release by name."""
    # A name gains `~` and the id when another run takes it.
    if str(stamp.get("run_id")).isdecimal():
        return [each for each in db.execute(runs.LISTED) if each.id == int(stamp["run_id"])]
    name = stamp.get("run")
    return [each for each in db.execute(runs.LISTED) if name and each.name in (name, f"{name}~{each.id}")]


def _contents(home: Home, record: Row, found: Inspected) -> Iterator[str]:
    """Yield the checksums of a run's tables, the cheapest first."""
    yield from home.db.scalars(select(exported_file.c.content_checksum).filter_by(run_id=record.id))
    if sealed := FinalRows.of(record).sealed(home.db):
        yield sealed.value
    if record.status in SOLVED and not soundness.small_damage(home.db, record):
        wanted = found.stamp.get("table") or (tables.SOURCES if found.solution_ids else None)
        for name in tables.names_of(record):
            if wanted in (None, name) and not (sealed and name == tables.SOURCES):
                yield Export.of_checked(home.db, home.store, record, name).content.value


def _of_another_home(finding: Finding, stated: Mapping[str, Any]) -> Finding:
    identity = {"id": stated.get("run_id"), "name": stated.get("run"), "status": None, "published": None}
    identity |= {key: stated.get(key) for key in _OF_ORIGIN} | {"publications": [stated.get("publication", "")]}
    limit = (
        "This home does not have its run, so what is said here of that is its own word, as of the day that it was "
        "written. Only the home that has the run can tell if the checksums themselves were rewritten."
    )
    return finding._replace(runs=[identity], limits=[limit])


def _doubts(db: Connection, records: list[Row]) -> list[str]:
    """Return the faults of the audit log that put these runs' publication history in doubt."""
    return list(dict.fromkeys(each.problem for record in records for each in soundness.log_damage(db, record)))


def _identity(home: Home, record: Row, with_origin: bool = True) -> dict[str, Any]:
    db, origin = home.db, dict[str, Any]()
    has_ended = record.status in (*SOLVED, Status.PRUNED) and runs.next_step(db, record.id) is None
    if with_origin and has_ended:
        origin = origin_of(db, home.store, record)
        origin["home"] = str(origin["home"])
    return {
        "id": record.id,
        "name": record.name,
        "status": record.status,
        "published": record.id in published_runs(db).values(),
        **{key: origin.get(key) for key in _OF_ORIGIN},
        "publications": publication_history(db, record),
    }
