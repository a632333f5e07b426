import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

from obligor.lib.analysis import Context
from obligor.lib.credit.lgd import LgdLaw
from obligor.lib.errors import InputError
from obligor.lib.report.sections import section_of

MIXED = {
    "rating": ["P1", "P2", "P3", "P2", "P3", "P3"],
    "maturity": [8.0, 5.5, 3.0, 0.5, 6.0, 1.5],
    "ltv": [1.0, 0.9, None, 1.4, 1.2, None],
    "schedule": ["bullet", "annuity", "linear", None, "bullet", "bullet"],
}


def test_one_loans_ecl_by_hand(value, still):
    # From P2: 0.01 in the first year. Then 0.05 * 0.0002 + 0.90 * 0.01 + 0.04 * 0.05 = 0.01101.
    loan = {"maturity": 2.0, "schedule": "linear", "stage": [1, 2, 3]}
    loans = value(still, loan, discount_rate=0.02).book.provisions.loans
    first, second = 0.01 * 0.4 * 1000 / 1.05, 0.01101 * 0.4 * 500 / 1.05**2
    assert loans["ecl"].to_list() == pytest.approx([first, first + second, 400], rel=1e-10)
    assert loans["pd_lifetime"].to_list() == pytest.approx([0.02101, 0.02101, 1])
    worth = (0.99 * 550 + 0.01 * 600) / 1.02 + (0.97899 * 525 + 0.01101 * 300) / 1.02**2
    assert loans["value"].to_list() == pytest.approx([worth, worth, 600], rel=1e-10)


def test_totals_do_not_depend_on_how_the_table_is_split(value, still):
    rng = np.random.default_rng(1)
    book = {"ead": rng.lognormal(8, 2, 3000).tolist(), "stage": rng.integers(1, 4, 3000).tolist()}
    result = value(still, book)
    provisions, loans = result.book.provisions, result.book.provisions.loans
    for size in (3000, 700, 130):  # a table that is read back from the cache comes in pieces
        pieces = replace(provisions, loans=pl.concat(loans.iter_slices(size), rechunk=False))
        assert replace(result, book=replace(result.book, provisions=pieces)).summary() == result.summary()
    by_stage = {str(stage): math.fsum(loans.filter(stage=stage)["ecl"]) for stage in (1, 2, 3)}
    assert result.summary()["ecl"]["stage"] == pytest.approx(by_stage, rel=1e-13)


def test_twelve_months_are_four_periods_of_a_quarterly_model(value, still, matrix):
    quarterly = replace(still, economy=replace(still.economy, periods_per_year=4))
    loans = value(quarterly, {"maturity": 2.0}).book.provisions.loans
    cumulative = np.array([np.linalg.matrix_power(matrix, k)[1, 3] for k in range(9)])
    terms = np.diff(cumulative) * 400 / 1.0125 ** np.arange(1, 9)
    assert (loans["ecl_12m"][0], loans["ecl_lifetime"][0]) == pytest.approx((terms[:4].sum(), terms.sum()))


def test_without_a_coupon_a_loan_that_loses_nothing_is_worth_its_balance(value, still):
    never = np.where(np.arange(4) == 3, -np.inf, still.economy.model.intercepts)
    economy = replace(
        still.economy, model=replace(still.economy.model, intercepts=never), periods_per_year=12
    )
    valued = value(replace(still, economy=economy), {"coupon": None, "maturity": 2.0}, discount_rate=0.1).book
    assert valued.total("value") == pytest.approx(1000)


def test_a_grade_called_d_is_kept_apart_from_default(value, still):
    economy = replace(still.economy, model=replace(still.economy.model, grades=("C", "D", "E")))
    loans = value(replace(still, economy=economy), {"rating": ["D", "Default"]}).book.provisions.loans
    assert loans.select("grade", "stage").rows() == [("D", 1), ("default", 3)]


