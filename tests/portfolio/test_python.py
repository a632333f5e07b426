"""The warnings and refusals of the Python interface."""

from dataclasses import replace

import numpy as np
import pytest

from obligor import BetaLgd, Copula, CreditRiskPlus, measure_concentration, risk_contributions, simulate
from obligor.lib.errors import InputError, ObligorWarning
from obligor.lib.notes import Note


@pytest.mark.parametrize("function", [simulate, risk_contributions])
def test_the_commands_warnings_reach_the_caller(function, make_book, matrix, curves):
    book = make_book(2, pd=0.1, rating="B", lgd=0.1, maturity=10.0, coupon=0.0)
    for given, options, text in (
        (make_book(2, pd=0.6), {"model": CreditRiskPlus()}, "PDs above 50%"),
        (book, {"matrix": matrix, "curves": curves}, "Default is a gain for 2"),
        (book, {"matrix": matrix}, "matrix is not used"),
        (replace(book, warnings=(Note("read", "From the reader."),)), {}, "From the reader"),
    ):
        with pytest.warns(ObligorWarning) as caught:
            function(given, scenarios=5000, **options)
        assert text in str(caught[0].message) and caught[0].filename == __file__


@pytest.mark.parametrize("function", [simulate, risk_contributions, measure_concentration])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("portfolio", [1, 2]),
        ("seed", None),
        ("seed", 1.5),
        ("matrix", np.eye(2)),
        ("curves", 0.03),
        ("model", 3),
    ],
)
def test_arguments_of_the_wrong_type_are_refused(function, name, value, make_book):
    with pytest.raises(InputError, match=name):
        function(**{"portfolio": make_book(1, pd=0.1), name: value})


def test_models_and_levels_of_the_wrong_type_are_refused(make_book):
    for model in (Copula, CreditRiskPlus):
        for arguments in ((0.2,), (np.eye(5),), (None, "5")):
            with pytest.raises(InputError, match="cannot be a"):
                model(*arguments)
    with pytest.raises(TypeError):
        BetaLgd(0.45)
    losses = simulate(make_book(1, pd=0.1), CreditRiskPlus(), levels=0.99)
    for measure in (losses.var, losses.es, losses.var_se, losses.es_se):
        with pytest.raises(InputError, match="one number"):
            measure([0.99, 0.999])
