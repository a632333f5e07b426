"""Kriging against the ensemble on NOAA's OISST off Tasmania, by the size of the gaps.

python benchmarks/sst_accuracy.py [GRID]           # cross-validation, as `obligor sst` does it
python benchmarks/sst_accuracy.py [GRID] --gappy   # forecasts from a copy whose gaps are really cut out
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr
from harness import SHARED_DATA, print_table

from obligor.lib.analysis import Context
from obligor.lib.climate.analysis import analyse
from obligor.lib.climate.anomalies import fit_anomalies
from obligor.lib.climate.axes import day_of_month, months_of
from obligor.lib.climate.cube import open_cube
from obligor.lib.climate.holdout import design_validation
from obligor.lib.climate.minima import THRESHOLDS, complete_minima, twcrps
from obligor.lib.climate.references import draw_weeks
from obligor.lib.climate.sampling import gap_patches
from obligor.lib.climate.validation import cross_validate
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings

METHODS = ("ensemble", "kriging", "blend")


def cross_validated(grid, folder, scale, seed, options):
    """(score, coverage) by method."""
    settings = SstSettings(method="blend", validation_scale=scale, validation_months=options.months)
    cube = open_cube([grid], settings, folder)
    discs, weeks = cube.sea.discs(settings.radius), draw_weeks(cube, settings, seed)
    design = design_validation(cube, discs, settings, weeks, seed)
    scores = cross_validate(cube, discs, design, settings, Context(Inputs(), workspace=folder, seed=seed))
    return dict(zip(scores.methods, zip(scores.twcrps, scores.coverage, strict=True), strict=True))


def cut_out(grid, folder, scale, seed, options):
    """The competition's design: 20% missing, then 60% in the last ten years, where the points are."""
    cube, rng = open_cube([grid], SstSettings(), folder), np.random.default_rng([seed, scale])
    sea, days, months = cube.sea, np.arange(len(cube.dates)), months_of(cube.dates)
    truth, late = fit_anomalies(cube).read(days), months > months[-1] - 120
    spells, gaps = days // options.lasting if options.lasting else months, np.zeros(truth.shape, bool)
    for own in np.split(days, np.flatnonzero(np.diff(np.where(late, spells, -months))) + 1):
        gaps[own] = gap_patches(sea, 0.6 if late[own[0]] else 0.2, scale, rng)
    axes = {"time": cube.dates.astype("datetime64[s]"), "lat": sea.lat, "lon": sea.lon}
    values = sea.on_grid(np.where(gaps, np.nan, truth))
    xr.Dataset({"anom": (list(axes), values, {"units": "degree_C"})}, axes).to_netcdf(
        folder / "cut.nc", engine="scipy"
    )
    asked = days[late & np.isin(day_of_month(cube.dates), (5, 15, 25))]
    cells = np.concatenate([rng.choice(np.flatnonzero(gaps[day]), 100, replace=False) for day in asked])
    asked = asked.repeat(100)
    points = {"time": cube.dates[asked], "lat": sea.cell_lat[cells], "lon": sea.cell_lon[cells]}
    pl.DataFrame(points).write_csv(folder / "points.csv")
    outcomes, found = complete_minima(sea.discs(50), truth, 3)[cells, asked - 3], {}
    context = Context(
        Inputs(grid=folder / "cut.nc", points=folder / "points.csv"), workspace=folder, seed=seed
    )
    thresholds = np.arange(-400, 401) / 100
    for method in METHODS[:2]:
        settings = SstSettings(
            method=method, anomalies=True, samples=192, validation_months=0, thresholds=tuple(thresholds)
        )
        cdf = analyse(settings, context).forecasts.cdf
        step, rows = np.searchsorted(thresholds, outcomes).clip(1, 800), np.arange(len(cdf))
        held = (cdf[rows, step] >= 0.05) & (cdf[rows, step - 1] <= 0.95)
        found[method] = twcrps(cdf[:, np.isin(thresholds, THRESHOLDS)], outcomes).mean(), held.mean()
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("grid", nargs="?", type=Path, default=SHARED_DATA / "sst" / "oisst_tasmania_daily.nc")
    parser.add_argument("--gappy", action="store_true")
    parser.add_argument("--lasting", type=int, help="with --gappy, the days a late mask lasts; else a month")
    parser.add_argument("--scales", type=int, nargs="+", default=[50, 150, 300], help="of the patches, in km")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="a draw of masks for each")
    parser.add_argument("--months", type=int, default=12_000, help="to cross-validate")
    options = parser.parse_args()
    if not options.grid.exists():
        sys.exit(f"{options.grid} is not here. Name a daily grid.")
    rows, measure = [], cut_out if options.gappy else cross_validated
    with tempfile.TemporaryDirectory() as name:
        for scale in options.scales:
            draws = [measure(options.grid, Path(name), scale, seed, options) for seed in options.seeds]
            means = {method: np.mean([draw[method] for draw in draws], axis=0) for method in draws[0]}
            shown = [method for method in ("benchmark", *METHODS) if method in means]
            gains = ", ".join(f"{1 - draw['kriging'][0] / draw['ensemble'][0]:.1%}" for draw in draws)
            gain = f"{1 - means['kriging'][0] / means['ensemble'][0]:.1%} ({gains})"
            held = ", ".join(f"{draw['kriging'][1]:.1%}" for draw in draws)
            scores = (f"{1e4 * means[method][0]:.1f}" for method in shown)
            rows.append([scale, *scores, gain, f"{means['ensemble'][1]:.1%}", held])
    header = ["Patches, km", *shown, "Kriging's gain (by draw)", "Ensemble's coverage", "Kriging's, by draw"]
    print_table("10,000 x twCRPS, and the share in the 90% interval", header, rows)
