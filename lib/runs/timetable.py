"""What a schedule owes. Prefect forgets the runs that fall due while it is stopped, so they are kept here."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

from filelock import FileLock, Timeout

from ..errors import InputError, StorageError
from ..io.atomic import storage_errors
from ..io.results import folder_name

Period = Literal["year", "quarter", "month", "day"]
Firings = Callable[[str, str, datetime, datetime], list[datetime]]  # (cron, time zone, after, until)
_MONTHS = {"year": 12, "quarter": 3, "month": 1}


def scheduled_date(due: datetime, timezone: str, last: Period | None = None) -> date:
    """The day that a run is due, or the end of the `last` period before that day."""
    day = due.astimezone(ZoneInfo(timezone)).date()
    if last in _MONTHS:
        day = date(day.year, day.month - (day.month - 1) % _MONTHS[last], 1)
    return day - timedelta(days=1) if last else day


@dataclass(frozen=True)
class Ledger:
    """Of one study's schedule: since when it has been served, and which of its runs have ended."""

    workspace: Path
    study: str

    def resume(
        self, cron: str, timezone: str, last: Period | None, now: datetime, firings: Firings
    ) -> list[datetime]:
        """The runs that fell due and never ended, oldest first. Of several for one as-of date, the last."""
        with self._open() as kept:
            due = list(map(datetime.fromisoformat, kept["owed"]))
            if "since" in kept:  # by the schedule that was in force
                due += firings(kept["cron"], kept["timezone"], datetime.fromisoformat(kept["since"]), now)
            latest = {scheduled_date(moment, timezone, last): moment for moment in sorted(due)}
            owed = [moment for moment in latest.values() if _text(moment) not in kept["ended"]]
            ended = [
                text for text in kept["ended"] if text > _text(now)
            ]  # Prefect starts runs a little early
            kept.update(cron=cron, timezone=timezone, since=_text(now), owed=[*map(_text, owed)], ended=ended)
        return owed

    def has_ended(self, due: datetime) -> bool:
        with self._open() as kept:
            return _text(due) in kept["ended"]

    def end(self, due: datetime) -> None:
        with self._open() as kept:
            kept["ended"].append(_text(due))

    @contextmanager
    def serving(self) -> Iterator[None]:
        """A second schedule would replace the first one's deployment, and pause it on stopping."""
        lock = FileLock(self._file.with_suffix(".serving"), timeout=0)
        with storage_errors(self._file):
            self._file.parent.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"A study named {self.study!r} is being served from this folder already. Stop that "
                    "schedule, or give this study another name."
                ) from None
        try:
            yield
        finally:
            lock.release()

    @property
    def _file(self) -> Path:
        return self.workspace / "schedules" / f"{folder_name(self.study)}.json"

    @contextmanager
    def _open(self) -> Iterator[dict[str, Any]]:
        file = self._file
        with storage_errors(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(file.with_suffix(".lock")):
                kept: dict[str, Any] = {"owed": [], "ended": []}
                try:
                    kept |= json.loads(file.read_text()) if file.exists() else {}
                except (ValueError, TypeError):
                    raise StorageError(
                        f"{file} is damaged, so missed runs cannot be known. Delete it, and make up for them "
                        "with `obligor backfill`."
                    ) from None
                yield kept
                file.with_suffix(".new").write_text(json.dumps(kept))
                file.with_suffix(".new").replace(file)


def _text(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds")
