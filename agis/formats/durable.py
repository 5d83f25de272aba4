"""Putting a file or folder in its place so that a power cut leaves either the old one or the whole new one."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agis.errors import InputError


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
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
def new_folder(folder: Path, prefix: str) -> Iterator[Path]:
    """Yield a hidden folder to fill, which then becomes `folder`. That may exist only if it is empty."""
    if os.path.lexists(folder) and not (folder.is_dir() and not folder.is_symlink() and not any(folder.iterdir())):
        raise InputError(f"{folder} already exists. Choose another folder, or remove it first.")
    try:
        make_folder(folder.absolute().parent)
        # Hidden, so that a schedule that watches the parent folder passes it over.
        scratch = tempfile.TemporaryDirectory(prefix=f".{prefix}-", dir=folder.absolute().parent)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from error
    with scratch:
        (draft := Path(scratch.name) / "draft").mkdir()
        yield draft
        put_in_place(draft, folder.absolute())
