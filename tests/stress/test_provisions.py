"""A book along a scenario."""

import numpy as np
import polars as pl
import pytest

import obligor
from obligor.lib.credit.irb import irb_capital
from obligor.lib.stress.opening import ecl_steps, rwa_steps

QUICK = {"drivers": ["unemployment:+"], "paths": 800}


def book(**columns):
    rows = max((len(cells) for cells in columns.values() if isinstance(cells, list)), default=1)
    usual = {
        "obligor": [f"firm {i}" for i in range(rows)],
        "ead": 100.0,
        "lgd": 0.4,
        "maturity": 3.0,
        "coupon": 0.0,
    }
    return pl.DataFrame(usual | columns)


def dates(result, scenario):
    return {
        name: np.array(values)
        for name, values in result.summary()["scenarios"][scenario]["book"]["path"].items()
    }


def test_one_loan_against_a_chain_of_mean_matrices(world):
    portfolio = book(rating="BB", origination_rating="BB", maturity=2.0, schedule="linear")
    staging = {"downgrades": 1, "pd_ratio": 1000, "pd_rise": 1}
    result = obligor.stress(
        world.migrations(),
        world.economy,
        world.scenarios(a=8),
        portfolio=portfolio,
        balance_sheet="run-off",
        staging=staging,
        **QUICK,
    )
    found, matrices = dates(result, "a"), result.scenarios["a"].projection.matrices
    balance, held = 100 * (1 - np.arange(9) / 8), np.array([0, 1.0, 0])

    def ecl(grade, start, periods):
        alive, total = np.eye(3)[grade], 0.0
        for k in range(start, min(start + periods, 8)):
            total, alive = total + alive @ matrices[k][:, 3] * balance[k] * 0.4, alive @ matrices[k][:, :3]
        return total

    for k in range(8):
        assert found["loss"][k + 1] == pytest.approx(held @ matrices[k][:, 3] * balance[k] * 0.4, rel=0.02)
        held = held @ matrices[k][:, :3]
        expected = {
            "stage_1": held[:2].sum() * balance[k + 1],
            "stage_2": held[2] * balance[k + 1],
            "provisions_1": held[0] * ecl(0, k + 1, 4) + held[1] * ecl(1, k + 1, 4),
            "provisions_2": held[2] * ecl(2, k + 1, 99),
        }
        assert {name: found[name][k + 1] for name in expected} == pytest.approx(expected, rel=0.01)
    assert found["charge"].sum() + found["provisions"][0] == pytest.approx(found["loss"].sum())
    assert found["rwa"][-1] == 0


def test_provisions_roll_forward_and_a_static_book_keeps_its_size(world):
    portfolio = book(rating=["A", "BB", "CCC", "D"], maturity=[0.1, 5.0, 2.0, 1.0])
    scenarios = world.scenarios(10, calm=5, slump=10)
    result = obligor.stress(
        world.migrations(), world.economy, scenarios, portfolio=portfolio, write_off=0.5, **QUICK
    )
    calm, slump = dates(result, "calm"), dates(result, "slump")
    for table in (slump, result.summary()["scenarios"]["slump"]["book"]["years"]):
        assert np.diff(table["provisions"]) == pytest.approx(
            np.subtract(table["charge"], table["write_offs"])[1:], abs=1e-12
        )
    assert slump["stage_1"] + slump["stage_2"] + slump["defaults"].cumsum() == pytest.approx(300)
    assert slump["write_offs"][1] == pytest.approx(40 * (1 - 0.5**0.25))
    assert calm["provisions"][0] == slump["provisions"][0]
    assert (slump["provisions"] > calm["provisions"])[1:].all() and slump["stage_2"][2] > calm["stage_2"][2]
    assert result.years == ["2010", "2011", "2012Q1 to 2012Q2"]


def test_the_distribution_has_the_expected_loss_and_one_draw_per_obligor(world):
    portfolio = book(
        obligor=["a", "a", "pool"],
        segment="cards",
        accounts=[1, 1, 10**6],
        maturity=[1.1, 1.1, 2.0],
        ead=[500.0, 500, 10],
    )
    result = obligor.stress(
        world.counts(),
        world.economy,
        world.scenarios(a=9),
        portfolio=portfolio,
        balance_sheet="run-off",
        drivers=["unemployment"],
        paths=40_000,
    )
    law = result.scenarios["a"].book.distribution
    assert law.mean == pytest.approx(dates(result, "a")["loss"].sum(), abs=3 * law.mean_se)
    assert set((law.losses / 10).round()) == {0, 40}


