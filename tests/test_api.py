"""The public functions refuse a wrong argument in words."""

from pathlib import Path

import pytest

import obligor

HISTORY = Path(__file__).parents[1] / "data" / "demo" / "defaults.csv"
MISTAKES = {
    "history cannot be a list": lambda: obligor.read_default_counts([1, 2]),
    "did you mean 'sheet'": lambda: obligor.read_covariates(HISTORY, sheets="Q4"),
    "every = 'quarterly'": lambda: obligor.read_default_counts(HISTORY, every="quarterly"),
    "history cannot be a dict": lambda: obligor.PoissonFactorModel().fit({}),
    "covariates cannot be a float": lambda: obligor.calibrate(obligor.read_default_counts(HISTORY), 0.02),
    "result of read_loans": lambda: obligor.workouts_of("downloads"),
    "workouts cannot be a list": lambda: obligor.fit_recovery([0.4]),
    "not a date": lambda: obligor.read_loans("downloads", as_of="31/12/2010"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_wrong_argument_is_named(message):
    with pytest.raises(obligor.InputError, match=message):
        MISTAKES[message]()
