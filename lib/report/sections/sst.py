"""The report's section on sea-surface temperature."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...climate.index import RegionalIndex
from ...climate.points import PointForecasts
from ...climate.result import SstResult
from ...climate.sea import step_of
from ...climate.validation import Validation
from ...formats import number, percent
from ...io.periods import period_time
from ...numerics.arrays import Floats
from ..blocks import ACCENT, PRIMARY, Chart, Headline, Section, Table, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED = 10
_LAND, _GAP = "#d9d2c3", "#6b7280"


def section(result: SstResult) -> Section:
    settings, extent = result.settings, result.extent
    headlines = [
        Headline(
            "Sea cells", f"{extent.cells:,}", f"in {extent.basins:,} basins" if extent.basins > 1 else ""
        ),
        Headline("Days", f"{extent.days:,}", f"{extent.first} to {extent.last}"),
        Headline("Missing", percent(extent.missing, 1), "of all sea cells on all days"),
    ]
    blocks: list[Table | Chart | Verdict | str] = []
    if scores := result.validation:
        at = scores.methods.index(result.method)
        note = f"{result.method}: {scores.ratios[at]:.2f} of the pooled benchmark"
        metric = f"twcrps.{result.method}"
        headlines.insert(0, Headline("Temperature twCRPS", number(scores.twcrps[at]), note, metric))
        blocks.append(_scores(scores))
        if not scores.ratios[at] < 1:
            blocks.append(Verdict("The temperature forecasts do not beat the pooled benchmark.", "bad"))
    if result.forecasts:
        blocks.append(_likeliest(result.forecasts, settings.extreme))
    gaps = "The day has no gaps, so these were generated. " if result.snapshot.generated_gaps else ""
    note = f"{gaps}Dark grey is a gap and beige is land."
    blocks.append(Chart(f"Anomalies on {result.snapshot.date}", partial(_draw_maps, result), note, 6.4))
    if len(result.index.periods):
        note = (
            f"Shares of the observed sea and days above {settings.extreme:g} °C, exported as sst_index for "
            "use as covariates. No effect on defaults is claimed or has been measured here."
        )
        blocks.append(Chart("Regional index of extremes", partial(_draw_index, result.index), note, 2.6))
    assumptions = [
        f"A lasting warm extreme is an anomaly above {settings.extreme:g} °C in every cell within "
        f"{settings.radius:g} km, for {2 * settings.window + 1} days running.",
        f"The texture of the gaps is that of {extent.weeks:,} reference weeks, from any season and year.",
        "Gaps are taken to fall independently of the temperature.",
    ]
    if result.kriged_share:
        assumptions.append("Kriging takes the sea to vary in the same patterns in every season and year.")
    if result.method == "blend":
        assumptions.append(
            f"The samples are {percent(result.kriged_share, 0)} by kriging and "
            f"{percent(1 - result.kriged_share, 0)} by the ensemble."
        )
    if settings.tail == "gev":
        assumptions.append("Probabilities beyond the five warmest samples follow a fitted extreme-value law.")
    if not extent.holds_anomalies:
        assumptions.append(
            "Anomalies are from the record's own seasonal cycle. A warming trend stays in them."
        )
    return Section("Sea-surface temperature", headlines, blocks, result.warnings, assumptions)


def _scores(scores: Validation) -> Table:
    columns = zip(
        scores.methods, scores.twcrps, scores.ratios, scores.ratio_errors, scores.coverage, strict=True
    )
    rows = [
        [
            method,
            number(1e4 * score),
            f"{ratio:.3f}" + (f" ± {error:.3f}" if error > 0 else ""),
            percent(held, 0),
        ]
        for method, score, ratio, error, held in columns
    ]
    return Table(
        "Leave-one-year-out cross-validation",
        ["Method", "10,000 x twCRPS", "Over benchmark", "In 90% interval"],
        rows,
        f"{scores.points.sum():,} hidden points in {scores.months:,} months of {len(scores.years):,} years, "
        f"with {scores.weeks:,} reference weeks. Lower is better; ± is one standard error across years."
        + (" Each year's blend is chosen on the other years." if "blend" in scores.methods else ""),
    )


def _likeliest(forecasts: PointForecasts, extreme: float) -> Table:
    points = forecasts.points
    rows = [
        [
            str(i),
            str(points.dates[i]),
            f"{points.lat[i]:.3f}",
            f"{points.lon[i]:.3f}",
            _chance(float(forecasts.exceedance[i])),
        ]
        for i in np.argsort(-forecasts.exceedance, kind="stable")[:_LISTED]
    ]
    return Table(
        f"Likeliest lasting extremes above {extreme:g} °C",
        ["Point", "Day", "Lat", "Lon", "Probability"],
        rows,
        f"Of {len(points.cells):,} points, numbered from 0. Each one's CDF is in result.zarr (--out).",
    )


def _chance(probability: float) -> str:
    """A fitted tail gives probabilities that would round to 0.0%."""
    if 0 < probability < 5e-4:
        return (
            f"1 in {float(f'{1 / probability:.1g}'):,.0f}" if probability > 1e-6 else "under 1 in a million"
        )
    return percent(probability, 1)


def _draw_maps(result: SstResult, figure: Figure) -> None:
    from matplotlib.colors import ListedColormap

    shown, lat, lon = result.snapshot, _edges(result.extent.lat), _edges(result.extent.lon)
    reach = max(float(np.nanmax(np.abs(shown.filled))), 0.1)
    panels = [
        ("Observed (°C)", shown.observed, "RdBu_r", -reach, reach),
        ("Filled: mean (°C)", shown.filled, "RdBu_r", -reach, reach),
        ("Filled: standard deviation (°C)", shown.spread, "Purples", 0, max(np.nanmax(shown.spread), 0.01)),
        (
            f"Probability of a lasting extreme above {result.settings.extreme:g} °C",
            shown.exceedance,
            "Reds",
            0,
            1,
        ),
    ]
    sea = np.where(np.isnan(shown.filled), np.nan, 0)
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (title, values, colours, low, high) in zip(grid.flat, panels, strict=True):
        axes.pcolormesh(lon, lat, sea, cmap=ListedColormap([_GAP]), rasterized=True)
        mesh = axes.pcolormesh(lon, lat, values, cmap=colours, vmin=low, vmax=high, rasterized=True)
        axes.set(title=title, facecolor=_LAND, aspect=1 / max(np.cos(np.radians(lat.mean())), 0.2))
        axes.grid(False)
        figure.colorbar(mesh, ax=axes, shrink=0.8)
    for axes in grid[1]:
        axes.set_xlabel("Longitude")
    for axes in grid[:, 0]:
        axes.set_ylabel("Latitude")


def _edges(centres: Floats) -> Floats:
    """Left to itself, matplotlib gives a lone row or column no width."""
    half = (step_of(centres) or 0.25) / 2
    return np.concatenate([centres[:1] - half, (centres[:-1] + centres[1:]) / 2, centres[-1:] + half])


def _draw_index(index: RegionalIndex, figure: Figure) -> None:
    axes = figure.subplots()
    times = [period_time(period, index.unit) for period in index.periods.tolist()]
    axes.plot(times, 100 * index.values[:, 1], color=ACCENT, label="Warm on the day")
    axes.plot(times, 100 * index.values[:, 2], color=PRIMARY, label="In a lasting extreme")
    axes.set(ylabel=f"% of the sea, by {index.unit}", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.legend()
