"""Telling whether `agis verify` was given a run, a file or a release."""

import os
from pathlib import Path

from agis.errors import InputError
from agis.formats.kinds import format_of, unknown_format
from agis.published.release_files import MANIFEST, is_release

from ...models.exporting.verifying import Finding, Home, verify_file, verify_release, verify_run
from ...models.records import runs
from ...models.schema.database import snapshot
from ..storage import Storage


def is_on_disk(subject: str) -> bool:
    """Say whether a subject is a file or a release, and not a run. A name such as `try.csv` is always a file's."""
    return bool(format_of(Path(subject))) or (os.path.isdir(subject) and is_release(Path(subject)))  # noqa: PTH112


def verify_in(storage: Storage, subject: str) -> Finding:
    with snapshot(storage.catalogue) as db:
        home = Home(db, storage.store)
        if is_on_disk(subject):
            return verify_on_disk(home, Path(subject))
        try:
            runs.find_run(db, subject)
        except InputError:
            if os.path.isdir(subject):  # noqa: PTH112
                raise InputError(f"{subject}: this is not a release, as {MANIFEST} is missing.") from None
            if os.path.isfile(subject):  # noqa: PTH113
                raise unknown_format(Path(subject)) from None
            raise
        return verify_run(home, storage.reports, subject)


def verify_on_disk(home: Home | None, path: Path) -> Finding:
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    return verify_release(home, path) if path.is_dir() else verify_file(home, path)