def test_with_zero_loadings_losses_are_those_of_matrix_powers(value, still, matrix):
    def worth(grade):  # at the horizon, after that year's coupon
        alive = [1 - np.linalg.matrix_power(matrix, k)[grade, 3] for k in range(3)]
        return 50 + alive[1] * 50 + alive[2] * 1050 + (1 - alive[2]) * 600

    losses = value(still, {}, discount_rate=0.0, scenarios=100_000).book.losses
    outcomes = [(0, worth(1) - worth(grade)) for grade in range(3)] + [(worth(1) - 600, 0)]
    drawn = np.column_stack([losses.default.losses, losses.migration.losses])
    shares = [np.isclose(drawn, outcome, atol=1e-3).all(axis=1).mean() for outcome in outcomes]
    assert sum(shares) == pytest.approx(1)
    assert shares == pytest.approx(matrix[1], rel=0.1)


@pytest.mark.parametrize("name", ["paper", "probit"])
def test_ecl_with_correlated_collateral_matches_plain_simulation(request, value, name):
    model, rng, paths = request.getfixturevalue(name), np.random.default_rng(5), 100_000
    economy, log_return, log_price, ecl = model.economy, 0.0, 0.0, np.zeros(paths)
    factors = rng.multivariate_normal(economy.cycle.today.mean, economy.cycle.today.covariance, paths)
    alive, root = np.tile([0.0, 1, 0], (paths, 1)), np.linalg.cholesky(economy.cycle.dynamics.innovation)
    for year in range(1, 7):
        shocks = rng.standard_normal(factors.shape)
        factors = factors @ economy.cycle.dynamics.transition.T + shocks @ root.T
        noise = -0.8 * shocks @ economy.adverse_shock() + 0.6 * rng.standard_normal(paths)
        log_return = 0.73 * log_return + 0.04 * noise
        log_price = log_price + log_return
        step = np.einsum("pi,pij->pj", alive, economy.matrices(factors))
        alive = step[:, :3]
        ecl += step[:, 3] * np.maximum(1000 - 0.9 * 1000 / 0.95 * np.exp(log_price), 0) / 1.05**year

    linked, apart = (
        value(
            model, {"maturity": 6.0, "ltv": 0.95, "stage": 2}, collateral={"correlation": rho, "haircut": 0.1}
        )
        for rho in (0.8, 0)
    )
    assert linked.book.total("ecl") == pytest.approx(ecl.mean(), rel=0.015)
    assert linked.book.total("ecl") > 1.2 * apart.book.total("ecl")


@pytest.mark.parametrize(("name", "horizon"), [("paper", 1), ("probit", 2)])
def test_the_mean_value_at_the_horizon_is_the_value_today(request, value, name, horizon):
    """The two come from separate simulations, one through the grid and one without it."""
    book = {column: cells * 20 for column, cells in MIXED.items()}
    collateral = {"correlation": 0.6, "haircut": 0.2, "drift": 0.005, "last_return": -0.05}
    settings = {"horizon": horizon, "collateral": collateral, "grid": {"check_scenarios": 5000}}
    result = value(request.getfixturevalue(name), book, scenarios=40_000, **settings)
    valued, total = result.book, result.book.losses.total
    assert total.mean_se < 0.01 * total.mean
    assert valued.reference_value - total.mean == pytest.approx(valued.total("value"), abs=4 * total.mean_se)
    assert result.comparison.nested[0, 0] == pytest.approx(total.mean, rel=0.03)
    assert result.comparison.worst_errors("polynomial").max() < 0.01


def test_an_obligors_loans_default_together(value, still):
    book = {
        "obligor": ["a", "b", "a"],
        "ead": [1000.0, 1, 1000],
        "rating": "P3",
        "maturity": 1.0,
        "coupon": 0.0,
    }
    losses = value(still, book, discount_rate=0.0, scenarios=5000).book.losses
    assert set(losses.default.losses.round(3)) == {0, 0.4, 800, 800.4}
    assert not losses.migration.losses.any()


