"""Facilities, currencies and Basel III capital. Worked examples use the formulas of CRE31 and CRE32."""

from datetime import date
from statistics import NormalDist

import numpy as np
import polars as pl
import pytest

import obligor
from obligor.lib.errors import InputError
from obligor.lib.io.plain import metrics
from obligor.lib.io.settings import validated
from obligor.schemas.settings.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")
FX = pl.DataFrame({"currency": ["EUR", "USD", "JPY"], "rate": [1.0, 0.9, 0.006]})
LOAN = {"obligor": "a", "ead": 100.0, "lgd": 0.45, "pd": 0.01}


def book(*rows):
    rows = [LOAN | {"obligor": f"o{i}"} | row for i, row in enumerate(rows)]
    frame = pl.DataFrame(rows)
    return frame.select(name for name in frame.columns if frame[name].count())


def capital(frame, **settings):
    return obligor.capital(frame, **{"scenarios": 200, "plain": True, "contributions": False} | settings)


def facility(row, rules="basel3"):
    return capital(book(row), rules=rules).facilities.row(0, named=True)


def codes(result):
    return {note.code for note in result.warnings}


def test_the_152_published_risk_weights(shared_data):
    table = pl.read_csv(shared_data / "basel" / "irb_risk_weights_pct.csv").unpivot(index="pd_pct")
    rows = [
        {"pd": pd / 100, "lgd": int(name[-2:]) / 100, "asset_class": name[:-6].removesuffix("_sales5m")}
        | {"turnover": 5.0 if name.startswith("sme") else None}
        for pd, name, _ in table.iter_rows()
    ]
    assert len(rows) == 152
    assert capital(book(*rows)).facilities["rwa"].to_numpy() == pytest.approx(
        table["value"].to_numpy(), abs=0.01
    )


W50, W35 = (1 - np.exp(-0.5)) / (1 - np.exp(-50)), (1 - np.exp(-0.35)) / (1 - np.exp(-35))
CORPORATE = 0.12 * W50 + 0.24 * (1 - W50)


@pytest.mark.parametrize(
    ("row", "correlation", "is_retail"),
    [
        ({"asset_class": "Corporates"}, CORPORATE, False),
        ({"asset_class": "Institutions"}, CORPORATE, False),
        ({"asset_class": "Central governments and central banks"}, CORPORATE, False),
        ({"asset_class": "large_financial"}, 1.25 * CORPORATE, False),
        ({"asset_class": "HVCRE"}, 0.12 * W50 + 0.30 * (1 - W50), False),
        ({"asset_class": "Corporate - SME", "turnover": 27.5}, CORPORATE - 0.02, False),
        ({"asset_class": "corporate", "turnover": 1.0}, CORPORATE - 0.04, False),
        ({"turnover": 1.0}, CORPORATE, False),
        ({"asset_class": "Residential mortgages"}, 0.15, True),
        ({"asset_class": "Credit cards"}, 0.04, True),
        ({"asset_class": "Retail, other"}, 0.03 * W35 + 0.16 * (1 - W35), True),
    ],
)
def test_each_class_has_its_formula_and_simulates_with_its_correlation(row, correlation, is_retail):
    normal, b = NormalDist(), (0.11852 - 0.05478 * np.log(0.01)) ** 2
    bad = normal.cdf(
        (normal.inv_cdf(0.01) + correlation**0.5 * normal.inv_cdf(0.999)) / (1 - correlation) ** 0.5
    )
    k = 0.45 * (bad - 0.01) * (1 if is_retail else (1 + 1.5 * b) / (1 - 1.5 * b))
    result = capital(book(row | {"maturity": 4.0, "accounts": 10**8}), scenarios=8000, plain=False)
    assert result.facilities.select("correlation", "k", "rwa").row(0) == pytest.approx(
        (correlation, k, 1250 * k)
    )
    assert result.distribution.var(0.999) == pytest.approx(45 * bad, rel=0.02)


