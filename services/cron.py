"""Cron expressions, read as Prefect's scheduler reads them."""

import asyncio
from datetime import UTC

from prefect.client.schemas.schedules import SCHEDULE_TYPES, CronSchedule
from prefect.server.schemas import schedules as on_the_server
from pydantic import TypeAdapter, ValidationError

from agis.errors import InputError

_FIELDS = ("minute", "hour", "day", "month", "weekday")
_TIMES_SHOWN = 3


def cron_schedule(cron: str) -> CronSchedule:
    # Some programs take a sixth field for the year, and some put seconds first. Prefect puts them last.
    if (n_fields := len(cron.split())) > len(_FIELDS):
        raise InputError(f"--cron must have five fields ({', '.join(_FIELDS)}), and {cron!r} has {n_fields}.")
    try:
        schedule = CronSchedule(cron=cron, timezone="UTC")
    except ValidationError:
        raise InputError(f"--cron must be a cron expression, such as '0 2 * * *', not {cron!r}.") from None
    if not next_times(schedule):
        raise InputError(f"--cron {cron!r} would never fire, as there is no such date.")
    return schedule


def next_times(schedule: SCHEDULE_TYPES) -> tuple[str, ...]:
    """Return the next few times of a schedule, in ISO 8601."""
    planner = TypeAdapter(on_the_server.SCHEDULE_TYPES).validate_python(schedule.model_dump())
    try:
        times = asyncio.run(planner.get_dates(n=_TIMES_SHOWN))
    except ValueError:
        # How the search ends for a date that never comes.
        return ()
    return tuple(each.astimezone(UTC).isoformat(timespec="seconds") for each in times)