def test_a_loan_cannot_default_after_it_is_repaid(value, still):
    book = {"rating": "P3", "maturity": 0.25, "coupon": 0.0}
    losses = value(still, book, discount_rate=0.0, scenarios=100_000).book.losses.default.losses
    assert set(losses.round(3)) == {0, 400}
    assert (losses > 0).mean() == pytest.approx(0.05 / 4, rel=0.1)


def test_lgd_is_drawn_from_the_recovery_model(value, still):
    law = LgdLaw(np.array([0.1, 0.9]), np.array([[0.75, 0.25]]), np.ones(1))
    book = {"obligor": ["a", "a"], "ead": 500.0, "rating": "P3", "maturity": 1.0, "coupon": 0.0, "lgd": None}
    valued = value(still, book, law, discount_rate=0.0, scenarios=40_000).book
    sizes, counts = np.unique(valued.losses.default.losses.round(3), return_counts=True)
    assert sizes == pytest.approx([0, 100, 900])
    assert counts[1] / counts[2] == pytest.approx(3, rel=0.15)
    assert valued.total("ecl") == pytest.approx(0.05 * 300)


def test_correlated_collateral_and_a_long_run_start_widen_the_tail(value, paper):
    book = {column: cells * 50 for column, cells in MIXED.items()}
    plain, linked, long_run = (
        value(paper, book, scenarios=5000, **settings).summary()
        for settings in ({}, {"collateral": {"correlation": 0.8}}, {"start": "through-the-cycle"})
    )
    assert min(linked["capital"]["0.99"], long_run["capital"]["0.99"]) > 1.05 * plain["capital"]["0.99"]
    assert long_run["ecl"] == plain["ecl"]
    parts = (plain[part]["es_contribution"]["0.99"] for part in ("default_loss", "migration_loss"))
    assert sum(parts) == pytest.approx(plain["es"]["0.99"])


def test_macro_scenarios_are_weighted(value, probit):
    macro = [
        {"name": "up", "weight": 0.3, "stress": [-1.0]},
        {"name": "down", "weight": 0.5, "stress": [2.0, 1.0]},
        {"name": "crash", "weight": 0.2, "stress": [2.0, 1.0], "collateral": [-0.5]},
    ]
    ecl = value(probit, {"ltv": 1.25}, macro=macro, collateral={"volatility": 0}).summary()["ecl"]
    up, down, crash = ecl["scenario"].values()
    assert ecl["total"] == pytest.approx(0.3 * up + 0.5 * down + 0.2 * crash)
    assert crash / down == pytest.approx(0.6 / 0.2)
    # A stress of s sets the default factor's shock to s, which leaves only today's uncertainty about it.
    model = probit.economy.model
    signals = model.thresholds[1] + 0.3 * (0.7 * 0.5 + np.array([-1, 2]) * np.sqrt(1 - 0.7**2))
    pd = ndtr(signals / np.sqrt(1 + 0.3**2 * 0.7**2 * 0.1))
    assert [up, down] == pytest.approx(pd * 200 / 1.05, rel=0.005)


STAGING = [  # rating, at origination, days past due, given stage -> stage, reason
    ("P2", "P2", 30, None, 1, "no significant"),
    ("P1", None, None, None, 1, "no significant"),
    ("P2", "P3", 0, None, 1, "no significant"),
    ("P3", "P2", 0, None, 2, "lifetime PD"),
    ("P3", "P1", 0, None, 2, "down 2"),
    ("P1", "P1", 31, None, 2, "30 days"),
    ("P1", "P1", 91, None, 3, "90 days"),
    ("P3", "P1", 45, 1, 1, "given"),
    ("D", "P1", 0, 1, 3, "in default"),
]


