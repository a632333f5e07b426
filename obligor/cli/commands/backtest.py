"""`obligor backtest` and `obligor backtest-pd`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from obligor.cli.options import Output, Reading, items


def backtest(
    forecasts: Annotated[Path, Argument(help="A table of period, loss and var, and perhaps es and sd.")],
    reading: Reading,
    output: Output,
    level: Annotated[
        float | None, Option(metavar="0.975", help="The forecasts' confidence level. Required.")
    ] = None,
    simulations: Annotated[
        int | None, Option(help="Simulated histories per finite-sample p-value. By default 1,999.")
    ] = None,
    lags: Annotated[int | None, Option(help="Lagged breaches in the DQ test. By default 4.")] = None,
) -> None:
    """Test anyone's VaR and ES forecasts against the losses that followed."""
    from obligor.cli.answer import answer

    settings = {"level": level, "simulations": simulations, "lags": lags}
    answer("backtest", output, {"forecasts": reading.source(forecasts)}, {"backtest": settings})


def backtest_pd(
    outcomes: Annotated[
        Path, Argument(help="A table of rating and default per loan, or of rating, obligors and defaults.")
    ],
    reading: Reading,
    output: Output,
    asset_correlation: Annotated[
        float | None, Option(metavar="0.12", help="For the tests that allow for correlated defaults.")
    ] = None,
    confidence: Annotated[float | None, Option(metavar="0.9", help="Of the Pluto-Tasche bounds.")] = None,
    order: Annotated[str | None, Option(metavar="A,B,C", help="The grades, best first.")] = None,
    higher_is_better: Annotated[
        bool | None, Option("--higher-is-better", help="A higher number is a safer grade.")
    ] = None,
) -> None:
    """Test a rating system's PDs, ranking and stability against the defaults that followed."""
    from obligor.cli.answer import answer

    settings = {
        "asset_correlation": asset_correlation,
        "confidence": confidence,
        "order": items(order),
        "higher_is_better": higher_is_better,
    }
    answer("backtest_pd", output, {"outcomes": reading.source(outcomes)}, {"backtest_pd": settings})
