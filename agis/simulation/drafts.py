"""Writing a simulation so that an interrupted one leaves nothing that looks whole."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from agis.errors import InputError
from agis.formats.durable import drafts_in, put_in_place


@contextmanager
def drafted(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a hidden folder, and then move its contents into `folder`. The last of `names` is moved last."""
    for name in reversed(names):
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} already exists. Choose another folder, or remove it first.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from error
    with drafts_in(folder, folder) as scratch:
        yield scratch
        for path in sorted(scratch.iterdir(), key=lambda path: path.name == names[-1]):
            put_in_place(path, folder / path.name)
