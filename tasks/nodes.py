"""What tasks hand to each other.

None of these is a dataclass: Prefect searches those for futures, which takes seconds on large data.
"""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..lib.analysis import Result
from ..lib.notes import Notes, Spelling
from ..lib.runs.inputs import inputs_of
from ..schemas.settings.base import Source
from ..schemas.settings.inputs import Inputs
from ..schemas.settings.study import Study

Value = TypeVar("Value")
Made = TypeVar("Made", bound=Result, covariant=True)


class Sealed(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self.value = value


class Input:
    """A file as `ingest` found it. Once `validate` has passed it, an analysis can take it."""

    def __init__(
        self, kind: str, sources: tuple[Source, ...], as_of: date | None, digests: Mapping[Path, str]
    ) -> None:
        self.kind = kind  # its key under [inputs], or in a section's settings
        self.sources = sources
        self.as_of = as_of
        self.digests = digests
        self.rows: int | None = None  # None if it is not a table
        self.is_valid = False
        self.settings: Mapping[str, Any] = {}  # with which it was validated
        self.warnings: Notes = ()

    @property
    def inputs(self) -> Inputs:
        """With this entry alone."""
        return inputs_of(self.kind, self.sources)

    @property
    def name(self) -> str:
        return ", ".join(source.path.name for source in self.sources)

    def __repr__(self) -> str:
        return f"Input({self.kind}: {self.name}, {'validated' if self.is_valid else 'not validated'})"


class Outcome(Generic[Made]):
    """An analysis's `result`, with all that it was made from."""

    def __init__(
        self,
        section: str,
        computed: Made,
        study: Study,
        as_of: date | None,
        *,
        used: tuple["Input | Outcome[Result]", ...] = (),
        digests: Mapping[Path, str] | None = None,
        key: str = "",
        cached: bool = False,
        spelling: Spelling = "study",
    ) -> None:
        self.section = section
        self.computed = computed  # with its remedies still written as flags
        self.result = computed.spelled(spelling)
        self.study = study  # its settings, its inputs, and the settings of the outcomes that it used
        self.as_of = as_of
        self.used = used
        self.digests = digests or {}
        self.key = key
        self.cached = cached

    @property
    def earlier(self) -> list["Outcome[Result]"]:
        return [node for node in self.used if isinstance(node, Outcome)]

    @property
    def warnings(self) -> Notes:
        return self.result.warnings

    def summary(self) -> dict[str, Any]:
        return self.result.summary()

    def __repr__(self) -> str:
        return f"Outcome({self.section}: {self.result!r})"