def secured(kind, worth):
    return {"collateral_type": kind, "collateral": worth}


@pytest.mark.parametrize(
    ("row", "floor", "value"),
    [
        ({"pd": 1e-4}, "pd", 0.0005),
        ({"pd": 1e-4, "asset_class": "mortgage"}, "pd", 0.0005),
        ({"pd": 1e-4, "asset_class": "qrre", "lgd": 0.8}, "pd", 0.001),
        ({"pd": 1e-4, "asset_class": "qrre transactor", "lgd": 0.8}, "pd", 0.0005),
        ({"lgd": 0.01}, "lgd", 0.25),
        ({"lgd": 0.01} | secured("cash", 80.0), "lgd", 0.2 * 0.25),
        ({"lgd": 0.01} | secured("receivables", 200.0), "lgd", 0.10),
        ({"lgd": 0.01} | secured("Real estate", 100.0), "lgd", 0.6 * 0.10 + 0.4 * 0.25),
        ({"lgd": 0.01} | secured("other physical", 200.0), "lgd", 0.15),
        ({"lgd": 0.01, "asset_class": "mortgage"}, "lgd", 0.05),
        ({"asset_class": "qrre"}, "lgd", 0.50),
        ({"lgd": 0.01, "asset_class": "other-retail"}, "lgd", 0.30),
        (
            {"lgd": 0.01, "asset_class": "other-retail"} | secured("vehicle", 50.0),
            "lgd",
            0.3 * 0.15 + 0.7 * 0.30,
        ),
        ({"ead": None, "drawn": 60.0, "undrawn": 100.0, "ccf": 0.1}, "ead", 60 + 0.5 * 0.4 * 100),
        ({"ead": 61.0, "drawn": 60.0, "undrawn": 100.0, "commitment_type": "cancellable"}, "ead", 65),
    ],
)
def test_each_floor(row, floor, value):
    found = facility(row)
    assert (found["floor"], found[f"irb_{floor}"]) == (floor, pytest.approx(value))
    assert found["rwa"] == pytest.approx(facility(row | {floor: float(value)}, "none")["rwa"])
    without = facility(row, "none")
    assert without["floor"] is None and without["rwa"] < found["rwa"]
    assert without["el"] == found["el"]  # the simulation keeps the bank's own estimates


def test_sovereigns_have_no_floors_and_maturity_has_bounds():
    row = {"pd": 1e-4, "lgd": 0.01, "ead": None, "drawn": 1.0, "undrawn": 9.0, "ccf": 0.0}
    assert facility(row | {"asset_class": "sovereign"})["floor"] is None
    assert facility(row)["floor"] == "pd, lgd, ead"
    for given, counted in ((0.2, 1.0), (30.0, 5.0)):
        assert facility({"maturity": given})["rwa"] == facility({"maturity": counted})["rwa"]


@pytest.mark.parametrize(
    ("row", "lgd"),
    [
        ({}, 0.40),
        ({"asset_class": "bank"}, 0.45),
        ({"seniority": "Subordinated"}, 0.75),
        (secured("financial", 25.0), 0.75 * 0.40),
        (secured("real-estate", 100.0), 0.6 * 0.20 + 0.4 * 0.40),
        (secured("equipment", 500.0), 0.25),
    ],
)
def test_foundation_values(row, lgd):
    found = facility(row | {"lgd": None, "maturity": 5.0})
    assert (found["irb_lgd"], found["irb_maturity"], found["el"]) == pytest.approx((lgd, 2.5, lgd))
    assert found["foundation"] and found["floor"] is None


def test_a_blank_lgd_needs_the_foundation_approach_which_retail_lacks():
    rows = {"asset_class": "bank", "lgd": None}, {"asset_class": "bank"}
    with pytest.raises(InputError, match="lgd is missing"):
        capital(book(*rows))
    assert capital(book(*rows), rules="basel3").facilities["foundation"].to_list() == [True, False]
    with pytest.raises(InputError, match="except for retail"):
        capital(book(*rows, {"asset_class": "qrre", "lgd": None}), rules="basel3")


