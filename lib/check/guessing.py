"""Tells from a table's headers and figures which kind it is."""

from contextlib import suppress

import numpy as np
import polars as pl

from ...schemas.tables.defaults import DefaultCountsSchema
from ...schemas.tables.limits import LimitsSchema
from ...schemas.tables.outcomes import OutcomesSchema
from ...schemas.tables.portfolio import PortfolioSchema
from ...schemas.tables.ratings import RatingActionsSchema
from ...schemas.tables.scenarios import LongRatesSchema, ScenarioSchema
from ..credit import default_counts as defaults
from ..credit.matrices import matrix_headers
from ..credit.scales import is_default
from ..errors import InputError
from ..io.cells import Cells
from ..io.columns import candidates, is_numeric, lacking, refuse_missing_header, refuse_periods_across
from ..io.faults import listing
from ..io.keys import PERIOD
from ..io.table import column_names
from ..migration import reading as migrations
from .kinds import KINDS

_SQUARE_KINDS = {
    "correlation matrix": "its rows and its columns have the same names",
    "curves": "it has rates by rating and tenor",
}
# Their few columns are also those of other kinds, so each has a rule of its own.
_UNRANKED = ("rating outcomes", "limits", "scenarios")


def read_as_guessed(cells: Cells) -> tuple[str, Cells]:
    """The likeliest kind that can be read. Failing all, the error is that of the likeliest."""
    guesses, errors = _guesses(cells), []
    for kind, reason in guesses.items():
        try:
            KINDS[kind].read(trial := cells.trial())
        except InputError as error:
            errors.append(error)
        else:
            trial.form["guessed because"] = reason
            if kind == "pd-lgd pairs" and any(
                is_numeric(trial.frame[h]) for h in trial.read.other if h in trial.frame
            ):
                text = "If it is a loan book, name its columns with --columns obligor=NAME,ead=NAME."
                trial.warn("kind-guessed", f"The file is taken for PD-LGD pairs. {text}")
            return kind, trial
    (kind, reason), *others = guesses.items()
    tried = f" It is not readable as {' or '.join(name for name, _ in others)} either." if others else ""
    errors[0].add_note(f"The file was taken for {kind}, because {reason}.{tried} --kind names another kind.")
    raise errors[0]


def _guesses(cells: Cells) -> dict[str, str]:
    """The kinds that the file may be, the likeliest first, each with the reason.

    A kind that explains less of the file is not among them: a faulty book is no sound list of PDs and LGDs.
    """
    if migrations.layout(cells) == "matrices":
        reason = "its rows and its columns have the same names"
        if not any(map(is_default, cells.frame.columns)):
            return {"correlation matrix": f"{reason}, and none is default"}
        kinds = ["yearly matrices"] * bool(matrix_headers(cells)[0]) + ["transition matrix"]
        return dict.fromkeys(kinds, f"{reason}, with default among them")
    if plain := _plain_guesses(cells):
        return plain
    schemas = {name: kind.schema for name, kind in KINDS.items() if kind.schema and name not in _UNRANKED}
    if len(candidates(cells, LongRatesSchema)) < 3:
        del schemas["rates"]
    found = {name: [h[0] for h in candidates(cells, schema).values()] for name, schema in schemas.items()}
    missing = {name: lacking(cells, schema) for name, schema in schemas.items()}
    if "drawn" in candidates(cells, PortfolioSchema):
        missing["portfolio"] = [name for name in missing["portfolio"] if name != "ead"]
    # The kind that explains the most columns, even if it lacks one: its reader then names what is missing.
    score = {
        name: len(found[name]) + (-0.4 * len(missing[name]) if missing[name] else 0.5) for name in schemas
    }
    if (
        "rating" in candidates(cells, RatingActionsSchema)
        and len(missing["rating actions"]) < 2 < cells.frame.width
    ):
        # Its obligors may go by another name.
        score["rating actions"] = max(score["rating actions"], score["default events"] + 0.1)
    ranked = sorted((name for name in schemas if len(found[name]) >= 2), key=lambda name: -score[name])
    guesses = {
        name: f"it has {listing(found[name])}"
        + (f", and lacks only {', '.join(missing[name])}" * bool(missing[name]))
        for name in ranked
        if name == ranked[0]
        or (missing[ranked[0]] and not missing[name] and len(found[name]) > len(found[ranked[0]]))
    }
    figures = [h for h in cells.frame.columns if h not in found["covariates"] and is_numeric(cells.frame[h])]
    if ranked and not (missing[ranked[0]] and len(figures) > 2 * len(found[ranked[0]])):
        return guesses
    for kind, reason in _SQUARE_KINDS.items():
        with suppress(InputError):
            KINDS[kind].read(cells.trial())
            return {kind: reason}
    if (
        found["covariates"]
        and figures
        and (defaults.layout(cells) == "wide" or 2 * len(figures) > cells.frame.width)
    ):
        return _series_guesses(cells, figures) | guesses
    if found["covariates"]:
        guesses.setdefault("default events", "it has dates, and no column of counts")
    if guesses:
        return guesses
    refuse_missing_header(cells)
    refuse_periods_across(cells)
    periods = (column.name for column in cells.frame if column.str.contains(f"^({PERIOD})$").all())
    example = next((f', as with --columns "period={header}"' for header in periods), " with --columns")
    raise InputError(
        f"{cells.source.path} has the columns {listing(cells.frame.columns)}, which fit no kind of table. "
        f"Name them{example}, or give --kind, one of {listing([*KINDS], 30)}."
    )


