"""Options that several commands share.

A command declares a parameter `reading: Reading` or `output: Output`, and `with_options` turns the
fields of that class into flags.
"""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.other_files import READING_FLAGS, OtherFiles
from obligor.lib.errors import InputError

_READING, _OUTPUT = "Reading the file (for another file: --sheet matrix:Moves)", "Output"

Json = Annotated[
    bool, Option("--json", help="Print one JSON object, and all else on stderr.", rich_help_panel=_OUTPUT)
]
Out = Annotated[
    str | None,
    Option(metavar="DIR", help="Write result.zarr and report.html here.", rich_help_panel=_OUTPUT),
]
StudyFile = Annotated[Path, Argument(metavar="STUDY.toml", help="The study file.")]
Force = Annotated[bool, Option("--force", help="Compute again what is cached or already done.")]
AsOf = Annotated[
    datetime | None,
    Option(formats=["%Y-%m-%d"], metavar="DATE", help="Use only data known at the end of this day."),
]
Seed = Annotated[int | None, Option(min=0, max=2**32, help="The same seed gives the same numbers.")]
Workers = Annotated[int | None, Option(min=1, max=1024, help="Threads to use. By default, every core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Compute on this Dask cluster.")]
Results = Annotated[str, Option(metavar="DIR", help="Where to look for a run id.")]
Levels = Annotated[str | None, Option(metavar="0.99,0.999", help="Confidence levels.")]


def _book(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="The book")


@dataclass(frozen=True)
class BookOptions:
    """What the book means: the keys of `[book]`, and the exchange rates."""

    fx: Annotated[Path | None, _book("Exchange rates: currency and rate.", "FILE")] = None
    currency: Annotated[str | None, _book("The reporting currency.", "EUR")] = None
    rules: Annotated[Literal["none", "basel3"] | None, _book("Basel's floors and foundation LGDs.")] = None
    group_correlation: Annotated[float | None, _book("Of a group's idiosyncratic risks.", "R")] = None
    ccf: Annotated[float | None, _book("For undrawn amounts that have none.", "0.4")] = None
    pd: Annotated[float | None, _book("The PD of every loan, in place of the book's.", "X")] = None
    past_due_limit: Annotated[int | None, _book("Days past due beyond which a loan is in default.", "90")] = (
        None
    )
    performing_ratings: Annotated[
        str | None, _book("Grades of the book's own scale that only look like default.", "D,...")
    ] = None

    def section(self) -> dict[str, Any]:
        """The `[book]` section. `fx` goes under `[inputs]`."""
        given = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "fx"}
        return given | {"performing_ratings": items(self.performing_ratings)}


def _model(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Model")


_MODEL_FILES = ("correlation", "matrix", "curves")


@dataclass(frozen=True)
class CapitalOptions:
    """The model of a book's loss, and how it is simulated."""

    correlation: Annotated[Path | None, _model("The correlation matrix of the sector factors.", "FILE")] = (
        None
    )
    model: Annotated[Literal["gaussian", "t", "creditrisk-plus"] | None, _model("By default gaussian.")] = (
        None
    )
    degrees_of_freedom: Annotated[float | None, _model("Of the t copula. By default 5.", "N")] = None
    factor_variance: Annotated[
        float | None, _model("Of each CreditRisk+ sector, in place of pd_sd.", "X")
    ] = None
    lgd: Annotated[float | None, _model("The mean LGD of every loan, in place of the book's.", "X")] = None
    lgd_dispersion: Annotated[
        float | None, _model("LGD's variance over lgd(1-lgd). By default 0, which fixes it.", "X")
    ] = None
    matrix: Annotated[
        Path | None, _model("A one-year transition matrix, for PDs or for migration.", "FILE")
    ] = None
    curves: Annotated[Path | None, _model("Forward curves by rating, which switch migration on.", "FILE")] = (
        None
    )
    irb: Annotated[
        str | None, _model("The Basel class of loans with no asset_class. By default corporate.", "CLASS")
    ] = None
    scenarios: Annotated[
        int | None, Option(metavar="N", help="By default 200,000; more for a small book.")
    ] = None
    levels: Levels = None
    plain: Annotated[bool, Option("--plain", help="Switch importance sampling off.")] = False
    conditional: Annotated[
        bool, Option(help="Use the law given the factors, rather than simulate and count every default.")
    ] = True
    relative_error: Annotated[
        float | None,
        Option(metavar="X", help="Run until standard errors are below this share, such as 0.001."),
    ] = None
    exact: Annotated[bool, Option(help="Compute CreditRisk+ on a lattice rather than simulate it.")] = True
    contributions: Annotated[bool, Option(help="Allocate VaR and ES to obligors.")] = True
    by: Annotated[
        str | None,
        Option(metavar="COLUMN,...", help="Sum contributions by these columns, or pairs such as a:b."),
    ] = None

    def inputs(self) -> dict[str, Path | None]:
        return {name: getattr(self, name) for name in _MODEL_FILES}

    def section(self) -> dict[str, Any]:
        """The `[capital]` section."""
        for flag, value, needs, given in (
            ("--degrees-of-freedom", self.degrees_of_freedom, "--model t", self.model == "t"),
            (
                "--factor-variance",
                self.factor_variance,
                "--model creditrisk-plus",
                self.model == "creditrisk-plus",
            ),
        ):
            if value is not None and not given:
                raise InputError(f"{flag} has no effect without {needs}. Add that, or leave it out.")
        own = {name: value for name, value in vars(self).items() if name not in _MODEL_FILES}
        return own | {"levels": items(self.levels), "by": items(self.by)}


def _reading(text: str, metavar: str | None = None) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel=_READING)


