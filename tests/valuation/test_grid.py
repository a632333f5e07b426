import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from obligor.lib.credit.cycle import Cycle, Normal
from obligor.lib.errors import FitError, InputError
from obligor.lib.io import workspace
from obligor.lib.numerics.chunks import seeded_rng
from obligor.lib.numerics.statespace import Autoregression
from obligor.lib.valuation import store
from obligor.lib.valuation.collateral import driver
from obligor.lib.valuation.economy import Economy, matched_normals
from obligor.lib.valuation.grid import GridPlan, build_grid
from obligor.lib.valuation.horizon import Horizon
from obligor.lib.valuation.nested import NestedSimulation, marginal_pds
from obligor.lib.valuation.polynomial import Polynomial
from obligor.lib.valuation.projection import LinearProjection
from obligor.schemas.settings.valuation import CollateralSettings, GridSettings


def plan_of(model, collateral=None, **grid):
    sizes = {"nodes": 3, "paths": 200, "check_scenarios": 200, "check_paths": 400}
    horizon = Horizon(model.economy, 1, CollateralSettings(**collateral or {}))
    return GridPlan(horizon, 5, model.counts, GridSettings(**sizes | grid))


def with_macro(economy):
    """The same economy with one more factor, an observed series."""
    model, dynamics = economy.model, economy.cycle.dynamics
    loadings = np.random.default_rng(0).normal(0, 0.2, (*economy.slopes.shape[:-1], 1))
    parts = zip((dynamics.transition, dynamics.innovation, dynamics.initial), (0.6, 0.64, 1), strict=True)
    start = Normal(np.append(economy.cycle.today.mean, 1), np.pad(economy.cycle.today.covariance, (0, 1)))
    wider = Autoregression(*(block_diag(*part) for part in parts))
    return Economy(replace(model, macro_loadings=loadings), Cycle(wider, start, upcoming=np.array([2.0])))


@pytest.mark.parametrize("extend", [lambda economy: economy, with_macro])
@pytest.mark.parametrize(("name", "tolerance"), [("paper", 1e-5), ("probit", 1e-3)])
def test_kernels_agree_with_plain_matrix_products(request, name, tolerance, extend):
    economy = extend(request.getfixturevalue(name).economy)
    points = np.random.default_rng(1).normal(0, 1.5, (300, economy.factors))
    curves = NestedSimulation(economy, 8, 250, 0.73).curves(points, seed=3, label="test")
    starts = points[::16]  # the first of 16 chunks: one whole block of lanes, and part of another

    shocks = matched_normals(seeded_rng(3, "test"), 250, 8, economy.factors)
    flows = np.array([*marginal_pds(economy, economy.cycle.paths(starts[:, None], shocks))])
    drivers = driver(shocks @ economy.adverse_shock(), 0.73)
    plain = flows.mean(axis=2).transpose(2, 0, 1)
    assert curves.marginal_pd[..., ::16] == pytest.approx(plain, rel=tolerance)
    tilts = np.einsum("kspg,pk->gks", flows, drivers) / 250 / plain
    assert curves.tilts[..., ::16] == pytest.approx(tilts, abs=10 * tolerance)


def test_the_law_at_the_horizon_is_that_of_the_paths(probit):
    economy = with_macro(probit.economy)
    paths = economy.cycle.paths_from_today(matched_normals(np.random.default_rng(1), 200, 4, 3))
    assert (paths[:, 0, 2] == 2).all()
    for period in range(3):
        law = economy.cycle.law_after(period + 1)
        assert paths[:, period].mean(axis=0) == pytest.approx(law.mean)
        assert np.cov(paths[:, period].T, ddof=0) == pytest.approx(law.covariance)


def test_through_the_cycle_starts_from_the_stationary_law(paper):
    law = paper.economy.through_the_cycle().cycle.law_after(3)
    assert law.mean == pytest.approx(0)
    assert np.diag(law.covariance) == pytest.approx([0.6 / 0.64, 0.1 / 0.0975, 0.1 / 0.19, 0.7 / 0.75])


def test_with_zero_loadings_every_method_gives_matrix_powers(still, matrix):
    grid = build_grid(plan_of(still))
    powers = np.array([np.linalg.matrix_power(matrix, k)[:3, 3] for k in range(1, 6)]).T
    assert len(grid.surrogates) == 5
    for surrogate in grid.surrogates.values():
        assert surrogate(np.array([[1.0, -2, 0.5, 3]])).cumulative_pd[..., 0] == pytest.approx(
            powers, rel=1e-5
        )


def test_a_polynomial_is_recovered_and_not_extrapolated():
    def cubic(x):
        return np.stack([1 + x[:, 0] * x[:, 1] ** 2, x[:, 1] - x[:, 0] ** 3 / 5])

    inputs, fresh = np.random.default_rng(1).uniform(-2, 2, (2, 300, 2))
    fitted = Polynomial.fit(inputs, cubic(inputs), np.ones(300))
    assert fitted(0.9 * fresh) == pytest.approx(cubic(0.9 * fresh), abs=1e-4)
    assert fitted(np.array([[50.0, 1]])) == pytest.approx(
        cubic(np.array([[inputs[:, 0].max(), 1]])), abs=1e-4
    )


