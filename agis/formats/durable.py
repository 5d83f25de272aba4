"""Putting a file or folder in its place so that a power cut leaves either the old one or the whole new one."""

import errno
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from agis.errors import InputError

# The last two prefixes are those of earlier releases.
_DRAFT = re.compile(r"\.(agis|importing|simulating)-[a-z0-9_]{8}")
_LOCKED_WITHIN_S = 60


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    if os.name == "nt":  # which can open no folder, and sync no file that is open for reading
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder, and make its changes last by themselves.
        if not (error.errno == errno.EINVAL and path.is_dir()):
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents, if need be, so that they outlast a power cut."""
    missing = [each for each in (folder, *folder.parents) if not each.is_dir()]
    folder.mkdir(mode=mode, parents=True, exist_ok=True)
    for each in missing:
        sync(each.parent)


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a file or a folder. When this returns, both its content and its new name are on the disk."""
    for each in (*draft.rglob("*"), draft):
        sync(each)
    draft.replace(path)
    sync(path.parent)


@contextmanager
def naming_a_full_disk(path: Path) -> Iterator[None]:
    """Make an error for lack of room name what was being written, which the system does not."""
    try:
        yield
    except OSError as error:
        is_a_draft = error.filename is None or _DRAFT.search(str(error.filename))
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and is_a_draft:
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise


@contextmanager
def drafts_in(folder: Path, destination: Path) -> Iterator[Path]:
    """Lend a hidden folder for drafts in `folder`, having removed those that killed commands left beside it.

    It is hidden so that a schedule that watches `folder` passes it over, and locked for as long as it is in use.
    """
    with naming_a_full_disk(destination):
        try:
            make_folder(folder)
            scratch = tempfile.TemporaryDirectory(prefix=".agis-", dir=folder)
        except OSError as error:
            raise InputError(f"{destination}: cannot write there: {error.strerror}.") from error
        with scratch, _locked(Path(scratch.name)):
            for other in folder.glob(".*-????????"):
                if other.name != Path(scratch.name).name and _DRAFT.fullmatch(other.name):
                    _remove_if_abandoned(other)
            yield Path(scratch.name)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Yield whether the lock was had. The system releases it however the process ends."""
    with ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError):
            is_locked = False
        else:
            is_locked = True
        yield is_locked


def _remove_if_abandoned(folder: Path) -> None:
    with suppress(OSError):
        # One that is new and empty may be about to be locked.
        if any(folder.iterdir()) or time.time() - folder.stat().st_mtime > _LOCKED_WITHIN_S:
            with _locked(folder) as is_abandoned:
                if is_abandoned:
                    shutil.rmtree(folder)


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder to fill, which then becomes `folder`. That may exist only if it is empty."""
    if os.path.lexists(folder) and not (folder.is_dir() and not folder.is_symlink() and not any(folder.iterdir())):
        raise InputError(f"{folder} already exists. Choose another folder, or remove it first.")
    with drafts_in(folder.absolute().parent, folder) as scratch:
        (draft := scratch / "draft").mkdir()
        yield draft
        put_in_place(draft, folder.absolute())
