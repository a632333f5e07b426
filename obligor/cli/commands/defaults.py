"""`obligor defaults`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.options import Levels, Output, Reading, items


def defaults(
    history: Annotated[Path, Argument(help="Default counts per period and segment, or dated defaults.")],
    reading: Reading,
    output: Output,
    factors: Annotated[
        str | None, Option(metavar="K|auto", help="Latent factors; auto chooses by BIC. By default 1.")
    ] = None,
    max_factors: Annotated[int | None, Option(help="The most factors that auto tries. By default 3.")] = None,
    dynamics: Annotated[
        Literal["iid", "ar1"] | None, Option(help="Independent factors (the default), or persistent ones.")
    ] = None,
    method: Annotated[
        Literal["ml", "em"] | None, Option(help="Maximum likelihood (the default), or the local EM.")
    ] = None,
    uncertainty: Annotated[
        bool, Option("--uncertainty", help="Carry parameter uncertainty into the forecast.")
    ] = False,
    exposure: Annotated[
        Literal["opening", "time-at-risk"] | None,
        Option(help="Count obligors that default for the whole period (the default), or until they do."),
    ] = None,
    covariates: Annotated[Path | None, Option(help="Macro series, one column each, by period.")] = None,
    covariate_lag: Annotated[int | None, Option(help="The covariates' lag in periods. By default 1.")] = None,
    window: Annotated[
        int | None, Option(metavar="N", help="Backtest the models, each refitted to the last N periods.")
    ] = None,
    levels: Levels = None,
    every: Annotated[
        Literal["year", "quarter", "month"] | None, Option(help="The period in which to count defaults.")
    ] = None,
    gaps: Annotated[
        Literal["missing", "zero"] | None, Option(help="What an absent count is. By default, missing.")
    ] = None,
) -> None:
    """Fit a default history, forecast the next period, and backtest the forecast."""
    from obligor.cli.answer import answer

    def to_json(summaries: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
        return summaries["defaults"] | {
            name: found for name, found in summaries.items() if name == "backtest"
        }

    sections: dict[str, dict[str, Any]] = {
        "defaults": {
            "factors": factors,
            "max_factors": max_factors,
            "dynamics": dynamics,
            "method": method,
            "uncertainty": uncertainty,
            "exposure": exposure,
            "covariate_lag": covariate_lag,
            "levels": items(levels),
            "every": every,
            "gaps": gaps,
        }
    }
    if window is not None:
        sections["backtest"] = {"window": window, "levels": items(levels)}
    answer(
        "defaults", output, {"history": reading.source(history), "covariates": covariates}, sections, to_json
    )
