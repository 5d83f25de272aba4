"""The most memory that each process of a run takes, and the most disk."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_EVERY_S = 2.0


def _peak_gib(process: psutil.Process) -> float:
    """The kernel keeps this mark, so a short peak between two looks is not missed."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].partition("kB")[0] or 0) / 2**20


@contextmanager
def watched(home: Path) -> Iterator[dict[str, float]]:
    """Yield figures that grow meanwhile: of the services, which work in `home`, and of the disk that holds it."""
    peaks, is_over, free_bytes = dict[str, float](), threading.Event(), shutil.disk_usage(home.parent).free

    def note(name: str, value: float) -> None:
        peaks[name] = max(peaks.get(name, 0.0), round(value, 2))

    def watch() -> None:
        while not is_over.wait(_EVERY_S):
            note("disk_gb", (free_bytes - shutil.disk_usage(home.parent).free) / 1e9)
            for process in psutil.process_iter():
                with suppress(psutil.Error, OSError):
                    if (folder := Path(process.cwd())).is_relative_to(home):
                        note(f"{folder.relative_to(home).parts[0]}_peak_gib", _peak_gib(process))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        is_over.set()
        watcher.join()
