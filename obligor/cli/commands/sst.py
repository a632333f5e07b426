"""`obligor sst`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from obligor.cli.options import Output, Reading, day, items
from obligor.lib.errors import InputError

Method = Literal["laplace", "poisson", "least_squares", "screened", "ensemble", "kriging", "blend"]


def sst(
    grid: Annotated[list[Path], Argument(help="Daily grids: netCDF, zarr, folders of them, or RData.")],
    reading: Reading,
    output: Output,
    anomalies: Annotated[bool, Option("--anomalies", help="The grid already holds anomalies.")] = False,
    points: Annotated[Path | None, Option(metavar="FILE", help="Forecast at these time, lat, lon.")] = None,
    samples: Annotated[
        int | None, Option(help="Reference weeks, each giving one sample. By default 1000.")
    ] = None,
    method: Annotated[
        Method | None,
        Option(help="How to fill gaps. By default the ensemble; blend adds kriging where it pays."),
    ] = None,
    tail: Annotated[
        Literal["empirical", "gev"] | None, Option(help="gev fits probabilities below 1 / samples.")
    ] = None,
    variable: Annotated[str | None, Option(metavar="NAME", help="The grid's temperature variable.")] = None,
    region: Annotated[str | None, Option(metavar="S,N,W,E", help="Read only this box, in degrees.")] = None,
    radius: Annotated[
        float | None,
        Option(metavar="KM", help="How far around a point an extreme must reach. By default 50."),
    ] = None,
    window: Annotated[
        int | None, Option(metavar="DAYS", help="How many days before and after it must last. By default 3.")
    ] = None,
    thresholds: Annotated[
        str | None, Option(metavar="0.5,1", help="Anomalies at which to give the CDF.")
    ] = None,
    extreme: Annotated[float | None, Option(help="The anomaly of a warm extreme. By default 1 °C.")] = None,
    every: Annotated[
        Literal["year", "quarter", "month"] | None,
        Option(help="The regional index's period. By default a quarter."),
    ] = None,
    filled: Annotated[
        Path | None, Option(metavar="FILE", help="Write the filled fields to this .nc or .zarr.")
    ] = None,
    fill_from: Annotated[
        datetime | None, Option(formats=["%Y-%m-%d"], metavar="DATE", help="Fill from this day on only.")
    ] = None,
    validation_months: Annotated[
        int | None, Option(help="Months to cross-validate. By default all; 0 for none.")
    ] = None,
    validation_samples: Annotated[
        int | None, Option(help="Reference weeks in cross-validation. By default at most 128.")
    ] = None,
) -> None:
    """Fill the gaps in sea-surface temperatures, and forecast lasting warm extremes there."""
    from obligor.cli.answer import answer
    from obligor.lib.climate.fields import check_target
    from obligor.lib.climate.result import SstResult

    if not points and reading != Reading():
        raise InputError("The reading options are for the --points file. For the grid, use --variable.")
    if filled:
        check_target(filled)
    settings = {
        "anomalies": anomalies,
        "samples": samples,
        "method": method,
        "tail": tail,
        "variable": variable,
        "region": items(region),
        "radius": radius,
        "window": window,
        "thresholds": items(thresholds),
        "extreme": extreme,
        "every": every,
        "fill": filled is not None,
        "fill_from": day(fill_from),
        "validation_months": validation_months,
        "validation_samples": validation_samples,
    }
    inputs = {"grid": grid, "points": reading.source(points) if points else None}
    result = answer("sst", output, inputs, {"sst": settings})["sst"]
    if filled and isinstance(result, SstResult):
        result.write_fields(filled)
