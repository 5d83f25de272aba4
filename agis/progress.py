"""How long work tells a terminal where it is."""

from typing import Protocol


class Progress(Protocol):
    def __call__(self, activity: str, done: int, total: int | None, note: str) -> None:
        """Report on an activity; `total` is None while the end is unknown."""


def silent(activity: str, done: int, total: int | None, note: str) -> None:
    """Report to nobody."""
