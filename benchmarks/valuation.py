"""Speed and memory of loss valuation: python benchmarks/valuation.py

The baselines take minutes at full size, so they run on a sample and are scaled up. Their cost is linear.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from harness import cpu_seconds, print_table

from obligor.lib.credit.scales import LETTERS
from obligor.lib.migration.generate import generate_rating_actions
from obligor.lib.numerics.chunks import split
from obligor.lib.valuation import experiment
from obligor.lib.valuation.economy import matched_normals
from obligor.lib.valuation.grid import SCENARIOS_AT_ONCE, GridPlan
from obligor.lib.valuation.horizon import Horizon
from obligor.lib.valuation.nested import marginal_pds
from obligor.lib.valuation.surrogate import Surrogate
from obligor.schemas.settings.valuation import CollateralSettings, GridSettings

SCENARIOS, LOANS = 1_000_000, 100_000
STUDY = """
name = "large-book"
inputs = {portfolio = "book.csv", ratings = "ratings.csv"}
calibrate = {model = "logit", factors = 3, method = "laplace"}
[valuation]
scenarios = 2000  # a scenario takes 24 bytes, so their number hardly affects memory
collateral = {haircut = 0.3, correlation = 0.4}
macro = [{name = "base", weight = 0.7}, {name = "downturn", weight = 0.3, stress = [2.0]}]
"""


def plain_numpy(economy, starts, shocks):
    """The model's matrices, multiplied for all points and paths at once."""
    flows = marginal_pds(economy, economy.cycle.paths(starts[:, None], shocks))
    return np.stack([period.mean(axis=1).T for period in flows], axis=1)


def tuned_numpy(economy, starts, shocks):
    """With the kernel's savings: single precision, no exponential in the loop, arrays that fit the cache."""
    model, grades = economy.model, len(economy.grades)
    noise = economy.cycle.paths(np.zeros(economy.factors), shocks)
    noise = np.exp(np.einsum("pkf,ijf->kijp", noise, model.loadings)).astype(np.float32, order="C")
    means = economy.cycle.paths(starts, 0 * shocks[0])
    odds = np.exp(np.einsum("skf,ijf->kijs", means, model.loadings) + model.intercepts[..., None])
    flows = np.empty((grades, len(odds), len(starts)), np.float32)
    for some in split(len(starts), 8):
        at, alive = slice(some.start, some.stop), np.eye(grades, dtype=np.float32)[..., None, None]
        for period, own in enumerate(odds[..., at].astype(np.float32)):
            matrix = own[..., None] * noise[period, :, :, None]
            step = np.einsum("imsp,mjsp->ijsp", alive / matrix.sum(axis=1), matrix)
            alive, flows[:, period, at] = step[:, :-1], step[:, -1].mean(axis=-1)
    return flows


def speed():
    economy, counts = experiment.paper_economy(seed=1)
    horizon = Horizon(economy, 1, CollateralSettings())
    plan = GridPlan(horizon, experiment.PERIODS, counts, GridSettings(nodes=15))
    (points, weights), simulation, rng = plan.points(), plan.simulation, np.random.default_rng(1)
    curves = simulation.curves(points, seed=1)
    ours = cpu_seconds(lambda: simulation.curves(points, seed=1), 2)
    rows, building = [["compiled kernel", f"{ours:.2f}", ""]], ours
    shocks = matched_normals(rng, simulation.paths, plan.periods, economy.factors)
    for name, baseline, size in (("NumPy, tuned", tuned_numpy, 800), ("NumPy, plain", plain_numpy, 50)):
        sample = points[-size:]
        np.testing.assert_allclose(
            baseline(economy, sample, shocks), curves.marginal_pd[..., -size:], rtol=0.03
        )
        seconds = cpu_seconds(lambda b=baseline, s=sample: b(economy, s, shocks), 2) * len(points) / size
        rows.append([name, f"{seconds:.1f}", f"{seconds / ours:.1f}"])
    title = f"The grid: {len(points):,} points, 1,000 paths, 30 periods (target: 10 times NumPy)"
    print_table(title, ["Method", "CPU seconds", "Times slower"], rows)

    loans, scenarios = experiment.unit_loans(horizon), horizon.draw(rng, SCENARIOS)
    parts = [scenarios.take(rows) for rows in split(SCENARIOS, SCENARIOS_AT_ONCE)]
    surrogate = Surrogate.fit(plan.projection("polynomial"), points, weights, curves)
    building += cpu_seconds(lambda: Surrogate.fit(plan.projection("polynomial"), points, weights, curves), 1)
    ours = cpu_seconds(lambda: [loans.after_horizon(some, surrogate(some.factors)) for some in parts])
    sample = scenarios.take(range(50_000))
    nested = cpu_seconds(lambda: loans.after_horizon(sample, simulation.curves(sample.factors, seed=1)), 2)
    nested *= SCENARIOS / len(sample)
    rows = [
        ["nested simulation, compiled, 1,000 paths", f"{nested:.1f}", ""],
        ["a grid that is built already", f"{ours:.2f}", f"{nested / ours:.0f}"],
        ["the same with building it", f"{ours + building:.2f}", f"{nested / (ours + building):.0f}"],
    ]
    title = f"Valuing {SCENARIOS:,} scenarios (target: 100 times nested simulation)"
    print_table(title, ["Method", "CPU seconds", "Times faster"], rows)


def memory():
    rng = np.random.default_rng(1)
    book = {
        "obligor": np.arange(LOANS),
        "ead": rng.lognormal(13, 1, LOANS).round(),
        "rating": rng.choice(LETTERS, LOANS, p=[0.02, 0.06, 0.2, 0.32, 0.24, 0.13, 0.03]),
        "maturity": rng.uniform(1, 30, LOANS).round(2),
        "coupon": rng.uniform(0.03, 0.08, LOANS).round(4),
        "ltv": rng.uniform(0.5, 1.3, LOANS).round(2),
        "schedule": rng.choice(["bullet", "linear", "annuity"], LOANS),
    }
    with tempfile.TemporaryDirectory() as folder:
        pl.DataFrame(book).write_csv(Path(folder, "book.csv"))
        generate_rating_actions().write_csv(Path(folder, "ratings.csv"))
        Path(folder, "study.toml").write_text(STUDY)
        command = [Path(sys.executable).with_name("obligor"), "valuation", "study.toml", "--out", "out"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    title = f"{LOANS:,} loans of up to 30 years, from files to report and xlsx (target: 2 GB)"
    print_table(title, ["Peak GB", "CPU seconds"], [[f"{peak:.2f}", f"{used.ru_utime + used.ru_stime:.0f}"]])


if __name__ == "__main__":
    memory()  # first, since a child's peak starts from its parent's size
    speed()
