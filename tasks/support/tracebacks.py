"""Keeping a failure's cause in sight in the UI's log, where Prefect would print every frame of every library."""

import logging
import traceback

_MOST_FRAMES = 8


def own_frames(error: BaseException) -> str:
    """Return the innermost lines of agis through which an error passed."""
    frames = traceback.walk_tb(error.__traceback__)
    own = [(frame, line) for frame, line in frames if frame.f_globals.get("__name__", "").startswith("agis.")]
    return "".join(traceback.StackSummary.extract(own[-_MOST_FRAMES:]).format()).rstrip()


def _without_traceback(record: logging.LogRecord) -> bool:
    if record.exc_info and record.pathname.endswith(("task_engine.py", "flow_engine.py")):
        is_ours = record.exc_info[1] is not None and own_frames(record.exc_info[1])
        record.exc_info = None if is_ours else record.exc_info
    return True


def shorten_logged_tracebacks() -> None:
    """Prefect's own line still names the error, and a step logs `own_frames` of one that agis did not foresee."""
    for name in ("prefect.task_runs", "prefect.flow_runs"):
        logging.getLogger(name).addFilter(_without_traceback)
