"""The public functions refuse a wrong argument in words."""

from pathlib import Path

import polars as pl
import pytest

import obligor

HISTORY = Path(__file__).parents[1] / "data" / "demo" / "defaults.csv"
MISTAKES = {
    "path cannot be a DataFrame": lambda: obligor.read_default_counts(pl.DataFrame()),
    "did you mean 'sheet'": lambda: obligor.read_covariates(HISTORY, sheets="Q4"),
    "every = 'quarterly'": lambda: obligor.read_default_counts(HISTORY, every="quarterly"),
    "result of read_default_counts": lambda: obligor.PoissonFactorModel().fit("defaults.csv"),
    "result of read_covariates": lambda: obligor.calibrate(obligor.read_default_counts(HISTORY), "macro.csv"),
    "result of read_loans": lambda: obligor.workouts_of("downloads"),
    "read_recoveries or workouts_of": lambda: obligor.fit_recovery("recoveries.csv"),
    "not a date": lambda: obligor.read_loans("downloads", as_of="31/12/2010"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_wrong_argument_is_named(message):
    with pytest.raises(obligor.InputError, match=message):
        MISTAKES[message]()
