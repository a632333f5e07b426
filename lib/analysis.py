"""The contract of every analysis: `analyse(settings, context)` returns a frozen `Result`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar, cast

from ..schemas.settings.base import Source
from ..schemas.settings.book import BookSettings
from ..schemas.settings.inputs import Inputs
from ..schemas.settings.study import Study
from ..schemas.urls import is_url
from .errors import InputError
from .io.columns_read import ColumnsRead, each_once
from .io.plain import metrics
from .io.study_file import with_paths
from .io.workspace import WORKSPACE, local_copy
from .notes import Notes, Spelling, spelled_notes

if TYPE_CHECKING:
    import polars as pl
    import xarray as xr

    from .credit.book import Book


@dataclass(frozen=True, kw_only=True, eq=False)
class _FromFiles:
    """A field that every result inherits, and that `Analysis.run` fills in."""

    columns_read: tuple[ColumnsRead, ...] = field(default=(), compare=False)


class Result(_FromFiles, ABC):
    """The outcome of an analysis, from which the terminal, JSON, zarr, MLflow and the report are fed.

    A result is a frozen dataclass of plain data, so that it can be cached without pickling: numbers,
    strings, dates, paths, arrays, polars frames, xarray datasets, settings, and tuples, lists, dicts
    and dataclasses of those.
    """

    warnings: Notes

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Result.__repr__  # type: ignore[method-assign]  # a dataclass's own prints every array

    def __repr__(self) -> str:
        figures = [f"{key}={value:.6g}" for key, value in metrics(self.figures()).items()]
        return f"{type(self).__name__}({', '.join(figures[:6])}{', ...' * (len(figures) > 6)})"

    @abstractmethod
    def figures(self) -> dict[str, Any]:
        """Numbers outside lists also become MLflow metrics."""

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return self.figures() | {"warnings": list(self.warnings)}

    def spelled(self, spelling: Spelling) -> Self:
        """With the remedies of its warnings as flags, study keys or keywords."""
        return replace(self, warnings=spelled_notes(self.warnings, spelling))  # type: ignore[call-arg]

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Labelled arrays for `result.zarr`, fitted parameters included. Attributes must be JSON."""

    def exports(self) -> Mapping[str, pl.DataFrame]:
        """Tables to write beside the report as `<name>.csv` and `<name>.xlsx`."""
        return {}

    def attachments(self) -> Mapping[str, bytes]:
        """Further files of a stored run, by what follows the section's name in theirs."""
        return {}

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Its tables by name, as polars frames."""
        return dict(self.exports())

    def workspace_entries(self) -> Sequence[Path]:
        """The entries of the workspace that the result reads from. Without them a cached copy is no use."""
        return ()


def columns_read(results: Iterable[Result]) -> tuple[ColumnsRead, ...]:
    return each_once(table for result in results for table in result.columns_read)


Offer = TypeVar("Offer")


class Memo(Protocol):
    """Keeps a slow part of a section, for runs that differ only in settings that the part ignores.

    `settings` are all of the section's own that the part depends on. Its inputs, the results that it
    builds on, the seed and the date count by themselves. The value is plain data, as in a `Result`.
    """

    def __call__(self, name: str, settings: object, compute: Callable[[], Offer]) -> Offer: ...


def no_memo(name: str, settings: object, compute: Callable[[], Offer]) -> Offer:
    return compute()


@dataclass(frozen=True)
class Context:
    """What an analysis may use beside its own settings."""

    inputs: Inputs = field(default_factory=Inputs)
    seed: int = 1
    as_of: date | None = None  # use only what was known at the end of this day
    executor: Executor | None = None
    results: Mapping[str, Result] = field(default_factory=dict)  # of the analyses this one builds on
    workspace: Path = WORKSPACE  # for large intermediate files that later runs reuse
    book: BookSettings = field(default_factory=BookSettings)
    memo: Memo = no_memo

    @classmethod
    def of(
        cls, study: Study, as_of: date | None, executor: Executor | None, workspace: Path = WORKSPACE
    ) -> Context:
        # Tables are read from a URL as they are. Loan files and grids need a disk.
        large = {kind: getattr(study.inputs, kind) for kind in ("loans", "grid")}
        inputs = study.inputs
        if any(is_url(source.path) for sources in large.values() for source in sources):
            inputs = inputs.model_copy(update=with_paths(large, lambda path: local_copy(path, workspace)))
        return cls(inputs, study.seed, as_of, executor, {}, workspace, study.book)

    def source(self, name: str) -> Source:
        """The `[inputs]` entry that the analysis cannot do without."""
        source: Source | None = getattr(self.inputs, name)
        if source is None:
            raise InputError(f'No {name} file is given. Add {name} = "FILE" under [inputs].')
        return source

    def restated(self, book: Book) -> Book:
        """The book in the reporting currency, with its maturities counted from the as-of date."""
        from .credit.facilities import restated
        from .credit.fx import read_fx

        return restated(book, self.book, self.as_of, read_fx(self.inputs.fx) if self.inputs.fx else None)

    def result(self, name: str, kind: Callable[..., Offer]) -> Offer | None:
        """The result of an earlier section, if the study has it. `kind` is a class or a protocol."""
        result = self.results.get(name)
        return cast(Offer, result) if isinstance(result, cast(type, kind)) else None
