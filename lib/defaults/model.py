"""The latent Poisson factor model of default counts (Saidane, "A generalised latent Poisson factor
modelling approach for default correlations in credit portfolios", 2023), with cohort sizes, macro
covariates and autoregressive factors added. `likelihood` has the equations."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np

from ...schemas.settings.defaults import PoissonSettings
from ..credit.covariates import Covariates
from ..credit.cycle import unobserved_periods
from ..credit.history import DefaultHistory
from ..credit.posterior import predictive_of
from ..errors import FitError
from ..formats import percent
from ..io.faults import listing, quoted
from ..io.settings import validated
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats
from . import estimation, uncertainty
from .estimation import Objective
from .fit import Candidate, PoissonFit
from .forecast import RateForecast, cycle_of
from .likelihood import Panel, Parameters, Posterior
from .local_em import local_em

FEWEST_PERIODS = 3
_HIGH_RATE = 0.1  # at which 1 - exp(-rate) is a twentieth below the rate

_Selection = tuple[Objective, Parameters, tuple[Candidate, ...]]


@dataclass(frozen=True)
class PoissonFactorModel:
    """The fields are those of the `[defaults]` section.

    >>> fit = PoissonFactorModel(factors=1, dynamics="ar1").fit(history)
    >>> fit.forecast().var(0.99)
    """

    factors: int | Literal["auto"] = 1
    dynamics: Literal["iid", "ar1"] = "iid"
    method: Literal["ml", "em"] = "ml"
    max_factors: int = 3
    uncertainty: bool = False
    covariate_lag: int = 1
    exposure: Literal["opening", "time-at-risk"] = "opening"

    def __post_init__(self) -> None:
        for name, value in validated(PoissonSettings, vars(self)):
            object.__setattr__(self, name, value)  # so that "2" from a file of settings acts as 2

    @classmethod
    def of(cls, settings: PoissonSettings) -> "PoissonFactorModel":
        return cls(**{name: getattr(settings, name) for name in PoissonSettings.model_fields})

    def fit(
        self,
        history: DefaultHistory,
        covariates: Covariates | None = None,
        *,
        seed: int = 1,
        standard_errors: bool = True,
        as_of: date | None = None,
    ) -> PoissonFit:
        """The forecast is for the period after `as_of`. Raises `FitError` if the fit does not converge.

        Nothing here is random, so `seed` has no effect.
        """
        if history.observed_periods < FEWEST_PERIODS:
            raise FitError(f"A fit needs {FEWEST_PERIODS} observed periods, not {history.observed_periods}.")
        history = history.only(history.seen)
        unobserved, stale = unobserved_periods(history.periods[-1], history.unit, as_of)
        design = _standardised(history, covariates, self.covariate_lag, unobserved)
        exposure = _time_at_risk(history) if self.exposure == "time-at-risk" else history.exposure
        panel = Panel(np.nan_to_num(history.defaults), exposure, design[:-1])
        active = history.defaulted  # the other segments are left out of the search, and added after it
        if estimable := active.any():
            core = Panel(panel.defaults[:, active], panel.exposure[:, active], panel.covariates)
            objective, estimate, candidates = self._select(core, history.observed_periods)
        else:
            objective, estimate, candidates = _without_defaults(panel)
        chosen = next(candidate for candidate in candidates if candidate.factors == objective.factors)
        posterior = objective.posterior(estimate)
        parameters = _with_quiet_segments(estimate, active, panel, posterior)
        expected, predictive = _expected(parameters, panel, posterior), None
        if estimable and (self.uncertainty or standard_errors):
            predictive = predictive_of(
                uncertainty.evidence_of(
                    panel, parameters, posterior, expected, objective.dynamic, design[-1], unobserved
                )
            )
        effects = design @ parameters.coefficients
        errors = None
        if standard_errors and self.method == "ml" and estimable:
            errors = _spread_out(uncertainty.standard_errors(objective, estimate), active, np.nan)
        fit = PoissonFit(
            history=history,
            dynamics=self.dynamics,
            method=self.method,
            parameters=parameters,
            standard_errors=errors,
            loglik=chosen.loglik,
            bic=chosen.bic,
            candidates=candidates,
            covariates=covariates.names if covariates else (),
            cycle=posterior.mean,
            cycle_sd=np.sqrt(np.diagonal(posterior.covariance, axis1=1, axis2=2)),
            fitted=expected,
            rate_forecast=RateForecast.after(parameters, posterior, design[-1], unobserved),
            today=cycle_of(parameters, posterior).rolled(unobserved),
            predictive=predictive,
            covariate_effect=float(effects[-1]),
            covariate_variance=float(effects[:-1][history.observed.any(axis=1)].var()),
        ).with_uncertainty(self.uncertainty)
        understated = _understated(history) if self.exposure == "opening" else ()
        today = int(history.periods[-1]) + unobserved
        unused = covariates.unused_after(today, history.unit) if covariates else ()
        return replace(fit, warnings=(*stale, *unused, *_diagnostics(fit), *understated))

    def _select(self, panel: Panel, periods: int) -> _Selection:
        """Fit each number of factors in question, and keep the one with the least BIC."""
        segments, dynamic = panel.defaults.shape[1], self.dynamics == "ar1"
        most = max(segments - 1, 1)
        if self.factors != "auto" and self.factors > most:
            raise FitError(
                f"{segments} segment(s) with defaults identify at most {most} factor(s). Ask for fewer."
            )
        sizes = range(1, min(self.max_factors, most) + 1) if self.factors == "auto" else [self.factors]
        candidates, fits = [], []
        for factors in sizes:
            objective = Objective(panel, factors, dynamic)
            try:
                estimate = estimation.identified(objective, self._estimate(objective))
                loglik = objective.posterior(estimate).loglik
            except FitError as error:
                candidates.append(Candidate(factors, failure=str(error)))
                continue
            free = len(objective.pack(estimate)) - (0 if dynamic else factors * (factors - 1) // 2)
            candidates.append(Candidate(factors, loglik, float(free * np.log(periods) - 2 * loglik)))
            fits.append((candidates[-1].bic, objective, estimate))
        if not fits:
            raise FitError(candidates[0].failure)
        _, objective, estimate = min(fits, key=lambda fit: fit[0])
        return objective, estimate, tuple(candidates)

    def _estimate(self, objective: Objective) -> Parameters:
        try:
            if self.method == "ml":
                return estimation.maximum_likelihood(objective)
            with np.errstate(all="ignore"):
                estimate, settled = local_em(objective.panel, objective.factors)
        except np.linalg.LinAlgError:
            raise FitError("The data leave some parameter undetermined. Try a simpler model.") from None
        if not settled:
            raise FitError('The local EM did not settle. Use the method "ml".')
        return estimate


def _time_at_risk(history: DefaultHistory) -> Floats:
    """An obligor is at risk until it defaults. Defaults over this exposure are their hazard."""
    if history.obligors is None:
        return history.exposure
    opening = history.exposure
    share = np.minimum(np.nan_to_num(history.defaults) / opening.clip(min=1e-9), 1 - 0.5 / (opening + 1))
    share = share.clip(min=1e-12)
    return np.asarray(opening * share / -np.log1p(-share))


def _understated(history: DefaultHistory) -> Notes:
    rates = history.mean_rates
    if history.obligors is None or rates.max() < _HIGH_RATE:
        return ()
    text = (
        f"{quoted(history.segments[int(rates.argmax())])} defaults at {percent(rates.max(), 1)} a period, "
        f"which the model turns into a PD of {percent(-np.expm1(-rates.max()), 1)}: it counts obligors as at "
        "risk after they default. --exposure time-at-risk mends that."
    )
    return (Note("pd-understated", text),)


def _without_defaults(panel: Panel) -> _Selection:
    """A history without a default says nothing about the cycle, so its rates are constant."""
    intercepts, series = np.log(0.5 / panel.exposure.sum(axis=0)), panel.covariates.shape[1]
    parameters = Parameters(intercepts, np.zeros((len(intercepts), 1)), np.zeros(series), np.zeros(1))
    return Objective(panel, 1, dynamic=False), parameters, (Candidate(1, 0.0, 0.0),)


def _standardised(
    history: DefaultHistory, covariates: Covariates | None, lag: int, unobserved: int
) -> Floats:
    """The covariates of each observed period and, in one more row, of the period to forecast."""
    if covariates is None:
        return np.zeros((len(history) + 1, 0))
    needed = np.append(history.observed.any(axis=1), True)
    values = covariates.aligned(
        np.append(history.periods, history.periods[-1] + unobserved + 1)[needed], history.unit, lag
    )
    centred = values - values[:-1].mean(axis=0)
    spread = np.where(np.ptp(values[:-1], axis=0) > 0, centred[:-1].std(axis=0), np.inf)
    if np.linalg.matrix_rank(centred[:-1] / spread, tol=1e-6) < len(covariates.names):
        raise FitError(
            f"Of the covariates {listing(covariates.names)}, one is constant or follows from the others "
            "over these periods. Remove it."
        )
    design = np.zeros((len(needed), len(spread)))
    design[needed] = centred / spread
    return design


def _expected(parameters: Parameters, panel: Panel, posterior: Posterior) -> Floats:
    variances = ((parameters.loadings @ posterior.covariance) * parameters.loadings).sum(axis=2)
    return panel.means(parameters.log_rates(panel.covariates, posterior.mean) + variances / 2)


def _spread_out(parameters: Parameters, active: Bools, fill: float | Floats) -> Parameters:
    intercepts = np.full(len(active), np.nan)
    loadings = np.full((len(active), parameters.loadings.shape[1]), fill)
    intercepts[active], loadings[active] = parameters.intercepts, parameters.loadings
    return replace(parameters, intercepts=intercepts, loadings=loadings)


def _with_quiet_segments(
    estimate: Parameters, active: Bools, panel: Panel, posterior: Posterior
) -> Parameters:
    """A segment with no default has a maximum-likelihood rate of zero, which would hold no capital against
    it. It gets half a default over its whole exposure (Jeffreys' prior) and the others' average loadings."""
    if len(estimate.intercepts) == len(active):
        return estimate
    average = np.average(estimate.loadings, axis=0, weights=panel.defaults.sum(axis=0)[active])
    whole = _spread_out(estimate, active, average)
    whole.intercepts[~active] = 0.0
    whole.intercepts[~active] = np.log(0.5 / _expected(whole, panel, posterior).sum(axis=0)[~active])
    return whole


def _diagnostics(fit: PoissonFit) -> Notes:
    if not fit.history.total_defaults:
        text = "The history has no default: each segment is given half a default over it, and no cycle."
        return (Note("no-defaults", text),)
    names, sizes = np.array(fit.segments), np.linalg.norm(fit.loadings, axis=1)
    diagnostics = [
        Note("not-converged", f"{c.factors} factor(s) could not be fitted: {c.failure}")
        for c in fit.candidates
        if c.failure
    ]
    if quiet := names[~fit.history.defaulted].tolist():
        diagnostics.append(
            Note(
                "no-defaults",
                f"No default in {listing(quiet)}: each is given half a default over its history, and the "
                "average loadings of the other segments.",
            )
        )
    if wild := names[estimation.loadings_at_bound(fit.parameters)].tolist():
        diagnostics.append(
            Note(
                "on-bound",
                f"The loadings of {listing(wild)} stopped at their bound, so the forecast tail is "
                "unreliable. Merge sparse segments, or give --uncertainty.",
            )
        )
    if sizes.max() < 0.02:
        diagnostics.append(
            Note(
                "no-cycle",
                "The counts vary no more than Poisson counts would, so no credit cycle can be fitted.",
            )
        )
    elif fit.autocorrelation.min() < -0.5:
        diagnostics.append(
            Note(
                "no-cycle",
                "A factor flips from period to period, which is seasonality or noise, not a credit cycle.",
            )
        )
    elif estimation.autocorrelation_at_bound(fit.parameters).any():
        diagnostics.append(
            Note(
                "on-bound",
                "An autocorrelation stopped at its bound: the factor does not revert to a mean here.",
            )
        )
    return tuple(diagnostics)
