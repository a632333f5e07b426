"""The contract of every analysis: `analyse(settings, context)` returns a frozen `Result`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..schemas.settings.base import Source
from ..schemas.settings.inputs import Inputs
from .errors import InputError
from .io.workspace import WORKSPACE

if TYPE_CHECKING:
    import polars as pl
    import xarray as xr


class Result(ABC):
    """The outcome of an analysis, from which the terminal, JSON, zarr, MLflow and the report are fed.

    A result is a frozen dataclass of plain data, so that it can be cached without pickling: numbers,
    strings, dates, paths, arrays, polars frames, xarray datasets, settings, and tuples, lists, dicts
    and dataclasses of those.
    """

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """The figures of `--json`. Numbers outside lists also become MLflow metrics."""

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Labelled arrays for `result.zarr`, fitted parameters included. Attributes must be JSON."""

    def exports(self) -> Mapping[str, pl.DataFrame]:
        """Tables to write beside the report as `<name>.csv` and `<name>.xlsx`."""
        return {}

    def workspace_entries(self) -> Sequence[Path]:
        """The entries of the workspace that the result reads from. Without them a cached copy is no use."""
        return ()


SomeResult = TypeVar("SomeResult", bound=Result)


@dataclass(frozen=True)
class Context:
    """What an analysis may use beside its own settings."""

    inputs: Inputs = field(default_factory=Inputs)
    seed: int = 1
    as_of: date | None = None  # use only what was known at the end of this day
    executor: Executor | None = None
    results: Mapping[str, Result] = field(default_factory=dict)  # of the analyses this one builds on
    workspace: Path = WORKSPACE  # for large intermediate files that later runs reuse

    def source(self, name: str) -> Source:
        """The `[inputs]` entry that the analysis cannot do without."""
        source: Source | None = getattr(self.inputs, name)
        if source is None:
            raise InputError(f'No {name} file is given. Add {name} = "FILE" under [inputs].')
        return source

    def result(self, name: str, kind: type[SomeResult]) -> SomeResult | None:
        """The result of an earlier section, if the study has that section."""
        result = self.results.get(name)
        return result if isinstance(result, kind) else None
