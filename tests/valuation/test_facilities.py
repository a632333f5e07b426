"""A bank's book means in valuation what it means in capital."""

from datetime import date

import numpy as np
import pytest

from obligor.lib.analysis import Context
from obligor.lib.credit.lgd import LgdLaw
from obligor.schemas.settings.inputs import Inputs


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"ltv": 1.3}, {"maturity": 0.5, "lgd": None}])
def test_a_pool_equals_its_loans_listed_singly(value, probit, terms):
    law, terms = LgdLaw(np.array([0.1, 0.9]), np.array([[0.5, 0.5]]), np.ones(1)), terms | {"rating": "P3"}
    pool, listed = (
        value(probit, terms | columns, law, scenarios=20_000).book
        for columns in ({"ead": 40.0, "accounts": 40}, {"ead": [1.0] * 40})
    )
    assert pool.total("ecl") == pytest.approx(listed.total("ecl"))
    for ours, theirs in zip(vars(pool.losses).values(), vars(listed.losses).values(), strict=True):
        assert abs(ours.mean - theirs.mean) <= 4 * np.hypot(ours.mean_se, theirs.mean_se) + 1e-9
        assert ours.sd == pytest.approx(theirs.sd, rel=0.05, abs=1e-9)


def test_currencies_dates_and_ids_reach_the_provisions(value, still, tmp_path):
    (tmp_path / "fx.csv").write_text("currency,rate\nEUR,1\nUSD,0.5\n")
    context = Context(Inputs(fx=tmp_path / "fx.csv"), as_of=date(2026, 12, 31), workspace=tmp_path)
    columns = {"facility": ["a", "b"], "currency": ["EUR", "USD"], "guarantor": "firm 0", "guaranteed": 5.0}
    result = value(still, columns | {"maturity": None, "maturity_date": date(2029, 12, 31)}, context=context)
    ecl = value(still, {}).book.total("ecl")
    assert result.book.provisions.loans.select("facility", "ecl").rows() == [
        ("a", pytest.approx(ecl)),
        ("b", pytest.approx(ecl / 2)),
    ]
    assert "guarantees-ignored" in {note.code for note in result.warnings}
