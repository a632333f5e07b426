"""A fit that leaves later rows of the covariates unused says so."""

import polars as pl
import pytest

import obligor


def _defaults(history, economy, lag):
    return obligor.PoissonFactorModel(factors=1, covariate_lag=lag).fit(history, economy)


def _calibrate(history, economy, lag):
    return obligor.calibrate(history, covariates=economy, lag=lag)


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "lag"), [(_defaults, 1), (_calibrate, 1), (_calibrate, 0)])
def test_the_first_unused_row_is_named(worlds, fit, lag):
    world = worlds(2, 32)
    history = world.counts().filter(pl.col("period").is_between(pl.lit("1990Q2"), pl.lit("1996Q4")))

    def notes(economy):
        return [note for note in fit(history, economy, lag).warnings if note.code == "future-covariates"]

    (note,) = notes(world.economy)
    assert "from 1997Q1 on (4 row(s))" in note
    assert not notes(world.economy.filter(pl.col("period") < "1997Q1"))
