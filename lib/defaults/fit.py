"""A fitted latent Poisson factor model, which the engine can simulate."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from ..credit.counts import cohort_total, nodes_for, poisson_total
from ..credit.cycle import Cycle
from ..credit.distribution import LossDistribution
from ..credit.history import DefaultHistory
from ..credit.predictive import Predictive
from ..errors import InputError
from ..io.periods import PeriodUnit, period_label
from ..notes import Notes
from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from ..numerics.sampling import stratified_normals
from .forecast import RateForecast
from .likelihood import Parameters, hermite_rule, integration_method

_STORED_DRAWS = 200


@dataclass(frozen=True)
class Candidate:
    """One number of factors. `failure` says why it has no fit."""

    factors: int
    loglik: float = np.nan
    bic: float = np.nan
    failure: str = ""


@dataclass(frozen=True, repr=False)
class PoissonFit:
    """Estimates, the credit cycle they imply, and the forecast for the period after the history.

    A positive factor means more defaults. Coefficients are per standard deviation of their covariate.
    """

    history: DefaultHistory
    dynamics: str
    method: str
    parameters: Parameters
    standard_errors: Parameters | None  # NaN where the likelihood is flat, or a bound is reached
    loglik: float
    bic: float
    candidates: tuple[Candidate, ...]
    covariates: tuple[str, ...]
    cycle: Floats  # (periods, factors), given the whole history
    cycle_sd: Floats
    fitted: Floats  # (periods, segments) expected defaults, given the cycle
    rate_forecast: RateForecast
    today: Cycle
    warnings: Notes = ()
    predictive: Predictive | None = None  # None where the history has no default, or nobody asked
    covariate_effect: float = 0.0  # on the log rates of the period forecast
    covariate_variance: float = 0.0  # of that effect over the history
    uncertain: bool = False  # whether the forecast is the posterior predictive
    long_run: bool = False  # whether it leaves out today's state of the cycle

    def __repr__(self) -> str:
        shape = f"{len(self.history)} periods, {len(self.segments)} segments"
        return f"PoissonFit({self.factors} {self.dynamics} factor(s), {shape}, loglik={self.loglik:.2f})"

    @property
    def segments(self) -> tuple[str, ...]:
        return self.history.segments

    @property
    def factors(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def intercepts(self) -> Floats:
        return self.parameters.intercepts

    @property
    def loadings(self) -> Floats:
        return self.parameters.loadings

    @property
    def autocorrelation(self) -> Floats:
        return self.parameters.autocorrelation

    @property
    def integration(self) -> str:
        return integration_method(self.factors, self.dynamics == "ar1")

    @property
    def unit(self) -> PeriodUnit:
        """The length of time to which the default probabilities refer."""
        return self.history.unit

    @property
    def next_period(self) -> str:
        return period_label(int(self.history.periods[-1]) + self.today.unobserved + 1, self.history.unit)

    @property
    def factor_names(self) -> tuple[str, ...]:
        names = ["credit cycle"] if self.factors == 1 else [f"factor {j + 1}" for j in range(self.factors)]
        return (*names, *(self.predictive.names if self.predictive and self.uncertain else ()))

    @property
    def parameter_draws(self) -> int:
        return len(self.factor_names) - self.factors

    def with_uncertainty(self, carried: bool) -> "PoissonFit":
        """The same fit, forecasting by the posterior predictive or at the estimates."""
        return replace(self, uncertain=carried and self.predictive is not None)

    def through_the_cycle(self) -> "PoissonFit":
        return replace(self, long_run=True)

    @property
    def has_cohorts(self) -> bool:
        return self.history.obligors is not None

    @property
    def cohorts(self) -> Floats:
        """Each segment's latest number of obligors."""
        return np.round(self.history.latest_exposure)

    def log_rates(self, normals: Floats) -> Floats:
        """(scenarios, factors) -> (scenarios, segments)."""
        spread = np.sqrt(self.covariate_variance) if self.long_run else 0.0
        if self.predictive is not None and self.uncertain:
            factors, errors = self.predictive.draw(normals, self.long_run)
            rates = self.intercepts + factors @ self.predictive.errors.loadings.T + errors
            rates += 0.0 if self.long_run else self.covariate_effect
        else:
            rates = (
                RateForecast.linear(self.intercepts, self.loadings) if self.long_run else self.rate_forecast
            ).log_rates(normals)
        if spread:  # through the cycle the covariates vary too, which widens the first factor
            first = self.loadings[:, 0]
            rates = rates + normals[:, :1] * (np.copysign(np.hypot(first, spread), first) - first)
        return np.asarray(np.minimum(rates, 50.0))

    def conditional_counts(self, normals: Floats) -> Floats:
        """Expected defaults in each segment's latest cohort."""
        if self.has_cohorts:
            return self.conditional_pd(normals) * self.cohorts
        return np.minimum(np.exp(self.log_rates(normals)), self._most_defaults)

    def conditional_pd(self, normals: Floats) -> Floats:
        if not self.has_cohorts:
            raise InputError(
                "The default history has no cohort sizes, so it gives no default probability per obligor. "
                "Add an obligors column to it."
            )
        return -np.expm1(-np.exp(self.log_rates(normals)))

    def forecast(self, exposure: Floats | None = None) -> LossDistribution:
        """The law of next period's total defaults, by default among the latest cohorts. It is the law that
        capital simulates for such a book."""
        sizes = self.history.latest_exposure if exposure is None else np.asarray(exposure, dtype=np.float64)
        each = self.conditional_pd if self.has_cohorts else self.conditional_counts
        nodes, weights = nodes_for(
            lambda normals: each(normals) @ sizes, len(self.factor_names), 2 * self.factors * self.uncertain
        )
        if self.has_cohorts:
            return cohort_total(each(nodes), sizes, weights)
        return poisson_total(np.minimum(each(nodes) @ sizes, self._most_defaults), weights)

    def as_mixture(self) -> tuple[Floats, Floats, Floats]:
        """The fields of `RateForecast` for equally likely draws of the parameters, as results store them."""
        parts = [self.rate_forecast]
        if self.uncertain:
            parts, axes = [], np.eye(self.factors + 1, self.factors, -1)
            for draw in stratified_normals(seeded_rng(0, "mixture"), (self.parameter_draws, _STORED_DRAWS)).T:
                at_zero, *moved = self.log_rates(np.column_stack([axes, np.tile(draw, (len(axes), 1))]))
                parts.append(RateForecast.linear(at_zero, (moved - at_zero).T))
        intercepts, loadings, quantiles = map(np.array, zip(*map(astuple, parts), strict=True))
        return intercepts, loadings, quantiles

    @property
    def _most_defaults(self) -> float:
        """Without cohort sizes nothing else keeps wild loadings from stretching a count without end."""
        return float(100 * (np.nanmax(self.history.totals) + 10))

    def count_correlations(self) -> Floats:
        """Between the segments' default counts over the cycle, at their average cohort sizes."""
        shared = self.loadings @ self.loadings.T
        exposure = self.history.exposure.sum(axis=0) / self.history.observed.sum(axis=0)
        means = exposure * np.exp(self.intercepts + np.diag(shared) / 2)
        covariance = np.outer(means, means) * np.expm1(shared) + np.diag(means)
        spread = np.sqrt(np.diag(covariance))
        correlations: Floats = covariance / np.outer(spread, spread)
        return correlations

    def default_correlations(self) -> Floats | None:
        """Between the defaults of two obligors over the cycle, by their segments. Needs cohort sizes."""
        if not self.has_cohorts:
            return None
        nodes, weights = hermite_rule(1)
        normals, shared = nodes[:, 0], self.loadings @ self.loadings.T
        spread = np.sqrt(np.diag(shared))
        pds = -np.expm1(-np.exp(self.intercepts + normals[:, None] * spread))
        joint = np.empty_like(shared)
        for row in range(len(shared)):
            along = shared[row] / max(spread[row], 1e-300)
            across = np.sqrt(np.maximum(spread**2 - along**2, 0.0))
            log_rates = self.intercepts + normals[:, None, None] * along + normals[:, None] * across
            joint[row] = (weights * pds[:, row]) @ (weights @ -np.expm1(-np.exp(log_rates)))
        mean = weights @ pds
        scale = np.sqrt(mean * (1 - mean))
        correlations: Floats = (joint - np.outer(mean, mean)) / np.outer(scale, scale)
        return correlations

    def summary(self) -> dict[str, Any]:
        def listed(values: Parameters) -> dict[str, Any]:
            found = {"intercepts": values.intercepts.tolist(), "loadings": values.loadings.tolist()}
            if self.dynamics == "ar1":
                found["autocorrelation"] = values.autocorrelation.tolist()
            if self.covariates:
                found["coefficients"] = dict(zip(self.covariates, values.coefficients.tolist(), strict=True))
            return found

        obligor_level = self.default_correlations()
        return {
            "model": self.dynamics,
            "method": self.method,
            "loglik": self.loglik,
            "bic": self.bic,
            "factors": self.factors,
            "periods": self.history.observed_periods,
            "total_defaults": self.history.total_defaults,
            "segments": list(self.segments),
            **listed(self.parameters),
            "standard_errors": listed(self.standard_errors) if self.standard_errors else None,
            "bic_by_factors": {str(candidate.factors): candidate.bic for candidate in self.candidates},
            "count_correlations": self.count_correlations().tolist(),
            "default_correlations": None if obligor_level is None else obligor_level.tolist(),
        }
