"""Pairs of PD and LGD: from a table, or from two simple loan-level models fitted to loan files."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import polars as pl

from ....schemas.settings.base import ReadOptions, Source
from ....schemas.tables.pairs import PairsSchema
from ...errors import FitError, InputError
from ...io.periods import PeriodUnit, last_known
from ...io.table import Table, read_table
from ...numerics.arrays import Floats
from ..classes import PAIR_FICO_EDGES, banded
from ..loans.book import MONTHS_AT_RISK, REALISED_LGD
from ..loans.tape import LoanTape

MIN_DEFAULTS = 30  # with a known loss, for the loan-level models
_COVARIATES = {
    "FICO": pl.col("fico"),
    "LTV": pl.col("ltv"),
    "DTI": pl.col("dti"),
    "Log amount": pl.col("amount").log(),
    "Note rate": pl.col("note_rate"),
    "Mortgage insurance": pl.col("insurance"),
}


@dataclass(frozen=True)
class Pairs:
    frame: pl.DataFrame  # pd and lgd; perhaps segment, period and loan
    unit: PeriodUnit | None = None  # of the period
    warnings: tuple[str, ...] = ()
    effects: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the loan-level models


def read_pairs(path: str | Path | Source, as_of: date | None = None, **options: Unpack[ReadOptions]) -> Pairs:
    """Read a table of PDs and LGDs. With `as_of`, only the periods that had ended by then."""
    return pairs_from(read_table(Source.of(path, **options), PairsSchema), as_of)


def pairs_from(table: Table, as_of: date | None = None) -> Pairs:
    frame, notes = table.frame, table.warnings
    if as_of is not None and table.unit is None:
        notes.append("The pairs have no period column, so all of them are used whatever the as-of date.")
    elif as_of is not None and table.unit is not None:
        frame = frame.filter(pl.col("period") <= last_known(as_of, table.unit))
        if frame.is_empty():
            raise InputError(
                f"{table.cells.source.path} has no period that ends by {as_of}. Give a later date."
            )
    if outside := int((~frame["lgd"].is_between(0, 1)).sum()):
        if 2 * outside > frame.height:
            problem = "most LGDs are outside 0 to 1. If the column is in percent, give --percent lgd."
            table.refuse("lgd", ~table.frame["lgd"].is_between(0, 1), problem)
        notes.append(f"{outside:,} LGD(s) below 0 or above 1 are set to that bound, as in the thesis.")
    return Pairs(frame.with_columns(pl.col("lgd").clip(0, 1)), table.unit, tuple(notes))


def pairs_of(tape: LoanTape) -> Pairs:
    """Each loan's one-year PD and its LGD, from what was known of it at origination.

    PD comes from a constant default hazard, by Poisson regression on the years at risk. LGD comes from a
    fractional logit on the workouts that have ended, with cures at zero.
    """
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    loans = tape.loans.filter(pl.col("first_month").is_not_null())
    realised = tape.defaults.select("loan", realised=REALISED_LGD.clip(0, 1))
    loans = loans.join(realised, on="loan", how="left", maintain_order="left")
    ended, lgd = loans["realised"].is_not_null().to_numpy(), loans["realised"].drop_nulls().to_numpy()
    if len(lgd) < MIN_DEFAULTS or not np.ptp(lgd):
        raise InputError(
            f"The loan files have {len(lgd):,} default(s) with a known loss. Loan-level models need at least "
            f"{MIN_DEFAULTS}, with losses that differ. Give more vintages, or a table of pairs."
        )
    columns = loans.select(**_COVARIATES)
    # A missing value takes the mean, and a column that does not vary has no effect.
    scores = columns.select(
        ((pl.all() - pl.all().mean()) / pl.all().std().clip(1e-6)).fill_null(0)
    ).to_numpy()
    years = loans.select(MONTHS_AT_RISK / 12).to_series().to_numpy()
    defaulted = loans["default_month"].is_not_null().to_numpy()
    # Both models have a standard normal prior on each effect, which keeps small samples finite.
    hazard = PoissonRegressor(alpha=1 / years.sum(), solver="newton-cholesky", tol=1e-8)
    _fit(hazard, "PD", scores, defaulted / years, years)
    severity = LogisticRegression(solver="newton-cholesky", tol=1e-8)
    lost_or_not = np.repeat([1.0, 0.0], len(lgd))
    _fit(severity, "LGD", np.tile(scores[ended], (2, 1)), lost_or_not, np.concatenate([lgd, 1 - lgd]))
    frame = loans.select(
        "loan",
        segment=banded(loans["fico"], PAIR_FICO_EDGES, "FICO"),
        period=pl.col("first_payment").cast(pl.Int64) // 12,
        pd=pl.Series(-np.expm1(-hazard.predict(scores))),
        lgd=pl.Series(severity.predict_proba(scores)[:, 1]),
    )
    effects = zip(hazard.coef_.tolist(), severity.coef_[0].tolist(), strict=True)
    return Pairs(frame, "year", effects=dict(zip(_COVARIATES, effects, strict=True)))


def _fit(model: Any, name: str, covariates: Floats, outcomes: Floats, weights: Floats) -> None:
    model.fit(covariates, outcomes, sample_weight=weights)
    if np.max(model.n_iter_) >= model.max_iter:
        raise FitError(f"The loan-level {name} model did not converge. Give a table of pairs instead.")
