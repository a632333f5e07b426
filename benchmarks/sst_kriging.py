"""Kriging against the ensemble on a generated job of the competition's size.

python benchmarks/sst_kriging.py              # takes minutes and 3 GB of disk
python benchmarks/sst_kriging.py --every 1    # forecast every month, so that nothing is scaled

Each method runs the whole analysis in a process of its own. Reading, learning and the index use all days.
Forecasting is the same work month after month, so both do the same sample of months, and its time is scaled.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import peak_gigabytes, print_table
from sst import write_job

from obligor.lib.analysis import Context
from obligor.lib.climate import analysis, learning, points, validation
from obligor.lib.climate.axes import months_of
from obligor.lib.climate.cube import open_cube
from obligor.lib.climate.forecast import sample_minima
from obligor.lib.numerics.blas import one_blas_thread
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings


def measure(folder: Path, method: str, every: int) -> dict[str, float]:
    spent, scaled, learn = Counter(), Counter(), learning.learn

    def sampled(sampler, anomalies, queries, executor, label):
        months = months_of(anomalies.cube.dates)
        chosen = sorted({months[query.day] for query in queries})[every // 2 :: every]
        some = [query for query in queries if months[query.day] in chosen]
        if label == "Cross-validation":  # it comes first, and loading the compiled kernels must not be scaled
            list(sample_minima(sampler, anomalies, some[:1], None, ""))
        start = time.process_time()
        yield from sample_minima(sampler, anomalies, some, executor, label)
        seconds = time.process_time() - start
        spent[label] += seconds
        scaled[label] += seconds * len(queries) / len(some)

    def timed_learning(*given):
        start, model = time.process_time(), learn(*given)
        scaled["Learning"] = spent["Learning"] = spent["Learning"] + time.process_time() - start
        assert model.days == len(given[0].cube.dates)
        return model

    points.sample_minima = validation.sample_minima = sampled
    learning.learn = timed_learning
    settings = SstSettings(anomalies=True, method="ensemble" if method == "reading" else method)
    context = Context(Inputs(grid=folder / "grid", points=folder / "points.csv"), workspace=folder / "work")
    start = time.process_time()
    if method == "reading":
        open_cube([folder / "grid"], settings, context.workspace)
    else:
        with one_blas_thread():
            print(
                method, analysis.analyse(settings, context).figures()["twcrps"], dict(scaled), file=sys.stderr
            )
    return {**scaled, "Rest": time.process_time() - start - spent.total(), "peak": peak_gigabytes()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--job", type=float, default=1, metavar="SHARE", help="of the competition's days")
    parser.add_argument("--every", type=int, default=12, help="forecast one month in so many")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(Path(options.measure[0]), options.measure[1], options.every)))
        sys.exit()
    with tempfile.TemporaryDirectory() as name:
        write_job(Path(name), options.job)
        command = [sys.executable, __file__, "--every", str(options.every), "--measure", name]
        reading, *found = (
            json.loads(subprocess.check_output([*command, method]))
            for method in ("reading", "ensemble", "kriging")
        )
    stages, rows = ["Learning", "Cross-validation", "Forecasts", "Rest"], []
    for method, own in zip(("ensemble", "kriging"), found, strict=True):
        seconds = [reading["Rest"], *(own.get(stage, 0) for stage in stages)]
        peak = max(own["peak"], reading["peak"])
        rows.append([method, *(f"{one:.0f}" for one in (*seconds, sum(seconds))), f"{peak:.2f}"])
    header = ["Method", "Reading", *stages, "All", "Peak GB (target 4)"]
    print_table("CPU seconds (target: kriging takes no longer)", header, rows)
