"""What every public function does alike with its arguments, its docstring and its warnings."""

import difflib
import functools
import inspect
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from os import PathLike
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeAlias, TypeVar

from obligor.lib.analysis import Context, Result
from obligor.lib.errors import InputError, ObligorError, ObligorWarning, require, require_seed
from obligor.lib.io.frames import is_frame
from obligor.lib.io.settings import day_of, source_of, validated
from obligor.lib.notes import Note, Notes, Spelling, spelled, spelled_notes
from obligor.lib.numerics.blas import one_blas_thread
from obligor.lib.numerics.chunks import core_count
from obligor.schemas.settings.base import ReadOptions, Settings, Source
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.inputs import Inputs

if TYPE_CHECKING:
    import pandas
    import polars

Table: TypeAlias = "str | PathLike[str] | pandas.DataFrame | polars.DataFrame | polars.LazyFrame | Source"
Day: TypeAlias = date | str | None
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Model = TypeVar("Model", bound=Settings)

# The arguments that many functions share, and that are not keys of a study.
_SHARED = {
    "path": "A CSV, TSV, xlsx or Parquet file, or a pandas or polars frame.",
    "portfolio": "The loan book: a frame, a file, or the result of `read_portfolio`.",
    "correlation": "The sectors' correlations: a frame, a file, or the result of `read_correlation`.",
    "matrix": "A one-year transition matrix: a frame, a file, or the result of `read_transition_matrix`.",
    "curves": "Forward curves, which switch migration mode on: a frame, a file, or the result of "
    "`read_curves`.",
    "covariates": "Macro series: a frame, a file, or the result of `read_covariates`.",
    "fx": "Exchange rates, with the columns currency and rate: a frame or a file.",
    "as_of": "Use only what was known at the end of this day.",
    "seed": "The same seed gives the same numbers.",
    "executor": "Where to compute. By default, a thread for each core.",
}


class UnknownKeywordError(InputError, TypeError):
    pass


class _HasWarnings(Protocol):
    @property
    def warnings(self) -> Notes: ...


Doubted = TypeVar("Doubted", bound=_HasWarnings)


def public(
    *sections: type[Settings], **own: str
) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """Lists the arguments in the docstring, and words errors for a caller in Python.

    An argument is described in `own`, or shared, or else a key of `sections`, where None keeps the default.
    """

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        names = [name for name in inspect.signature(function).parameters if name != "self"]

        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
            for name in keywords.keys() - set(names):
                close = difflib.get_close_matches(name, names, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(names)}."
                raise UnknownKeywordError(f"{function.__name__} has no argument {name!r}: {hint}")
            try:
                return function(*arguments, **keywords)
            except ObligorError as error:
                error.args = (spelled(str(error), "keyword"),)
                raise

        described = {name: own.get(name) or _SHARED.get(name) or _about_key(name, sections) for name in names}
        lines = [
            f"{name}\n{textwrap.indent(textwrap.fill(text, 96), '    ')}" for name, text in described.items()
        ]
        call.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Parameters", "----------", *lines])
        return call

    return decorate


def _about_key(name: str, sections: Iterable[type[Settings]]) -> str:
    field = next(section.model_fields[name] for section in sections if name in section.model_fields)
    default = (
        "" if field.default_factory or field.default in (None, ()) else f" By default {field.default!r}."
    )
    return f"{field.description}{default}"


def settings_from(section: type[Model], arguments: Mapping[str, Any], **fixed: Any) -> Model:
    """The section's keys among a function's `arguments`, with `fixed` in place of any of them."""
    given = {name: value for name, value in {**arguments, **fixed}.items() if name in section.model_fields}
    return validated(
        section, {name: _plain(name, value) for name, value in given.items() if value is not None}
    )


def _plain(name: str, value: Any) -> Any:
    if is_frame(value):
        return source_of(value, name)
    return value.tolist() if hasattr(value, "tolist") else value


def source_from(name: str, arguments: Mapping[str, Any]) -> Source:
    """A reader's `path` with its reading options."""
    options: Any = {
        key: arguments[key] for key in ReadOptions.__annotations__ if arguments.get(key) is not None
    }
    return source_of(arguments["path"], name, **options)


def read(name: str, given: Any, kind: type[Value] | Any, reader: Callable[[Source], Value]) -> Value:
    """`given` if it has been read already, and otherwise what `reader` makes of that frame or file."""
    return given if isinstance(given, kind) else reader(source_of(given, name))


def read_if_given(
    name: str, given: Any, kind: type[Value], reader: Callable[[Source], Value]
) -> Value | None:
    return None if given is None else read(name, given, kind, reader)


@contextmanager
def running(arguments: Mapping[str, Any]) -> Iterator[Context]:
    """The context that a function's `seed`, `as_of`, `fx`, `executor` and keys of `[book]` describe."""
    seed, executor = arguments["seed"], arguments.get("executor")
    require_seed(seed)
    require(executor, (Executor, type(None)), "executor", "a concurrent.futures executor")
    as_of, book = day_of(arguments.get("as_of")), settings_from(BookSettings, arguments)
    inputs = Inputs(fx=None if arguments.get("fx") is None else source_of(arguments["fx"], "fx"))
    with one_blas_thread(), ThreadPoolExecutor(core_count()) as threads:
        yield Context(inputs, seed=seed, as_of=as_of, executor=executor or threads, book=book)


def announced(result: Doubted, *earlier: Note) -> Doubted:
    """Issue the result's warnings and those about its inputs, and keep them on it in the same words."""
    notes = announce([*earlier, *result.warnings])
    return replace(result, warnings=notes)  # type: ignore[type-var]


def announce(notes: Iterable[Note], spelling: Spelling = "keyword") -> Notes:
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(__package__ or ""):
        frame, depth = frame.f_back, depth + 1
    issued = spelled_notes(notes, spelling)
    for note in issued:
        warnings.warn(ObligorWarning(str(note), note.code, note.setting), stacklevel=depth)
    return issued


def _as_html(result: Result) -> str:
    from obligor.lib.report.page import render_section
    from obligor.lib.report.sections import section_of

    return render_section(section_of(result))


# Joined here, since results lie below the report and must not know how they are shown.
Result._repr_html_ = _as_html  # type: ignore[attr-defined]
