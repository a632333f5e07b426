"""Sea-surface temperature: the solves against SciPy's, and a generated job of the competition's size.

python benchmarks/sst.py              # the solves
python benchmarks/sst.py --job 0.03   # also a job with 3% of the competition's days and points
python benchmarks/sst.py --job 1      # the whole job, which takes minutes and 2 GB of disk
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr
from harness import cpu_seconds, print_table
from scipy import sparse
from scipy.sparse.linalg import splu

from obligor.lib.climate.axes import without_leap_days
from obligor.lib.climate.cholesky import elimination_order, factorise, solve
from obligor.lib.climate.generated import generate_months, hidden_points
from obligor.lib.climate.poisson import WEIGHTS
from obligor.lib.climate.sampling import gap_patches
from obligor.lib.climate.sea import Sea
from obligor.lib.climate.simd import LANES, as_lanes, empty_lanes

CELLS, SIDES = 16_703, 4 * LANES


def long_sea() -> Sea:
    """A winding diagonal band with the Red Sea's grid of 359 by 233, and its number of cells."""
    rows, columns = np.indices((359, 233))
    middle = 200 - 0.47 * rows + 6 * np.sin(rows / 25)
    offshore = np.abs(columns - middle) / (1 + 0.2 * np.sin(rows / 11))
    places = np.sort(np.argsort(offshore, axis=None)[:CELLS])
    return Sea(12.1 + np.arange(359) / 20, 32.3 + np.arange(233) / 20, places)


def time_solves() -> None:
    sea, rng = long_sea(), np.random.default_rng(1)
    unknown = np.flatnonzero(gap_patches(sea, 0.6, 100.0, rng))
    matrix = sea.laplacian[unknown][:, unknown]
    order = elimination_order(matrix)
    weights = np.array([0.0, *WEIGHTS])
    sides = np.asfortranarray(rng.standard_normal((len(unknown), SIDES)))

    def scipy_factors(weight: float, dtype: type) -> object:
        shifted = (matrix + weight * sparse.eye_array(len(unknown))).tocsc().astype(dtype)
        return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    usual = splu(matrix.tocsc())
    exact, plain, rows = usual.solve(sides), cpu_seconds(lambda: usual.solve(sides)), []
    for label, dtype in (("single (used)", np.float32), ("double", np.float64)):
        theirs, given = scipy_factors(0, dtype), sides.astype(dtype)
        factors, out = factorise(matrix, order, weights, dtype), empty_lanes(len(unknown), dtype=dtype)
        blocks = [as_lanes(part, dtype) for part in np.split(given[order].T, SIDES // LANES)]
        # Tuned: a symmetric ordering, and the batch size that suits SciPy best.
        slow = min(
            cpu_seconds(lambda: [theirs.solve(given[:, i : i + size]) for i in range(0, SIDES, size)])  # noqa: B023
            for size in (1, 8, SIDES)
        )
        fast = cpu_seconds(lambda: [solve(factors, 0, block, out) for block in blocks], 10)  # noqa: B023
        error = np.abs(out - exact[order, -LANES:]).max() / np.abs(exact).max()
        against = (f"{1e3 * seconds / SIDES:.3f} ({seconds / fast:.0f} times)" for seconds in (plain, slow))
        rows.append([label, f"{1e3 * fast / SIDES:.4f}", *against, f"{error:.0e}"])
    header = ["Precision", "obligor", "splu.solve as it comes", "splu.solve tuned, same precision", "Error"]
    print_table(f"Milliseconds per solve with {len(unknown):,} unknowns (target: 10 times)", header, rows)
    slow = cpu_seconds(lambda: [scipy_factors(weight, np.float64) for weight in weights])
    fast = cpu_seconds(lambda: (elimination_order(matrix), factorise(matrix, order, weights)))
    row = [f"{slow:.3f}", f"{fast:.3f}", f"{slow / fast:.1f}"]
    print_table("Factorising for 13 weights", ["splu, s", "obligor, s", "Ratio"], [row])


def write_job(folder: Path, share: float) -> None:
    """A netCDF file a month: 20% missing for 22 years, then 60% missing and 1,500 points a month for 9."""
    sea, rng = long_sea(), np.random.default_rng(1)
    early, late = max(round(264 * share), 1), max(round(108 * share), 1)
    ends = (np.datetime64("2007-01") + np.array([-early, late])).astype("datetime64[D]")
    dates = without_leap_days(np.arange(*ends))
    missing, points = np.where(dates < np.datetime64("2007-01-01"), 0.2, 0.6), []
    (folder / "grid").mkdir()
    for number, month in enumerate(generate_months(sea, dates, missing, seed=1)):
        grid = sea.on_grid(np.where(month.gaps, np.nan, month.anomalies))
        axes = {"time": month.dates.astype("datetime64[s]"), "lat": sea.lat, "lon": sea.lon}
        packed = {"dtype": "int16", "scale_factor": np.float32(0.001), "_FillValue": -32768}
        xr.Dataset({"anom": (list(axes), grid, {"units": "degree_C"})}, axes).to_netcdf(
            folder / "grid" / f"{month.dates[0]}.nc", engine="scipy", encoding={"anom": packed}
        )
        if number >= early:
            points.append(hidden_points(sea, month, 500, rng))
    pl.concat(points).write_csv(folder / "points.csv")


def time_job(share: float) -> None:
    """The command as a user runs it: reading, cross-validation, forecasts, result.zarr and the report."""
    with tempfile.TemporaryDirectory() as name:
        write_job(Path(name), share)
        command = [sys.executable, "-c", "from obligor.cli import main; main()", "sst", "grid", "--anomalies"]
        command += ["--points", "points.csv", "--samples", "1000", "--workers", "2", "--out", "out", "--json"]
        with subprocess.Popen(command, cwd=name, stdout=subprocess.PIPE) as job:
            printed = job.stdout.read()
            _, status, usage = os.wait4(job.pid, 0)
        if status:
            sys.exit("The job failed.")
        summary = json.loads(printed)
        cdf = xr.open_zarr(Path(name, "out", "result.zarr"), group="sst", consolidated=False)["cdf"]
        forecast = int(cdf.notnull().all("threshold").sum())
    minutes = (usage.ru_utime + usage.ru_stime) / 60
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    sizes = [f"{count:,}" for count in (summary["cells"], summary["days"], forecast, summary["samples"])]
    header = ["Cells", "Days", "Points", "Samples", "CPU minutes (target 40)", "Peak GB (target 4)"]
    print_table("A generated job on two threads", header, [[*sizes, f"{minutes:.1f}", f"{peak:.2f}"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--job", type=float, metavar="SHARE", help="the share of the competition's job")
    share = parser.parse_args().job
    time_solves()
    if share:
        time_job(share)
