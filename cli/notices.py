"""Saying how a user's tables were read."""

from agis.formats.matching.notice import Notice

from .terminal import say


def show_notice(notice: Notice) -> None:
    for line in notice.lines():
        say(line)
    for warning in notice.warnings():
        say(f"Warning: {warning}", "yellow")
