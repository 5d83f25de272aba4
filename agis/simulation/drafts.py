"""Writing a simulation so that an interrupted one leaves nothing that looks whole."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from agis.errors import InputError
from agis.formats.durable import put_in_place


@contextmanager
def drafted(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a hidden folder, and then move its contents into `folder`. The last of `names` is moved last."""
    for name in reversed(names):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} already exists. Choose another folder, or remove it first.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".simulating-", dir=folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from error
    with scratch:
        yield Path(scratch.name)
        for path in sorted(Path(scratch.name).iterdir(), key=lambda path: path.name == names[-1]):
            put_in_place(path, folder / path.name)
