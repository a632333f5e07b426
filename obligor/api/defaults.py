"""The model of default counts."""

from __future__ import annotations

from obligor.api.conventions import (
    Day,
    Table,
    announced,
    public,
    read,
    read_if_given,
)
from obligor.lib.credit import covariates as macro_series
from obligor.lib.credit import default_counts
from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.history import DefaultHistory
from obligor.lib.defaults import model
from obligor.lib.defaults.fit import PoissonFit
from obligor.lib.io.settings import day_of


class PoissonFactorModel(model.PoissonFactorModel):
    """Saidane's latent Poisson factor model of default counts.

    >>> fit = PoissonFactorModel(factors=1, dynamics="ar1").fit(history)
    >>> fit.forecast().var(0.99)

    Its arguments are the keys of `[defaults]`: `factors`, `dynamics`, `method`, `max_factors`, `uncertainty`,
    `covariate_lag` and `exposure`.
    """

    @public(
        history="Default counts: a frame, a file, or the result of `read_default_counts`.",
        standard_errors="Whether to compute them and, for capital, the gap that parameter uncertainty makes.",
    )
    def fit(
        self,
        history: DefaultHistory | Table,
        covariates: Covariates | Table | None = None,
        *,
        seed: int = 1,
        standard_errors: bool = True,
        as_of: Day = None,
    ) -> PoissonFit:
        """Fit the history, and forecast the period after it or after `as_of`. May raise `FitError`."""
        day = day_of(as_of)
        counts = read("history", history, DefaultHistory, default_counts.read_default_counts).until(day)
        series = read_if_given("covariates", covariates, Covariates, macro_series.read_covariates)
        fit = super().fit(
            counts, series and series.until(day), seed=seed, standard_errors=standard_errors, as_of=day
        )
        return announced(fit, *counts.warnings, *(series.warnings if series else ()))