def test_what_the_rates_are_decides_the_pds(world):
    def run(**options):
        portfolio = book(segment="cards", **options.pop("columns", {}))
        return obligor.stress(
            world.rates(), world.economy, world.scenarios(a=7), portfolio=portfolio, **options, **QUICK
        )

    defaults, losses, own = run(rates="default"), run(rates="loss"), run(columns={"pd": 0.2})
    rate = defaults.summary()["scenarios"]["a"]["path"]["cards"]["mean"]
    assert (dates(defaults, "a")["loss"][1], dates(losses, "a")["loss"][1]) == pytest.approx(
        (40 * rate[0], 100 * rate[0])
    )
    year_pd = 1 - np.prod(1 - np.array(rate[1:5]))
    assert dates(defaults, "a")["rwa"][1] == pytest.approx(
        1250 * (1 - rate[0]) * irb_capital(year_pd, 0.4, 3)
    )
    assert dates(own, "a")["provisions"][0] == pytest.approx(40 * 0.2, rel=0.15)
    with pytest.raises(obligor.InputError, match='rates="default"'):
        run()


def test_collateral_follows_the_scenarios_index(world):
    economy, scenario = (
        world.economy.with_columns(homes=200.0),
        world.scenarios(a=6).with_columns(homes=140.0),
    )
    portfolio = book(segment="cards", ltv=1.0, stage=[1, 3])
    found = dates(
        obligor.stress(
            world.counts(), economy, scenario, portfolio=portfolio, collateral_index="Homes", **QUICK
        ),
        "a",
    )
    assert found["loss"] == pytest.approx(0.3 * found["defaults"])
    assert found["provisions_3"][:2] == pytest.approx([0, 30 + found["loss"][1]])


def test_collateral_raises_the_lgd_of_rwa_but_never_lowers_it(world):
    history, economy = world.counts(), world.economy.with_columns(homes=200.0)
    scenario = world.scenarios(a=6).with_columns(homes=80.0)

    def run(portfolio):
        return obligor.stress(
            history, economy, scenario, portfolio=portfolio, collateral_index="homes", **QUICK
        )

    portfolio = book(segment="cards", ltv=0.8, lgd=0.2)
    secured, unsecured, bare = run(portfolio), run(portfolio.drop("ltv")), run(portfolio.drop("lgd"))
    # After the fall the collateral covers half the loan.
    assert dates(secured, "a")["rwa"] / dates(unsecured, "a")["rwa"] == pytest.approx([1] + [0.5 / 0.2] * 8)
    warned = ["rwa-from-collateral" in {note.code for note in each.warnings} for each in (secured, bare)]
    assert warned == [False, True]


def test_the_opening_figures_are_reconciled_cause_by_cause(world):
    portfolio = book(segment="cards", pd=0.01, ltv=[2.5, 2.5], stage=[1, 3], maturity=0.25)
    result = obligor.stress(world.counts(), world.economy, world.scenarios(a=7), portfolio=portfolio, **QUICK)
    opening, first = result.tables["stress_opening"], dates(result, "a")
    year_pd, pd = opening["irb_pd"][0], opening["pd_12m"][0]

    capital = obligor.capital(portfolio, scenarios=1000, contributions=False)
    start, with_pd = 1250 * irb_capital(np.array([0.01, year_pd]), 0.4, 1)
    assert rwa_steps(opening, capital.facilities, capital.specification.book) == pytest.approx(
        {"start": start, "pd": with_pd - start, "lgd": with_pd / 2, "terms": 0, "end": first["rwa"][0]},
        abs=1e-9,
    )

    ecl = {"stage": [2, 3], "ecl": [0.8, 40], "pd_12m": [0.02, 1], "pd_lifetime": [0.02, 1]}
    lgd = (opening["ecl"][0] / pd - 40) * pd + 20
    assert ecl_steps(opening, pl.DataFrame(ecl)) == pytest.approx(
        {"start": 40.8, "pd": 40 * pd - 0.8, "lgd": lgd, "staging": 0, "end": first["provisions"][0]},
        abs=1e-9,
    )
