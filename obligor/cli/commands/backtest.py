"""`obligor backtest`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from obligor.cli.options import Output, Reading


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