def test_in_default_k_is_the_lgd_less_the_best_estimate():
    for elbe, k in ((0.35, 0.10), (0.6, 0.0), (None, 0.0)):
        found = facility({"pd": 1.0, "elbe": elbe})
        assert (found["k"], found["irb_el"]) == pytest.approx((k, 100 * (elbe or 0.45)))


def test_an_unknown_class_keeps_the_usual_formula():
    result = capital(book({"asset_class": "Shipping"}))
    assert "'Shipping' is not known" in result.warnings[0]
    assert result.summary()["rwa_by_class"] == {"corporate": pytest.approx(92.32, abs=0.01)}


DRAWN = book(
    {
        "loan_id": "L1",
        "currency": "EUR",
        "drawn": 100.0,
        "undrawn": 50.0,
        "ccf": 0.5,
        "ead": None,
        "desk": "x",
    },
    {"loan_id": "L2", "currency": "usd", "drawn": 200.0, "undrawn": 100.0, "ead": None, "desk": "y"},
    {"loan_id": "L3", "currency": "JPY", "ead": 10_000.0, "desk": "x"},
)


def test_amounts_are_converted_and_reconciled_alike_in_every_analysis():
    result = capital(DRAWN, fx=FX)
    assert result.facilities.select("facility", "ead", "desk").rows() == [
        ("L1", 125, "x"), ("L2", pytest.approx(240 * 0.9), "y"), ("L3", 60, "x")
    ]  # fmt: skip
    summary = result.summary()
    assert (summary["currency"], summary["exposure"], codes(result) & {"ccf-assumed"}) == (
        "EUR",
        401,
        {"ccf-assumed"},
    )
    usd = summary["book"]["reconciliation"][-1]
    assert [usd[key] for key in ("currency", "drawn", "undrawn", "converted_undrawn", "rate")] == [
        "USD",
        200,
        100,
        40,
        0.9,
    ]
    assert capital(DRAWN, fx=FX, currency="usd", ccf=1).summary()["exposure"] == pytest.approx(
        185 / 0.9 + 300
    )
    other = obligor.measure_concentration(DRAWN, fx=FX, methods=["exact"], what_if=0).summary()["book"]
    assert other["reconciliation"] == summary["book"]["reconciliation"]


def test_a_blank_drawn_amount_is_pointed_out():
    rows = [{"ead": None, "drawn": drawn, "undrawn": 10.0, "ccf": 0.5} for drawn in (1.0, None)]
    result = capital(book(*rows))
    assert result.book.exposure == 11 and "blank-amounts" in codes(result)


def test_currencies_are_never_added_in_silence():
    with pytest.raises(InputError, match="cannot be added up without rates"):
        capital(DRAWN)
    converted = book({"currency": "EUR"}, {"currency": "USD"})
    assert "'EUR', 'USD' are added up" in capital(converted).warnings[0]
    with pytest.raises(InputError, match="converted into EUR"):
        capital(converted, currency="EUR")
    with pytest.raises(InputError, match=r"'GBP'.*no rate"):
        capital(book({"currency": "GBP"}), fx=FX)
    with pytest.raises(InputError, match="earlier row has a rate"):
        capital(converted, fx=pl.concat([FX, FX]))
    assert "inverted-rates" in codes(capital(converted, fx=FX.with_columns(rate=1 / pl.col("rate"))))


@pytest.mark.parametrize(
    "dates", [["2029-06-30", "2031-12-31"], [47299, 48213], [date(2029, 6, 30), date(2031, 12, 31)]]
)
def test_a_maturity_may_be_a_date(dates):
    frame = book(*({"maturity": day} for day in dates))
    assert capital(frame, as_of="2026-12-31").facilities["irb_maturity"].to_list() == [2.5, 5.0]
    assert "due-now" in codes(capital(frame, as_of="2030-01-01"))
    with pytest.raises(InputError, match="as_of"):
        capital(frame)
    assert "maturity-dates" in codes(capital(frame.rename({"maturity": "maturity_date"})))


