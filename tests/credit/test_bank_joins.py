"""One book with currencies, pools, groups, guarantees and loans in default, through every analysis."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import obligor

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")]
RATES = {"EUR": 1.0, "JPY": 0.007, "USD": 0.9, "GBP": 1.2}
FX = pl.DataFrame({"currency": [*RATES], "rate": [*RATES.values()]})
MATRIX = pl.DataFrame({"from": ["BB", "B"], "BB": [0.9, 0.1], "B": [0.08, 0.84], "D": [0.02, 0.06]})
GROUP_CORRELATION, LOADING = 0.6, 0.4
BOOK = pl.DataFrame(
    [
        ("A", 110, 40, "EUR", 0.02, 0.5, 1, "g", "G", 60, 1),
        ("A", 9000, 0, "JPY", 0.02, 0.3, 1, "g", "B", 5000, 1),
        ("B", 207, 0, "USD", 0.06, 0.6, 1, "g", None, 0, 1),
        ("G", 0, 0, "GBP", 0.06, 0.4, 1, "h", None, 0, 1),
        ("Pool", 503, 100, "USD", 0.06, 0.7, 25, None, "G", 200, 1),
        ("D", 83, 0, "USD", 0.02, 0.55, 1, "g", "G", 50, 3),
        ("Bad pool", 61, 0, "EUR", 0.06, 0.8, 10, None, None, 0, 3),
        ("H", 171, 0, "GBP", 0.02, 0.45, 1, "h", "D", 100, 1),
    ],
    schema=[
        *("obligor", "drawn", "undrawn", "currency", "pd", "lgd"),
        *("accounts", "group", "guarantor", "guaranteed", "stage"),
    ],
    orient="row",
).with_columns(ccf=0.5, loading=LOADING, maturity=1.0, coupon=0.0)
RATE = np.array([RATES[code] for code in BOOK["currency"]])
EAD = (BOOK["drawn"] + 0.5 * BOOK["undrawn"]).to_numpy() * RATE
IN_DEFAULT = (BOOK["stage"] == 3).to_numpy()
UNGUARANTEED_EL = EAD * BOOK["lgd"].to_numpy() @ np.where(IN_DEFAULT, 1.0, BOOK["pd"])


@pytest.fixture(scope="module")
def drawn():
    """(scenarios, facilities): the losses when every name is drawn."""
    rng, count = np.random.default_rng(5), 400_000
    factor, *shared = rng.normal(size=(3, count))
    gone = {}
    for row in BOOK.unique("obligor", maintain_order=True).iter_rows(named=True):
        threshold = (ndtri(row["pd"]) - LOADING * factor) / np.sqrt(1 - LOADING**2)
        if row["stage"] == 3:
            gone[row["obligor"]] = np.ones(count)
        elif row["accounts"] > 1:
            gone[row["obligor"]] = rng.binomial(row["accounts"], ndtr(threshold)) / row["accounts"]
        else:
            own = np.sqrt(1 - GROUP_CORRELATION) * rng.normal(size=count)
            gone[row["obligor"]] = (
                np.sqrt(GROUP_CORRELATION) * shared["gh".index(row["group"])] + own < threshold
            )
    return np.column_stack(
        [
            gone[row["obligor"]]
            * row["lgd"]
            * (ead - rate * row["guaranteed"] * (1 - gone.get(row["guarantor"], 1)))
            for row, ead, rate in zip(BOOK.iter_rows(named=True), EAD, RATE, strict=True)
        ]
    )


def test_capital_and_the_bridge_match_drawing_every_name(drawn):
    settings = {"fx": FX, "group_correlation": GROUP_CORRELATION, "scenarios": 60_000}
    result = obligor.capital(BOOK, levels=[0.99], **settings)
    summary, steps = result.summary(), obligor.bridge(BOOK, level=0.99, **settings).summary()["steps"]
    shortfall = np.sort(drawn.sum(axis=1))[-len(drawn) // 100 :].mean()
    assert result.facilities["el"].to_numpy() == pytest.approx(drawn.mean(axis=0), rel=0.04)
    assert summary["es"]["0.99"] == pytest.approx(shortfall, rel=0.02)
    assert steps["guarantees"]["es"] == pytest.approx(shortfall, rel=0.02)
    assert steps["expected_loss"]["var_change"] == pytest.approx(UNGUARANTEED_EL)
    assert steps["groups"]["es_change"] > 0 > steps["guarantees"]["es_change"]
    assert result.facilities["capital"].to_numpy()[IN_DEFAULT] == pytest.approx(0, abs=1e-9)


def test_concentration_and_valuation_have_the_same_book_without_its_guarantees():
    book = BOOK.with_columns(rating=pl.when(pl.col("pd") > 0.05).then(pl.lit("B")).otherwise(pl.lit("BB")))
    concentration = obligor.measure_concentration(book, fx=FX, what_if=0)
    valued = obligor.valuation(book, matrix=MATRIX, fx=FX, discount_rate=0.0)
    for result in (concentration, valued):
        facts = result.summary()["book"]
        assert facts["exposure"] == pytest.approx(EAD.sum()) and "ignores_guarantees" in facts["policies"]
        assert facts["exposure_in_default"] == pytest.approx(EAD[IN_DEFAULT].sum())
    names = concentration.borrowers
    assert len(names) == 5 + 25
    assert (names["exposure"] * names["pd"] * names["lgd"]).sum() == pytest.approx(UNGUARANTEED_EL)
    assert valued.summary()["ecl"]["total"] == pytest.approx(UNGUARANTEED_EL)
