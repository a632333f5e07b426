"""What the terminal shows of a trained network."""

from ...concentration.neural.training import Training
from ...formats import number
from ..blocks import Table


def error_table(training: Training) -> Table:
    keys = {"mean": "Mean", "median": "Median", "max": "Largest", "small_books": "Mean, under 25 names"}
    rows = [
        [title, *(number(training.errors[method].get(key), 2) for key in keys)]
        for method, title in (("neural", "Network"), ("first_order", "First-order formula"))
    ]
    books = training.network.settings.test_portfolios
    return Table(f"Absolute error on {books:,} fresh generated books", ["Method", *keys.values()], rows)
