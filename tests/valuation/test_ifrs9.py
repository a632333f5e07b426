"""Stages and ECL follow the economy."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import obligor
from obligor.lib.credit.book import Book
from obligor.lib.credit.irb import basel_correlation
from obligor.lib.credit.resolution import PdScale
from obligor.lib.report.sections import section_of
from obligor.lib.valuation.book import book_of
from obligor.lib.valuation.ecl import EclModel
from obligor.lib.valuation.provisions import provisions_for
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.valuation import ValuationSettings

MATRIX = pl.DataFrame(
    {"from": ["A", "B", "C"], "A": [0.9, 0.05, 0.01], "B": [0.07, 0.8, 0.09], "C": [0.02, 0.1, 0.6]}
).with_columns(D=pl.Series([0.01, 0.05, 0.3]))
BOOK = pl.DataFrame(
    {
        "obligor": ["a", "b"],
        "ead": [100, 200],
        "lgd": 0.5,
        "rating": ["A", "B"],
        "maturity": 3,
        "coupon": [0.05, 0.07],
    }
)


def provide(model, columns, per_year=1, **keys):
    economy, settings = replace(model.economy, periods_per_year=per_year), ValuationSettings(**keys)
    usual = {"obligor": "a", "ead": 1000.0, "rating": "P2", "maturity": 3.0, "coupon": 0.05, "lgd": 0.4}
    scale = PdScale(economy.grades, economy.yearly_pd())
    book = book_of(Book(pl.DataFrame(usual | columns)), scale, per_year, settings, None, BookSettings())
    forecast = EclModel(economy, settings.collateral, int(book.loans.periods.max()))
    return provisions_for(book, forecast, settings).loans


def outlook(stress=(), collateral=()):
    return [{"name": "only", "weight": 1, "stress": stress, "collateral": collateral}]


def test_a_downturn_moves_loans_into_stage_2_and_never_out(probit):
    book = {"rating": ["P2", "P3", "P2"], "origination_rating": ["P2", "P2", None]}
    calm, downturn = (provide(probit, book, macro=outlook(stress)) for stress in ([0, 0, 0], [3, 3, 2]))
    assert (calm["stage"].to_list(), downturn["stage"].to_list()) == ([1, 2, 1], [2, 2, 2])
    assert calm["pd_lifetime_at_origination"].equals(downturn["pd_lifetime_at_origination"])


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.lists(st.floats(-2, 2), min_size=3, max_size=3),
    st.lists(st.floats(0, 2), min_size=3, max_size=3),
    st.floats(0, 0.4),
)
def test_a_worse_scenario_never_lowers_a_stage_or_ecl(probit, stress, worse, fall):
    book = {
        "rating": ["P1", "P2", "P3"] * 3 + ["D"],
        "origination_rating": ["P1"] * 3 + ["P2"] * 3 + ["P3"] * 4,
        "ltv": [None, 1.1] * 5,
    }
    before = provide(probit, book, macro=outlook(stress))
    after = provide(probit, book, macro=outlook(np.add(stress, worse).tolist(), [-fall]))
    assert (after["stage"] >= before["stage"]).all()
    assert (after["ecl"] >= before["ecl"] * (1 - 1e-9)).all()


@pytest.mark.parametrize(("weight", "stage"), [(0.02, 1), (0.9, 2)])
@pytest.mark.parametrize("order", [1, -1])
def test_staging_weighs_the_scenarios(probit, weight, stage, order):
    macro = [{"name": "calm", "weight": 1 - weight}, {"name": "slump", "weight": weight, "stress": [4, 4, 4]}]
    assert provide(probit, {}, macro=macro[::order])["stage"][0] == stage


def test_a_quarterly_model_spreads_a_years_stress_over_four_shocks(probit):
    found = provide(probit, {"maturity": 0.25}, 4, macro=outlook([2]))["pd_12m"][0]
    signal = probit.economy.model.thresholds[1] + 0.3 * (0.7 * 0.5 + 2 / np.sqrt(4) * np.sqrt(1 - 0.7**2))
    assert found == pytest.approx(ndtr(signal / np.sqrt(1 + 0.3**2 * 0.7**2 * 0.1)), rel=0.005)


def test_a_quarterly_model_spreads_a_years_fall_in_collateral(still, matrix):
    book = {"rating": ["P2", "D"], "ltv": 1.0, "maturity": 2.0, "coupon": 0.0, "stage": 2}
    ecl = provide(still, book, 4, macro=outlook(collateral=[-0.3]), collateral={"volatility": 0})["ecl"]
    marginal = np.diff([np.linalg.matrix_power(matrix, k)[1, 3] for k in range(9)])
    lgd = 1 - 0.7 ** np.minimum(np.arange(1, 9) / 4, 1)
    assert ecl.to_list() == pytest.approx([1000 * marginal @ lgd, 300])


@pytest.mark.parametrize(("limit", "stage"), [(0.03, 2), (0.06, 1)])
def test_the_low_risk_pd_is_for_twelve_months(still, limit, stage):
    loans = provide(still, {"origination_rating": "P1"}, 4, staging={"low_risk_pd": limit, "downgrades": 1})
    assert 0.04 < loans["pd_12m"][0] < 0.05  # of which 0.01 falls in the first quarter
    assert loans["stage"][0] == stage


def test_stage_3_sells_its_collateral_at_each_scenarios_price(still):
    macro = [{"name": "flat", "weight": 0.5}, {"name": "crash", "weight": 0.5, "collateral": [-0.2, -0.5]}]
    for workout, crash in ((0, 0), (1, 200), (2, 600)):
        loan = provide(still, {"rating": "D", "ltv": 1.0}, macro=macro, workout=workout).row(0, named=True)
        assert [loan["ecl (flat)"], loan["ecl (crash)"], loan["ecl"]] == pytest.approx([0, crash, crash / 2])


def test_absolute_triggers_and_the_pd_at_origination(still):
    def reason(columns, **staging):
        return provide(still, columns, staging=staging)["stage_reason"][0]

    assert "points" in reason({"rating": "P3", "origination_rating": "P2"}, pd_ratio=100, pd_rise=0.05)
    assert "12-month PD of 4%" in reason({"rating": "P3"}, watch_pd=0.04)
    assert "no significant" in reason({"rating": "P3", "origination_pd": 0.04})
    assert "3 times" in reason({"rating": "P3", "origination_pd": 0.01})


@pytest.mark.parametrize("schedule", ["bullet", "annuity"])
def test_the_full_shortfall_is_the_fall_in_value_at_the_coupon(probit, schedule):
    book = {"stage": 2, "schedule": schedule}
    full, principal = (provide(probit, book, discount_rate=0.05, shortfall=s) for s in ("full", "principal"))
    assert full["ecl"][0] == pytest.approx(1000 - full["value"][0])
    assert full["ecl"][0] / principal["ecl"][0] == pytest.approx(0.45 / 0.4)


def test_ecl_from_a_matrix(cli, tmp_path):
    BOOK.write_csv(tmp_path / "book.csv")
    MATRIX.write_csv(tmp_path / "matrix.csv")
    study = tmp_path / "ecl.toml"
    study.write_text('name = "ecl"\n[inputs]\nportfolio = "book.csv"\nmatrix = "matrix.csv"\n[valuation]')
    found = cli("valuation", study, "--json", "--out", "o").json
    assert found["ecl"]["total"] == pytest.approx(0.5 / 1.05 + 5 / 1.07)
    assert obligor.open_result(tmp_path / "o")["valuation"]["ecl"].sum() == pytest.approx(5.149, abs=1e-3)


def test_a_stress_of_a_given_matrix_is_the_basel_factor():
    result = obligor.valuation(BOOK, matrix=MATRIX, macro=outlook([2]))
    pd, asset = np.array([0.01, 0.05]), basel_correlation([0.01, 0.05])
    expected = ndtr((ndtri(pd) + 2 * np.sqrt(asset)) / np.sqrt(1 - asset))
    assert result.tables["ecl"]["pd_12m"].to_list() == pytest.approx(expected)
    assert "Basel" in " ".join(section_of(result).assumptions)


def test_ecl_from_a_term_structure():
    curves = pl.DataFrame({"rating": ["A", "B"], "1": [0.01, 0.1], "2": [0.03, 0.19]})
    result = obligor.valuation(BOOK.with_columns(stage=2), pd_curves=curves)
    assert result.tables["ecl"]["ecl"][1] == pytest.approx(10 / 1.07 + 9 / 1.07**2 + 8.1 / 1.07**3)
    assert "curve-extended" in [note.code for note in result.warnings]
    with pytest.raises(obligor.InputError, match="cumulative"):
        obligor.valuation(BOOK, pd_curves=curves.with_columns(pl.lit(0.02).alias("2")))
    with pytest.raises(obligor.InputError, match="percent"):
        obligor.valuation(BOOK, pd_curves=curves.with_columns(pl.col("1", "2") * 100))