def test_staging(value, still):
    *cells, stages, reasons = map(list, zip(*STAGING, strict=True))
    book = dict(zip(["rating", "origination_rating", "days_past_due", "stage"], cells, strict=True))
    loans = value(still, book).book.provisions.loans
    assert loans["stage"].to_list() == stages
    assert all(part in reason for part, reason in zip(reasons, loans["stage_reason"], strict=True))

    def staged(**rule):
        return value(still, book, staging=rule).book.provisions.loans["stage"].to_list()

    assert staged(low_risk_pd=0.1, past_due=31, impaired_past_due=180) == [1, 1, 1, 1, 1, 1, 2, 1, 3]
    assert staged(watch_rating="p2")[:3] == [2, 1, 2]
    assert staged(pd_ratio=10)[3:5] == [1, 2]


def test_a_book_in_default_needs_no_capital(value, still):
    result = value(still, {"rating": ["D", "D"], "ltv": [2.0, None]})
    assert result.summary()["ecl"]["total"] == pytest.approx(500 + 400)
    assert result.summary()["capital"]["0.999"] == 0
    assert section_of(result).headlines


def test_the_numbers_do_not_depend_on_the_workers(value, paper, tmp_path):
    inline = value(paper, MIXED, scenarios=3000).summary()
    with ThreadPoolExecutor(3) as executor:
        context = Context(executor=executor, workspace=tmp_path / "other")
        assert value(paper, MIXED, context=context, scenarios=3000).summary() == inline


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"rating": "BBB"}, {}, "no such rating. Use one of"),
        ({"rating": ["P1", None]}, {}, "needs every loan's rating"),
        ({"origination_rating": "X"}, {}, "no such origination_rating"),
        ({"maturity": None}, {}, "no maturity column"),
        ({"schedule": "balloon"}, {}, "bullet, linear"),
        ({"lgd": None, "ltv": [0.8, None]}, {}, "1 loan.* no LGD"),
        ({"ltv": [0.8, None]}, {"lgd": "collateral"}, "needs every ltv"),
        ({}, {"lgd": "recovery"}, r"needs a \[recovery\] section"),
        ({}, {"staging": {"watch_rating": "B"}}, "watch_rating"),
    ],
)
def test_bad_books_are_refused_with_a_remedy(value, still, columns, settings, message):
    with pytest.raises(InputError, match=message):
        value(still, columns, **settings)


@pytest.mark.parametrize(
    ("columns", "settings", "per_year", "warning"),
    [
        ({}, {}, 4, None),
        ({"ltv": 0.9, "pd": 0.01}, {"collateral": {"haircut": 0.2}}, 1, None),
        ({"ltv": 0.95, "rating": "D"}, {}, 1, 'no haircut.*lgd = "column"'),
        ({"ltv": 0.9}, {"collateral": {"haircut": 0.2}}, 4, "by 16% in a year"),
        ({"ltv": 0.9}, {"collateral": {"haircut": 0.2, "volatility": 0.01}}, 4, None),
        ({}, {"collateral": {"haircut": 0.2}}, 1, "no effect"),
        ({}, {"macro": [{"name": "crash", "weight": 1, "collateral": [-0.3]}]}, 1, "no effect"),
        ({"stage": [1, None]}, {}, 1, "^1 loan.* no test for a downgrade"),
        ({"stage": None, "origination_rating": "P2"}, {}, 1, None),
        (
            {"obligor": list("aabb"), "rating": ["P1", "P2", "P2", "P2"]},
            {},
            1,
            "2 loan.*several ratings.*'a'",
        ),
        (
            {"obligor": list("aabb"), "stage": [1, 2, 1, 3]},
            {},
            1,
            "1 loan.*another loan of their obligor.*'b'",
        ),
        ({"pd": 0.05}, {}, 1, "average 5.00%.*average 1.00%"),
        ({"pd": 0.01, "maturity": 0.1}, {}, 1, None),
    ],
)
def test_what_may_not_be_meant_is_pointed_out(value, still, columns, settings, per_year, warning):
    model = replace(still, economy=replace(still.economy, periods_per_year=per_year))
    found = value(model, {"stage": 1} | columns, **settings).warnings
    found = [note for note in found if note.code != "in-default"]
    assert [bool(re.search(warning or "", text)) for text in found] == [True] * bool(warning)
