"""How a run or a backfill ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

from ...schemas.urls import scrubbed
from ..analysis import Result, columns_read
from ..errors import InputError, ObligorError, StorageError
from ..notes import Note, Notes


@dataclass(frozen=True)
class Run:
    """A run of a study. Sections that failed are in `failures`; the others are stored all the same."""

    run_id: str
    output: str  # the folder or URL of the stored result; empty if no section succeeded
    results: Mapping[str, Result]
    failures: Mapping[str, BaseException]
    cached: tuple[str, ...] = ()  # the sections that did not have to be computed
    untracked: str = ""  # why MLflow lacks a run that is stored all the same

    @property
    def warnings(self) -> Notes:
        notes = [note for result in self.results.values() for note in result.warnings]
        return tuple(dict.fromkeys(notes + [Note("untracked", self.untracked)] * bool(self.untracked)))

    def summary(self) -> dict[str, Any]:
        """The object that `obligor run --json` prints."""
        sections = {name: result.summary() for name, result in self.results.items()}
        failures = {name: describe(error) for name, error in self.failures.items()}
        tables = [table.summary() for table in columns_read(self.results.values())]
        about = {"warnings": list(self.warnings), "columns_read": tables}
        return {"run_id": self.run_id, "output": self.output, **sections, **about} | (
            {"failures": failures} if failures else {}
        )

    def raise_failure(self) -> None:
        """Raise if a section or the logging failed. An unexpected error comes first, with its traceback."""
        causes = {name: error for name, error in self.failures.items() if not isinstance(error, NotRunError)}
        for error in causes.values():
            if not isinstance(error, ObligorError):
                raise error
        if causes:
            kinds = (InputError, StorageError, ObligorError)
            kind = next(k for k in kinds if all(isinstance(error, k) for error in causes.values()))
            once = {str(error): name for name, error in reversed(causes.items())}
            raise kind("\n".join(f"[{name}] {text}" for text, name in reversed(once.items())))
        if self.untracked:
            raise StorageError(f"The figures are stored in {self.output}, but {self.untracked}")


class NotRunError(ObligorError):
    """A section was left out because one that it builds on failed."""


@dataclass(frozen=True)
class DatedRun:
    """One date of a backfill."""

    as_of: date
    status: Literal["done", "skipped", "failed"]
    run_id: str | None
    output: str | None = None
    error: str | None = None


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, ObligorError) else scrubbed(f"{type(error).__name__}: {error}")
