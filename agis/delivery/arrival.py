"""Finding the deliveries in an inbox, and telling whether one is still being copied."""

import os
import re
from contextlib import suppress
from pathlib import Path

from agis.delivery.folder import MANIFEST_NAME
from agis.formats.kinds import format_of

_PARTIAL_SUFFIXES = (".part", ".partial", ".filepart", ".tmp", ".crdownload", "._copying_")
# rsync writes .name.AbC123 and then renames it.
_RSYNC_DRAFT = re.compile(r"\.(?!_)(.+)\.\w{6}")
_PARQUET_END = b"PAR1"


def deliveries_in(inbox: Path) -> list[Path]:
    """Return the inbox's folders, or their `delivery` as `agis simulate` writes it; or the inbox, if it is one."""
    if (inbox / MANIFEST_NAME).exists():
        return [inbox.resolve()]
    visible = (path for path in inbox.iterdir() if not path.name.startswith(".") and path.name != "lost+found")
    folders = sorted(path for path in visible if path.is_dir())
    # Unlike `Path.is_dir`, this does not raise for a folder that is closed to us.
    return [(path / "delivery" if os.path.isdir(path / "delivery") else path).resolve() for path in folders]  # noqa: PTH112


def still_arriving(folder: Path, settled_before_s: float) -> str | None:
    """Return a sign that files are still being written, if there is one."""
    for path in (folder, *folder.rglob("*")):
        draft = _RSYNC_DRAFT.fullmatch(path.name)
        if path.name.lower().endswith(_PARTIAL_SUFFIXES) or (draft and format_of(Path(draft[1]))):
            return f"{path.name} is a partial file"
        # A copy can carry an old modification time over, but not an old change time.
        if path.stat().st_ctime > settled_before_s:
            return f"{path.name} has only just changed"
        if format_of(path) == "parquet" and path.is_file() and not path.name.startswith(".") and _is_cut_short(path):
            return f"{path.name} is cut short"
    return None


def last_change_s(folder: Path) -> float:
    """Return when anything in a folder last changed, as far as it can be read."""
    latest_s = folder.stat().st_ctime
    for path in folder.rglob("*"):
        with suppress(OSError):
            latest_s = max(latest_s, path.stat().st_ctime)
    return latest_s


def _is_cut_short(parquet: Path) -> bool:
    with parquet.open("rb") as file:
        file.seek(max(parquet.stat().st_size - len(_PARQUET_END), len(_PARQUET_END)))
        return file.read() != _PARQUET_END
