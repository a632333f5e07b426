from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

from obligor.lib.analysis import Context
from obligor.lib.credit.irb import stressed_pd
from obligor.lib.errors import InputError
from obligor.lib.portfolio import analysis as capital
from obligor.lib.portfolio.bridge import analysis as bridge
from obligor.lib.report.sections import section_of
from obligor.schemas.settings.bridge import BridgeSettings
from obligor.schemas.settings.capital import CapitalSettings
from obligor.schemas.settings.inputs import Inputs

CURVES = "rating,1,5\nA,3%,4%\nBB,5%,6.5%\nB,9%,10%\n"
CORRELATION = "sector,energy,retail,steel\nenergy,1,0.5,0.3\nretail,0.5,1,0.4\nsteel,0.3,0.4,1\n"


@pytest.fixture
def study(saved):
    def run(files, results=None, seed=1, **settings):
        inputs = Inputs(**{name: saved(f"{name}.csv", content) for name, content in files.items()})
        results = {name: SimpleNamespace(**parts) for name, parts in (results or {}).items()}
        context = Context(inputs, seed, results=results)
        given = {"scenarios": 20_000, "contributions": False} | settings
        results["capital"] = capital.analyse(CapitalSettings(**given), context)
        return results["capital"].summary(), bridge.analyse(BridgeSettings(), context)

    return run


@pytest.mark.slow
def test_the_steps_lead_from_irb_to_capitals_own_figures(study, mixed_book, rating_model, linked_law):
    files = {"portfolio": mixed_book, "correlation": CORRELATION, "curves": CURVES}
    theirs, result = study(
        files, {"calibrate": {"model": rating_model()}, "dependence": {"lgd_law": linked_law}}
    )
    summary = result.summary()
    steps = summary["steps"]
    assert " ".join(steps) == "irb maturity expected_loss cycle sectors names recovery wrong_way migration"
    assert summary["irb_capital"] == theirs["irb_capital"]
    assert (summary["var"], summary["es"]) == (theirs["var"]["0.999"], theirs["es"]["0.999"])
    assert summary["irb_capital"] + sum(s["var_change"] or 0 for s in steps.values()) == pytest.approx(
        summary["var"]
    )
    assert steps["expected_loss"]["es"] + sum(s["es_change"] or 0 for s in steps.values()) == pytest.approx(
        summary["es"]
    )
    for key, sign in (("sectors", -1), ("names", 1), ("recovery", 1), ("wrong_way", 1)):
        assert sign * steps[key]["es_change"] > 3 * steps[key]["es_change_se"] > 0

    assert result.to_dataset()["var"].sel(step="names") == steps["names"]["var"]
    section = section_of(result)
    assert any("depend on their order" in block for block in section.blocks if isinstance(block, str))
    section.blocks[0].draw(figure := Figure())
    assert len(figure.axes[0].patches) == len(steps) + 3  # VaR, EL out and economic capital


def test_basels_own_model_costs_nothing(study, make_book):
    book = make_book(500, pd=np.geomspace(1e-4, 0.2, 500), lgd=None)
    steps = study({"portfolio": book}, lgd=0.4)[1].summary()["steps"]
    assert list(steps)[3:] == ["cycle", "names"]
    assert steps["cycle"]["var"] == pytest.approx(steps["expected_loss"]["var"], rel=1e-9)
    assert (steps["cycle"]["var_change"], steps["cycle"]["es_change"]) == (0, 0)


def test_one_factor_steps_are_vasiceks_formula(study, mixed_book, rating_model, matrix):
    amounts, loading = mixed_book.numbers("ead") * mixed_book.numbers("lgd"), mixed_book.numbers("loading")
    files = {"portfolio": mixed_book, "correlation": CORRELATION}
    steps = study(files, model="t", plain=True)[1].summary()["steps"]
    assert steps["cycle"]["var"] == pytest.approx(
        amounts @ stressed_pd(mixed_book.numbers("pd"), 0.999, loading**2)
    )
    assert steps["tails"]["var_change"] > 3 * steps["tails"]["var_change_se"]
    steps = study(files, {"calibrate": {"model": rating_model()}})[1].summary()["steps"]
    pd = matrix.pd[mixed_book.codes("rating", matrix.grades, "")]
    assert steps["cycle"]["var"] == pytest.approx(amounts @ stressed_pd(pd, 0.999, 0.16))


@pytest.mark.slow
def test_a_steps_error_is_its_spread_over_seeds(study, make_book):
    book = make_book(40, pd=0.03, lgd=0.5, ead=np.linspace(1, 3, 40))
    runs = [
        study({"portfolio": book}, seed=seed, scenarios=4000, lgd_dispersion=0.25)[1].steps[-1].es
        for seed in range(30)
    ]
    reported = np.sqrt(np.mean([step.change_error**2 for step in runs]))
    assert np.std([step.change for step in runs]) == pytest.approx(reported, rel=0.35)


def test_counts_have_no_irb_figure_to_start_from(study, count_model):
    with pytest.raises(InputError, match="Add portfolio"):
        study({}, {"defaults": {"model": count_model()}})


def test_mortgages_have_no_maturity_step(study, make_book):
    result = study({"portfolio": make_book(50, pd=0.02, maturity=20.0)}, irb="mortgage")[1]
    steps = result.summary()["steps"]
    assert list(steps) == ["irb", "expected_loss", "cycle", "names"]
    assert steps["cycle"]["var"] == pytest.approx(50 * stressed_pd(0.02, 0.999, 0.15))
    assert steps["irb"]["var"] == pytest.approx(steps["cycle"]["var"] - 1)
    assert section_of(result).headlines[0].note == "mortgage formula on the book's PDs"


@pytest.mark.parametrize(("mixes", "shown"), [([[0.6, 0.8]] * 2, False), ([[0.6, 0.8], [0.8, 0.6]], True)])
def test_further_factors_are_a_step_only_if_they_move_the_loss(study, make_book, mixes, shown):
    model = SimpleNamespace(
        segments=("A", "B"),
        factor_names=("one", "two"),
        conditional_pd=lambda normals: ndtr(0.5 * normals @ np.transpose(mixes) - [2.5, 2.0]),
    )
    result = study({"portfolio": make_book(40, rating=["A", "B"])}, {"calibrate": {"model": model}})[1]
    assert ("sectors" in result.summary()["steps"]) == shown
    assert ("Further factors" in [row[0] for row in section_of(result).blocks[1].rows]) == shown


def test_the_bridge_warns_where_default_is_a_gain(study, make_book, rating_model):
    files = {"portfolio": make_book(1, rating="B", lgd=0.1, maturity=10.0, coupon=0.0), "curves": CURVES}
    assert "Default is a gain" in study(files, {"calibrate": {"model": rating_model()}})[1].warnings[0]
