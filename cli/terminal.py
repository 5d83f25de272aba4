"""Text, tables and progress bars. Whatever comes from a user is shown as it is, never as markup."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table

from agis.progress import Progress

_PIPED_WIDTH = 110
_SECONDS_BETWEEN_LOG_LINES = 30


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    return console


def plain(text: str) -> str:
    """Escape the control characters through which a name could steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def say(text: str = "", style: str | None = None) -> None:
    _console().print(plain(text), style=style, soft_wrap=True)


def heading(text: str) -> None:
    say(f"\n{text}\n", "bold")


def show_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a table; a heading that starts with ">" has its column aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for text in headings:
        table.add_column(text.removeprefix(">"), justify="right" if text.startswith(">") else "left", overflow="fold")
    for row in rows:
        table.add_row(*("" if cell is None else plain(str(cell)) for cell in row))
    _console().print(table)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.0f} s" if seconds < 600 else f"{seconds / 60:.0f} min"


class _LogLines:
    """Progress for a log file: a line when an activity starts, and one now and then while it lasts."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._last_line: dict[str, float] = {}

    def __call__(self, activity: str, done: int, total: int | None, note: str) -> None:
        is_new = activity not in self._last_line
        if is_new or (note and time.monotonic() - self._last_line[activity] > _SECONDS_BETWEEN_LOG_LINES):
            self._last_line[activity] = time.monotonic()
            self._console.print(plain(f"{activity} ..." if is_new else f"{activity}: {note}"), soft_wrap=True)


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Show one bar per activity on a terminal, and plain lines elsewhere. Both go to standard error."""
    console = _console(stderr=True)
    if not console.is_terminal:
        yield _LogLines(console)
        return
    label, note_column = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}"))
    bars = Bars(
        label, BarColumn(16), TimeElapsedColumn(), note_column, console=console, transient=True, refresh_per_second=4
    )
    known: dict[str, TaskID] = {}
    lock = threading.Lock()

    def report(activity: str, done: int, total: int | None, note: str) -> None:
        with lock:
            if activity not in known:
                known[activity] = bars.add_task(activity, total=total, note="")
            # `update` cannot take a known total back to an unknown one.
            bars.tasks[known[activity]].total = total
            bars.update(known[activity], completed=done, note=plain(note))

    with bars:
        yield report
