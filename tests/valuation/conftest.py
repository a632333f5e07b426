from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from obligor.lib.analysis import Context
from obligor.lib.credit.book import Book
from obligor.lib.credit.cycle import Cycle, Normal
from obligor.lib.migration.models import ProbitModel
from obligor.lib.numerics.statespace import Autoregression
from obligor.lib.valuation.analysis import RatingModel, value_book
from obligor.lib.valuation.economy import Economy
from obligor.lib.valuation.experiment import paper_economy
from obligor.schemas.settings.valuation import ValuationSettings

SMALL_GRID = {"compare": ["polynomial"], "nodes": 3, "paths": 400, "check_scenarios": 200, "check_paths": 400}


@pytest.fixture(scope="session")
def paper():
    return RatingModel(*paper_economy(seed=1), name="paper")


@pytest.fixture(scope="session")
def still(paper):
    """The paper's model with zero loadings, so that every period has the same matrix."""
    model = replace(paper.economy.model, loadings=0 * paper.economy.model.loadings)
    return replace(paper, economy=replace(paper.economy, model=model))


@pytest.fixture(scope="session")
def matrix(still):
    """That matrix, with its absorbing row."""
    return np.vstack([np.exp(still.economy.model.intercepts), [0, 0, 0, 1]])


@pytest.fixture(scope="session")
def probit(paper, matrix):
    dynamics = Autoregression.stationary([0.7, 0.5], np.array([[1, 0.4], [0.4, 1]]))
    grades, pd, moves = paper.economy.grades, matrix[:3, 3], matrix[:3, :3]
    model = ProbitModel.from_averages(grades, pd, [0.3, 0.2], dynamics, moves)
    return replace(
        paper, economy=Economy(model, Cycle(dynamics, Normal(np.array([0.5, -0.3]), 0.1 * np.eye(2))))
    )


@pytest.fixture
def value(tmp_path):
    """`value(model, columns, **settings)` values a book whose columns default to one plain loan's."""

    def run(model, columns, lgd_law=None, context=None, **settings):
        rows = max((len(cells) for cells in columns.values() if isinstance(cells, list)), default=1)
        usual = {"ead": 1000.0, "rating": "P2", "maturity": 3.0, "coupon": 0.05, "lgd": 0.4}
        given = {"obligor": [f"firm {i}" for i in range(rows)], **usual, **columns}
        frame = pl.DataFrame({name: cells for name, cells in given.items() if cells is not None})
        settings = {"scenarios": 1000, **settings, "grid": SMALL_GRID | settings.get("grid", {})}
        context = context or Context(workspace=tmp_path)
        return value_book(Book(frame), model, ValuationSettings(**settings), context, lgd_law)

    return run