def test_columns_of_an_older_book_stay_labels():
    frame = book({"collateral": "house", "margin": 250, "loan_id": "7", "guaranteed": "yes"})
    result = capital(frame, contributions=True, by=["collateral", "loan_id"])
    assert result.expected_loss == pytest.approx(0.45) and "unused-column" in codes(result)
    assert [table[0, 0] for table in result.contributions.values()] == ["o0", "house", "7"]
    with pytest.raises(InputError, match="not a number"):
        capital(book(*({"accounts": count} for count in ("10", "20", "3O"))))


@pytest.mark.parametrize("dispersion", [None, 0.3])
def test_capital_adds_up_and_loans_in_default_stand_apart(dispersion):
    rows = [{"business_line": "ab"[i % 2], "sector": "xyz"[i % 3], "ead": 10.0 + i} for i in range(12)]
    frame = book(rows[0] | {"pd": 1.0, "ead": 1000.0}, *rows)
    settings = {"by": ["business_line", "business_line:sector"], "lgd_dispersion": dispersion}
    result = capital(frame, contributions=True, scenarios=20_000, **settings)
    summary, total = result.summary(), result.distribution.var(0.999) - result.expected_loss
    for table in (result.facilities, *result.contributions.values()):
        assert table["capital"].to_numpy().sum() == pytest.approx(total)
    assert result.contributions["obligor"].select("obligor", "capital").row(-1) == ("o0", 0)
    assert "o0" not in [row["obligor"] for row in summary["contributions"]["largest"]["obligor"]]
    assert summary["in_default"]["el"] == pytest.approx(450)
    assert result.contributions["business_line_and_sector"].height == 6
    logged = metrics(summary)
    assert logged["economic_capital.0.999"] == pytest.approx(total)
    assert logged["capital_by.business_line.a"] + logged["capital_by.business_line.b"] == pytest.approx(total)


def test_settings_of_the_book_have_one_home():
    study = validated(Study, {"name": "a", "capital": {"rules": "basel3", "fx": "fx.csv"}})
    assert (study.book.rules, study.inputs.fx.path.name) == ("basel3", "fx.csv")
    with pytest.raises(InputError, match="both"):
        validated(Study, {"name": "a", "capital": {"currency": "EUR"}, "book": {"currency": "USD"}})


def test_the_world_banks_statement_of_loans_runs_as_published(cli, shared_data):
    columns = (
        "obligor=Country,drawn=Borrower's Obligation,undrawn=Undisbursed Amount,maturity=Last Repayment Date"
    )
    options = "--pd 0.01 --lgd 0.1 --irb sovereign --as-of 2022-05-31 --scenarios 1000 --json"
    path = shared_data / "portfolios" / "ibrd_statement_of_loans_2022-05.csv"
    found = cli("capital", str(path), "--columns", columns, *options.split()).json
    (line,) = found["book"]["reconciliation"]
    assert (line["facilities"], line["drawn"]) == (8873, pytest.approx(229_827_295_710, abs=2.5))
    assert found["exposure"] == pytest.approx(line["drawn"] + 0.4 * 71_343_532_081, abs=1)


def test_concentration_takes_a_pool_as_its_accounts_with_their_class():
    def measured(*rows):
        return obligor.measure_concentration(book(*rows), methods=["exact"], what_if=0, model="mtm")

    card = {"asset_class": "qrre", "pd": 0.03}
    pooled, listed = measured(card | {"accounts": 25}, {}), measured(*[card | {"ead": 4.0}] * 25, {})
    assert (pooled.var, pooled.herfindahl) == pytest.approx((listed.var, listed.herfindahl))
    assert pooled.borrowers["correlation"].min() == pytest.approx(0.04)
