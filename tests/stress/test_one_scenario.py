"""One scenario file serves capital and expected credit loss, through a real quarterly cycle."""

import numpy as np
import polars as pl
import pytest

import obligor
from obligor.lib.credit.scenarios import read_scenario
from obligor.lib.io.settings import source_of
from obligor.lib.numerics.quadrature import normal_nodes
from obligor.lib.valuation.analysis import rating_model
from obligor.lib.valuation.ecl import EclModel
from obligor.schemas.settings.valuation import CollateralSettings, MacroScenario

BOOK = pl.DataFrame(
    {"obligor": list("abcd"), "ead": 1.0, "lgd": 1.0, "rating": "CCC", "sector": list("xxyy")}
)


@pytest.fixture(scope="module")
def fits(worlds):
    world = worlds(1)
    return {
        lag: obligor.calibrate(
            world.migrations()[12 * lag :], world.economy, lag=lag, method="laplace", horizon=1
        )
        for lag in (0, 1)
    }


@pytest.fixture
def file(world, tmp_path):
    world.scenarios(calm=5, slump=8).write_csv(tmp_path / "paths.csv")
    return tmp_path / "paths.csv"


def next_pd(fit, standard):
    """Of each grade, with unemployment at that many standard deviations."""
    law, (nodes, weights) = fit.model.cycle.law_after(1), normal_nodes(2)
    latent = law.mean[:2] + nodes @ np.linalg.cholesky(law.covariance[:2, :2]).T
    return weights @ fit.model.model.pd(latent, np.full((len(nodes), 1), standard))


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 1])
def test_ecl_follows_the_scenario_after_the_lag(fits, world, file, lag):
    model, past = rating_model(fits[lag]), world.economy["unemployment"].to_numpy()
    fitted = past[: len(past) - lag]
    path, _ = model.macro.path(read_scenario(source_of(file), "Slump"))
    assert path[:, 0] * fitted.std() + fitted.mean() == pytest.approx([past[-1]] * lag + [8] * 8)
    forecast = EclModel(model.economy, CollateralSettings(), 12, macro_paths={"slump": path})
    found = forecast.term_structures(MacroScenario(name="slump", weight=1)).marginal_pd[:, 0]
    assert found == pytest.approx(next_pd(fits[lag], path[0, 0]), rel=1e-3)

    drawn = model.economy.cycle.paths_from_today(
        model.economy.cycle.along(np.random.default_rng(1).normal(size=(5, 13, 3)), path)
    )
    assert drawn[:, : len(path), 2] == pytest.approx(np.tile(path[:, 0], (5, 1)))
    assert drawn[:, len(path), 2].std() > 0.05


@pytest.mark.slow
def test_valuation_takes_scenarios_by_name(fits, file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = {"compare": ["polynomial"], "nodes": 2, "paths": 16, "check_scenarios": 200, "check_paths": 16}
    macro = [{"name": name, "weight": 0.5, "scenario": file} for name in ("calm", "slump")]
    found = obligor.valuation(BOOK.with_columns(maturity=1), fits[0], macro=macro, scenarios=1000, grid=grid)
    calm, slump = found.summary()["ecl"]["scenario"].values()
    assert slump > 1.5 * calm


@pytest.mark.slow
@pytest.mark.parametrize(
    "correlation", [None, pl.DataFrame({"sector": ["x", "y"], "x": [1.0, 0.3], "y": [0.3, 1.0]})]
)
def test_capital_takes_unemployment_in_percent(fits, world, file, correlation):
    past = world.economy["unemployment"].to_numpy()
    cases = [{"name": "slump", "scenario": file}, {"name": "mistake", "fix": {"unemployment": 8.0}}]
    result = obligor.capital(
        BOOK, fits[0], correlation=correlation, stress=cases, scenarios=40_000, contributions=False
    )
    expected = 4 * next_pd(fits[0], (8 - past.mean()) / past.std())[2]
    assert result.summary()["stress"]["slump"]["el"] == pytest.approx(expected, rel=0.04)
    assert ["mistake" in note for note in result.warnings if note.code == "extreme-factor"] == [True]
    for model, message in ((fits[1], "lag"), ("gaussian", "natural units")):
        with pytest.raises(obligor.InputError, match=message):
            obligor.capital(BOOK.with_columns(pd=0.01), model, stress=cases[:1], scenarios=1000)
