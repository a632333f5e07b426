"""A user's program against release daad04c, which uses every public name. It must never need editing.

Run it in a copy of `inputs`. It prints its figures as one JSON object.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import obligor

warnings.simplefilter("ignore", obligor.ObligorWarning)
found = {}

book = obligor.read_portfolio("portfolio.csv", columns={"ead": "ead"}, decimal="point")
correlation = obligor.read_correlation("correlation.csv")
matrix, curves = obligor.read_transition_matrix("matrix.csv"), obligor.read_curves("curves.csv")
history = obligor.read_default_counts("defaults.csv", None, "missing")
covariates = obligor.read_covariates(Path("covariates.csv"))

fit = obligor.PoissonFactorModel(1, "ar1", "ml", covariate_lag=1).fit(history, covariates, seed=1)
found["poisson"] = [fit.loglik, fit.forecast().var(0.99), *fit.loadings[:, 0]]
migrations = obligor.read_migrations("ratings.csv.gz", "2025-12-31", every="year", grades="letters")
calibration = obligor.calibrate(migrations, None, 1, model="two-factor", method="laplace", pd_floor=1e-4)
found["calibrate"] = [calibration.summary()["next_pd"], float(calibration.to_dataset()["cycle"][-1, 0])]
assert all(isinstance(text, str) for text in (*calibration.warnings, *fit.warnings, *book.warnings))

for name, model, options in (
    ("fitted", fit, {"lgd": 0.45}),
    ("calibrated", calibration, {"curves": curves, "plain": False}),
    ("t", obligor.Copula(correlation, 5), {"matrix": matrix, "lgd": obligor.BetaLgd(dispersion=0.2)}),
    ("creditrisk", obligor.CreditRiskPlus(None, 0.5), {"matrix": matrix, "executor": None}),
):
    losses = obligor.simulate(book, model, 50_000, 1, (0.99,), **options)
    assert isinstance(losses, obligor.LossDistribution) and losses.var_se(0.99) + losses.es_se(0.99) > 0
    found[f"simulated {name}"] = [losses.mean, losses.sd, losses.var(0.99), losses.es(0.99)]
table = obligor.risk_contributions(book, fit, 50_000, 1, 0.99, "sector")
found["simulated contributions"] = table.sort("sector")["es"].to_list()

rng = np.random.default_rng(1)
tested = obligor.backtest(rng.normal(size=100), np.full(100, 1.28), 0.9, np.full(100, 1.75), seed=1)
found["backtest"] = [tested.summary()["tests"]["cc"]["statistic"], tested.to_dataset().sizes["period"]]
concentration = obligor.measure_concentration(book, matrix, 1, model="mtm", lgd=0.4, what_if=0)
found["concentration"] = [concentration.summary()["ga"]["exact"], concentration.to_dataset().sizes["obligor"]]

sample = obligor.generate_loan_files("generated", 1500, 2, 47, years=range(2005, 2008))
tape = obligor.read_loans("generated", 180, None)
assert (tape.defaults.height, tape.total_loss) == (sample.defaults, sample.total_loss)
recovery = obligor.fit_recovery(obligor.read_recoveries("recoveries.csv", "2020-12-31"), prior="uniform")
law = recovery.update(obligor.workouts_of(tape, False)).predict()
found["recovery"] = [law.mean_lgd, float(law.probabilities.sum())]
pd = rng.uniform(0, 0.1, 300)
dependence = obligor.fit_dependence(pd, np.clip(5 * pd + rng.uniform(0, 0.5, 300), 0, 1), None, 1, chains=2)
found["simulated dependence"] = [dependence.lgd_law.mean]

for mistake, kind in (
    (lambda: obligor.read_portfolio("absent.csv"), obligor.InputError),
    (lambda: obligor.PoissonFactorModel(factors=6).fit(history), obligor.FitError),
):
    try:
        mistake()
    except kind as error:
        assert isinstance(error, obligor.ObligorError)
    else:
        raise AssertionError(kind)

run = obligor.run_study("study.toml", None, scheduler=None, workers=2, out="out", force=True)
run.raise_failure()
stored = obligor.open_result(run.output, "results")
assert stored.manifest.run_id == run.run_id == run.summary()["run_id"]
assert stored["capital"]["var"].sel(level=0.99).item() == stored.summary["capital"]["var"]["0.99"]
print(json.dumps(found, indent=1))
