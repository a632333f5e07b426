"""Pairs of PD and LGD from two simple loan-level models, fitted to loan files."""

from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from ...errors import FitError, InputError
from ...loans.book import MONTHS_AT_RISK, REALISED_LGD
from ...loans.classes import PAIR_FICO_EDGES, banded
from ...loans.tape import LoanTape
from ...numerics.arrays import Floats
from .pairs import Pairs

MIN_DEFAULTS = 30  # with a known loss, for the loan-level models
_COVARIATES = {
    "FICO": pl.col("fico"),
    "LTV": pl.col("ltv"),
    "DTI": pl.col("dti"),
    "Log amount": pl.col("amount").log(),
    "Note rate": pl.col("note_rate"),
    "Mortgage insurance": pl.col("insurance"),
}

_SOLVER = {"solver": "newton-cholesky", "tol": 1e-10}


def pairs_of(tape: LoanTape) -> Pairs:
    """Each loan's one-year PD and its LGD, from what was known of it at origination.

    PD comes from a constant default hazard, by Poisson regression on the years at risk. LGD comes from a
    fractional logit on the workouts that have ended, with cures at zero.
    """
    loans = tape.loans.filter(pl.col("first_month").is_not_null())
    realised = tape.defaults.select("loan", realised=REALISED_LGD.clip(0, 1))
    loans = loans.join(realised, on="loan", how="left", maintain_order="left")
    ended, lgd = loans["realised"].is_not_null().to_numpy(), loans["realised"].drop_nulls().to_numpy()
    if len(lgd) < MIN_DEFAULTS or not np.ptp(lgd):
        raise InputError(
            f"The loan files have {len(lgd):,} default(s) with a known loss. Loan-level models need at least "
            f"{MIN_DEFAULTS}, with losses that differ. Give more vintages, or a table of pairs."
        )
    design = np.column_stack([np.ones(loans.height), *map(_scores, loans.select(**_COVARIATES))])
    years = loans.select(MONTHS_AT_RISK / 12).to_series().to_numpy()
    defaults = loans["default_month"].is_not_null().cast(pl.Float64).to_numpy()
    hazard = poisson_regression(design, defaults, years)
    severity = fractional_logit(design[ended], lgd)
    frame = loans.select(
        "loan",
        segment=banded(loans["fico"], PAIR_FICO_EDGES, "FICO"),
        period=pl.col("first_payment").cast(pl.Int64) // 12,
        pd=pl.Series(-np.expm1(-np.exp(design @ hazard))),
        lgd=pl.Series(expit(design @ severity)),
    )
    effects = zip(hazard[1:].tolist(), severity[1:].tolist(), strict=True)
    return Pairs(frame, "year", effects=dict(zip(_COVARIATES, effects, strict=True)))


def _scores(covariate: pl.Series) -> Floats:
    """A missing value takes the mean, and a column that does not vary has no effect."""
    values = covariate.cast(pl.Float64).to_numpy()
    known, scores = np.isfinite(values), np.zeros(len(values))
    if known.sum() > 1:
        scores[known] = (values[known] - values[known].mean()) / max(values[known].std(ddof=1), 1e-6)
    return scores


def poisson_regression(design: Floats, counts: Floats, exposures: Floats) -> Floats:
    model = PoissonRegressor(alpha=1 / exposures.sum(), **_SOLVER)
    return _posterior_mode(model, design, counts / exposures, exposures, "PD")


def fractional_logit(design: Floats, fractions: Floats) -> Floats:
    """Each loan counts as a loss with the weight of its fraction, and as none with the rest."""
    outcomes, weights = np.repeat([1.0, 0.0], len(fractions)), np.append(fractions, 1 - fractions)
    return _posterior_mode(
        LogisticRegression(C=1.0, **_SOLVER), np.tile(design, (2, 1)), outcomes, weights, "LGD"
    )


def _posterior_mode(model: Any, design: Floats, outcomes: Floats, weights: Floats, name: str) -> Floats:
    """The intercept and the effects. The penalty is a standard normal prior, which keeps them finite."""
    model.fit(design[:, 1:], outcomes, sample_weight=weights)
    if np.max(model.n_iter_) >= model.max_iter:
        raise FitError(f"The loan-level {name} model did not converge. Give a table of pairs instead.")
    return np.append(model.intercept_, model.coef_)