def test_pca_keeps_the_directions_of_most_variance():
    axes = LinearProjection.principal_components(Normal(np.zeros(3), np.diag([1.0, 3, 2])), 2).axes
    assert np.abs(axes) == pytest.approx(np.eye(3)[:, 1:])


def test_bayesian_projection_is_the_posterior_mode(paper):
    projection = plan_of(paper).projection("bayes2")
    projection = replace(projection, cohorts=np.array([300.0, 100, 50]))  # few, so that the prior matters
    high, low, state = projection.high, projection.low, np.array([1.5, -1, 0.5, 2])
    counts = (
        high.matrices(np.stack([state, high.cycle.dynamics.transition @ state])) * projection.cohorts[:, None]
    )
    first = low.cycle.law_after(1)

    def minus_log_posterior(flat):
        path = flat.reshape(2, 2)
        gap, step = path[0] - first.mean, path[1] - low.cycle.dynamics.transition @ path[0]
        prior = gap @ np.linalg.solve(first.covariance, gap) + step @ np.linalg.solve(
            low.cycle.dynamics.innovation, step
        )
        return prior / 2 - (counts * np.log(low.matrices(path))).sum()

    assert projection(state[None])[0] == pytest.approx(
        minimize(minus_log_posterior, np.zeros(4)).x[:2], abs=2e-3
    )


def test_the_default_is_the_most_accurate_unless_one_is_named(paper):
    plan = plan_of(paper, compare=["pca1", "polynomial", "pca2"])
    grid = build_grid(plan)
    errors = {method: error.mean() for method, error in grid.pd_errors.items()}
    assert errors["polynomial"] < 0.002 < errors["pca2"] < errors["pca1"]
    assert plan.choice(grid) == "polynomial"
    assert plan_of(paper, method="pca2").choice(grid) == "pca2"


def test_a_low_model_that_cannot_be_fitted_is_reported(paper):
    short = replace(paper, counts=paper.counts[:4])
    grid = build_grid(plan_of(short, compare=["polynomial", "bayes2"]))
    assert list(grid.surrogates) == ["polynomial"]
    assert "bayes2 is left out" in grid.warnings[0]
    with pytest.raises(FitError, match="bayes2"):
        build_grid(plan_of(short, compare=["polynomial"], method="bayes2"))


def test_too_large_a_grid_is_refused_at_once(paper):
    with pytest.raises(InputError, match="Lower nodes"):
        plan_of(paper, nodes=1000)


def test_a_stored_grid_is_reused_exactly_and_rebuilt_if_damaged(paper, tmp_path, monkeypatch):
    plan, builds = plan_of(paper, {"correlation": 0.3}, compare=["polynomial", "bayes1", "pca1"]), []
    monkeypatch.setattr(store, "build_grid", lambda *given: builds.append(1) or build_grid(*given))
    built, reused = (store.stored_grid(plan, tmp_path) for _ in range(2))
    assert len(builds) == 1
    for method, surrogate in built.surrogates.items():
        ours, theirs = surrogate(built.points), reused.surrogates[method](built.points)
        assert (ours.marginal_pd == theirs.marginal_pd).all() and (ours.tilts == theirs.tilts).all()

    shutil.rmtree(store.grid_path(plan, tmp_path) / "grid.zarr/held_out_marginal_pd/c")
    assert (store.stored_grid(plan, tmp_path).truth.marginal_pd == built.truth.marginal_pd).all()
    assert len(builds) == 2


def test_the_key_follows_all_that_determines_the_grid(paper, still, tmp_path, monkeypatch):
    plan = plan_of(paper)
    moved = replace(
        paper.economy, cycle=replace(paper.economy.cycle, today=Normal(np.ones(4), np.zeros((4, 4))))
    )
    others = [
        plan_of(still),
        plan_of(replace(paper, economy=moved)),
        plan_of(replace(paper, counts=paper.counts[1:])),
        plan_of(paper, {"correlation": 0.3}),
        plan_of(paper, {"correlation": 0.3, "autocorrelation": 0.5}),
        plan_of(paper, paths=202),
        replace(plan, seed=2),
        replace(plan, periods=6),
        replace(plan, horizon=replace(plan.horizon, periods=2)),
    ]
    paths = {store.grid_path(each, tmp_path) for each in [plan, *others]}
    assert len(paths) == 1 + len(others)
    assert store.grid_path(plan_of(paper, {"haircut": 0.3}), tmp_path) == store.grid_path(plan, tmp_path)
    monkeypatch.setattr(workspace, "code_digest", lambda: "edited")
    assert store.grid_path(plan, tmp_path) not in paths


def test_a_workspace_that_cannot_be_written_costs_only_a_warning(paper, tmp_path):
    (tmp_path / "file").touch()
    grid = store.stored_grid(plan_of(paper, compare=["polynomial"]), tmp_path / "file")
    assert "not kept for later runs" in grid.warnings[0]
