"""`obligor calibrate`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.options import Output, Reading, day, items, pairs


def _ratings(text: str, metavar: str | None = None, **more: Any) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Counting the ratings", **more)


def calibrate(
    history: Annotated[
        Path, Argument(help="Rating actions, migration counts, yearly matrices or default counts.")
    ],
    reading: Reading,
    output: Output,
    model: Annotated[
        Literal["default-only", "two-factor", "logit"] | None,
        Option(help="By default two-factor, or default-only for default counts."),
    ] = None,
    method: Annotated[
        Literal["auto", "laplace", "particle"] | None,
        Option(help="By default Laplace, unless the particle filter disagrees with it."),
    ] = None,
    dynamics: Annotated[
        Literal["iid", "ar1"] | None,
        Option(help="Whether factors are drawn afresh or persist. By default ar1."),
    ] = None,
    factors: Annotated[int | None, Option(help="How many the logit model has. By default 1.")] = None,
    thresholds: Annotated[
        Literal["estimated", "matched"] | None,
        Option(help="Estimated (the default), or matched to the average rates."),
    ] = None,
    stepwise: Annotated[bool, Option("--stepwise", help="Fit defaults and migrations apart.")] = False,
    uncertainty: Annotated[
        bool, Option("--uncertainty", help="Carry parameter uncertainty into capital and the backtest.")
    ] = False,
    particles: Annotated[int | None, Option(help="How many the filter has. By default 1,000.")] = None,
    covariates: Annotated[Path | None, Option(help="Macro series to use as observed factors.")] = None,
    lag: Annotated[int | None, Option(help="Periods by which covariates lead. By default 1.")] = None,
    pd_floor: Annotated[
        float | None, Option(help="The least long-run PD per period, such as 0.0003.")
    ] = None,
    horizon: Annotated[int | None, Option(help="Years of PD term structure. By default 10.")] = None,
    every: Annotated[
        Literal["year", "quarter", "month"] | None, _ratings("The cohort period. By default a year.")
    ] = None,
    start: Annotated[
        datetime | None, _ratings("Leave out earlier periods.", "DATE", formats=["%Y-%m-%d"])
    ] = None,
    grades: Annotated[
        str | None,
        _ratings("letters, notches, a list best first, or groups like Good=1|2,Weak=3|4.", "SCALE"),
    ] = None,
    default_ratings: Annotated[
        str | None, _ratings("These mean default too, beside D, SD and RD.", "RATING,...")
    ] = None,
    withdrawn_ratings: Annotated[
        str | None, _ratings("These mean withdrawal too, beside NR, WR and WD.", "RATING,...")
    ] = None,
    same_day: Annotated[
        Literal["worst", "first", "last"] | None,
        _ratings("Which of a day's ratings stands. By default worst."),
    ] = None,
    bad_rows: Annotated[
        Literal["refuse", "drop", "rescale"] | None,
        _ratings("For matrix rows that do not sum to 1. By default refuse."),
    ] = None,
) -> None:
    """Fit rating migrations and the credit cycle to a rating history."""
    from obligor.cli.answer import answer

    settings = {
        "model": model,
        "method": method,
        "dynamics": dynamics,
        "factors": factors,
        "thresholds": thresholds,
        "stepwise": stepwise,
        "uncertainty": uncertainty,
        "particles": particles,
        "lag": lag,
        "pd_floor": pd_floor,
        "horizon": horizon,
        "every": every,
        "start": day(start),
        "grades": _scale(grades),
        "default_ratings": items(default_ratings),
        "withdrawn_ratings": items(withdrawn_ratings),
        "same_day": same_day,
        "bad_rows": bad_rows,
    }
    inputs = {"ratings": reading.source(history), "covariates": covariates}
    answer("calibrate", output, inputs, {"calibrate": settings})


def _scale(text: str | None) -> str | list[str] | dict[str, list[str]] | None:
    if text is None or text in ("letters", "notches"):
        return text
    if "=" not in text:
        return items(text)
    return {grade: items(group.replace("|", ",")) for grade, group in pairs(items(text), "--grades").items()}