_Values = list[str] | None


@dataclass(frozen=True)
class Reading:
    """How to read a table. Every flag may be repeated, since each file of a command has its own."""

    columns: Annotated[_Values, _reading("Name the file's columns.", "ours=THEIRS,...")] = None
    where: Annotated[
        _Values, _reading("Keep only these rows. A bar parts several values.", "COLUMN=VALUE")
    ] = None
    sheet: Annotated[_Values, _reading("The worksheet to read.", "NAME")] = None
    encoding: Annotated[_Values, _reading("The code page, if not Unicode or Windows-1252.", "NAME")] = None
    decimal: Annotated[_Values, _reading("The decimal mark: point or comma.", "MARK")] = None
    dates: Annotated[_Values, _reading("How to read 01/02/2024: day-first or month-first.", "ORDER")] = None
    percent: Annotated[_Values, _reading("Columns in percent without the sign.", "COLUMN,...")] = None
    fraction: Annotated[_Values, _reading("Columns of fractions, whatever the header.", "COLUMN,...")] = None
    rows: Annotated[_Values, _reading("The rows that hold the table, with its header.", "5-20")] = None
    ignore: Annotated[_Values, _reading("Leave this column out. Repeatable.", "COLUMN")] = None
    assume: Annotated[_Values, _reading("What the file means, where a message asks.", "WORD,...")] = None

    def source(self, path: Path) -> dict[str, Any]:
        """The `[inputs]` entry for `path`."""

        def listed(groups: _Values) -> list[str]:
            return [item for group in groups or () for item in items(group)]

        # A header may hold a comma, as in "EAD (EUR, m)".
        mapped = [
            pair for group in self.columns or () for pair in re.split(r",(?=[^,=]*=|\s*$)", group) if pair
        ]
        return {
            "path": path,
            "columns": pairs(mapped, "--columns"),
            "where": pairs(self.where or [], "--where"),
            "ignore": self.ignore or [],
            **{name: listed(getattr(self, name)) for name in ("percent", "fraction", "assume")},
            **{
                name: (getattr(self, name) or [None])[-1]
                for name in ("sheet", "encoding", "decimal", "dates", "rows")
            },
        }


@dataclass(frozen=True)
class Output:
    """How to run a one-question command, and where its answer goes."""

    seed: Seed = None
    as_of: AsOf = None
    workers: Workers = None
    scheduler: Scheduler = None
    out: Out = None
    json: Json = False
    track: Annotated[bool, Option("--track", help="Make this a logged run.", rich_help_panel=_OUTPUT)] = False
    others: OtherFiles = field(default_factory=OtherFiles)  # no flag: `with_options` fills it in

    def with_reading_options(self, value: Any) -> Any:
        """A command's input or setting, with the options that were given for the files in it."""
        if isinstance(value, list):
            return [self.with_reading_options(item) for item in value]
        given = value if isinstance(value, dict) else {"path": value}
        # By identity, since one workbook may be given for two inputs.
        for file in (file for file in self.others.files if file.path is given.get("path") and file.flags):
            own = Reading(**file.flags).source(file.path)
            return given | {flag: own[flag] for flag in file.flags}
        return value


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a group of options, such as `Reading`, by the flags of that class."""
    parameters = inspect.signature(command, eval_str=True).parameters
    kinds = (CapitalOptions, BookOptions, Reading, Output)
    groups = {name: p.annotation for name, p in parameters.items() if p.annotation in kinds}
    flat = [p for name, p in parameters.items() if name not in groups]
    flat += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]
    flat = [p for p in flat if p.annotation is not OtherFiles]

    @functools.wraps(command)
    def call(**given: Any) -> None:
        others = OtherFiles()
        if {Reading, Output} <= set(groups.values()):
            others = OtherFiles.among(given, flat[0].name)
            given |= {flag: others.take(flag, given[flag]) for flag in READING_FLAGS} | {"others": others}
        made = {
            name: cls(**{f.name: given.pop(f.name) for f in fields(cls) if f.name in given})
            for name, cls in groups.items()
        }
        with others.advising():
            command(**given, **made)

    call.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call


def items(text: str | None) -> list[str]:
    """The items of a comma-separated flag. The settings convert and check them."""
    return [item.strip() for item in (text or "").split(",") if item.strip()]


def pairs(given: list[str], flag: str) -> dict[str, str]:
    """NAME=VALUE items as a dict."""
    found: dict[str, str] = {}
    for item in given:
        name, sign, value = (part.strip() for part in item.partition("="))
        if not sign or not name:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
        if name in found:
            raise InputError(f"{flag} gives {name!r} twice. Give it once.")
        found[name] = value
    return found


def day(moment: datetime | None) -> date | None:
    return moment.date() if moment else None
