"""When a schedule fires, by the parser that Prefect's scheduler runs it with."""

import asyncio
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from ...lib.errors import InputError

_PAGE = 500  # Prefect gives at most a thousand dates at a time


def firings(cron: str, timezone: str, after: datetime, until: datetime) -> list[datetime]:
    found: list[datetime] = []
    while len(page := _dates(cron, timezone, _PAGE, found[-1] if found else after, until)) == _PAGE:
        found += page
    return found + page


def next_firing(cron: str, timezone: str, after: datetime) -> datetime:
    """In the schedule's time zone. Refuses what Prefect could not run."""
    try:
        zone = ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{timezone!r} is not a time zone. Write it like Europe/Paris.") from None
    why = "it needs five fields"
    if len(cron.split()) == 5:
        try:
            return _dates(cron, timezone, 1, after, None)[0].astimezone(zone)
        except (ValueError, IndexError):
            why = "Prefect cannot read it, or it never fires"
    raise InputError(
        f'{cron!r} is not a schedule ({why}). Give minute, hour, day, month and weekday, like "0 6 1 * *".'
    )


def _dates(cron: str, timezone: str, count: int, after: datetime, until: datetime | None) -> list[datetime]:
    from prefect.server.schemas.schedules import CronSchedule

    start = after.replace(microsecond=0) + timedelta(seconds=1)
    dates = asyncio.run(CronSchedule(cron=cron, timezone=timezone).get_dates(count, start, until))
    return [datetime.fromtimestamp(moment.timestamp(), UTC) for moment in dates]