def _has_outcomes(cells: Cells) -> bool:
    has, book = candidates(cells, OutcomesSchema), candidates(cells, PortfolioSchema)
    is_dated = cells.find(*column_names(DefaultCountsSchema)["period"]) is not None
    by_grade = {"obligors", "defaults"} <= has.keys() and ("pd" in has or not is_dated)
    return "rating" in has and not {"obligor", "ead"} <= book.keys() and ("default" in has or by_grade)


def _series_guesses(cells: Cells, figures: list[str]) -> dict[str, str]:
    """One column per series: they are counts of defaults if most can be."""
    reason = "it has a period and columns of"
    counts = [h for h in figures if not cells.frame[h].str.contains(r"^[-(]|%|[.,]\d*[1-9]\d*$").any()]
    if 2 * len(counts) > len(figures) and defaults.layout(cells) == "wide":
        return {"default counts": f"{reason} whole numbers"} | (
            {"covariates": f"{reason} figures"} if len(counts) < len(figures) else {}
        )
    cells.warn(
        "not-counts",
        "The series are not counts, so the file is no default history. If they are default or loss rates, "
        "obligor stress reads them: check that with --kind rates.",
    )
    return {"covariates": f"{reason} figures that are not counts"}


def _plain_guesses(cells: Cells) -> dict[str, str]:
    """The kinds that one column, or the shape of the figures, gives away."""
    book, limits = candidates(cells, PortfolioSchema), candidates(cells, LimitsSchema)
    if _has_outcomes(cells):
        return {"rating outcomes": "it has ratings with the defaults that followed"}
    if book.keys() & {"ead", "drawn", "lgd"}:
        return {}
    if "limit" in limits and "pd" not in book:
        return {"limits": f"it has {limits['limit'][0]!r}, and no exposures"}
    if _has_cumulative_pds(cells):
        return {"pd curves": "it has figures by rating and year, which grow as cumulative PDs do"}
    scenario = candidates(cells, ScenarioSchema)
    if len(scenario) == 2 and not cells.find("defaults", "loss", "segment", "rating"):
        names = cells.frame[scenario["scenario"][0]]
        if not names.str.contains("(?i)^(actual|histor)").all():
            return {"scenarios": f"it has a period and {names.name!r}"}
    if "all" in cells.source.percent:
        return {"rates": "--percent all is for a history of rates"}
    return {}


def _has_cumulative_pds(cells: Cells) -> bool:
    """They about double from the first year to the second, where interest rates rise slowly."""
    figures = cells.frame.drop(filter(None, [cells.find("rating", "grade", "segment", "from")]))
    if not 2 <= figures.width < cells.frame.width or not all(
        f"{year}" in header for year, header in enumerate(figures.columns, 1)
    ):
        return False
    bare = pl.all().str.strip_chars("% ").str.replace(",", ".").cast(pl.Float64, strict=False)
    values = figures.select(bare).to_numpy()
    return bool((np.diff(values) >= 0).all() and np.mean(values[:, 1] >= 1.5 * values[:, 0]) >= 0.5)
