"""Maximum likelihood for a transition model: by Laplace, by the particle filter, jointly or stepwise."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings, ModelName
from ..errors import FitError, InputError
from ..numerics.arrays import Floats
from ..numerics.maximise import Maximum, maximise
from .estimates import Estimate, estimates_of
from .likelihood import LaplaceLikelihood
from .logit import LogitParameters
from .macro import Macro
from .models import TransitionModel
from .parameters import BOUND
from .particle import ParticleFilter
from .probit import ProbitParameters
from .surface import maximise_particle

FEWEST_PERIODS = 4
LAPLACE_TOLERANCE = 0.1
_MOST_PARAMETERS = 1000


@dataclass(frozen=True)
class Fit:
    """`fit_counts` returns only fits that `converged`."""

    name: ModelName
    model: TransitionModel
    loglik: float  # with multinomial coefficients
    method: Literal["laplace", "particle"]
    converged: bool
    free_parameters: int  # with any matched thresholds
    estimates: tuple[Estimate, ...]
    cycle: Floats  # (periods, factors), smoothed; the last row is also the filtered mean
    cycle_covariance: Floats  # (periods, factors, factors)
    laplace_error: float | None = None  # the filter's log-likelihood less Laplace's, at the Laplace maximum
    loglik_error: float | None = None  # the Monte Carlo standard error of a particle `loglik`

    @property
    def loadings(self) -> list[float]:
        """One per factor. In the logit model, the root mean square over moves, weighted by frequency."""
        loadings: list[float] = self.model.factor_loadings.tolist()
        return loadings

    @property
    def own_variance(self) -> float:
        """Of an obligor's own noise, which is normal or logistic."""
        return float(np.pi**2 / 3) if self.name == "logit" else 1.0

    @property
    def asset_correlations(self) -> list[float]:
        """Each factor's share in the variance of itself plus an obligor's own noise."""
        return [loading**2 / (self.own_variance + loading**2) for loading in self.loadings]

    @property
    def cycle_sd(self) -> Floats:
        return np.sqrt(np.diagonal(self.cycle_covariance, axis1=1, axis2=2))


@dataclass(frozen=True)
class _Solution:
    maximum: Maximum
    method: Literal["laplace", "particle"] = "laplace"
    laplace_error: float | None = None
    loglik_error: float | None = None


@dataclass(frozen=True)
class _Solver:
    settings: CalibrateSettings
    seed: int
    executor: Executor | None

    def joint(self, parameters: ProbitParameters | LogitParameters) -> _Solution:
        settings = self.settings
        laplace = maximise(LaplaceLikelihood(parameters), parameters.start())
        if settings.method == "laplace" or not laplace.converged:
            return _Solution(laplace)
        particles = ParticleFilter(parameters, settings.particles, self.seed)
        gap, _ = particles.laplace_error(laplace.point)
        if settings.method == "auto" and abs(gap) <= LAPLACE_TOLERANCE:
            return _Solution(laplace, laplace_error=gap)
        found = maximise_particle(particles, laplace, settings.grid_points, self.executor)
        return self._filtered(particles, found, gap)

    def stepwise(self, whole: ProbitParameters, counts: Floats) -> _Solution:
        """Section 4.3.2: each part alone, then the correlation of the two smoothed factors' innovations."""
        point, information = np.zeros(whole.size), np.zeros((whole.size, whole.size))
        parts, shocks = [], []
        for factor, name in enumerate(whole.parts):
            alone = ProbitParameters(counts, whole.macro, (name,), self.settings)
            at = whole.entries_of(factor)
            parts.append(self.joint(alone))
            found = parts[-1].maximum
            if not found.converged:
                return parts[-1]
            point[at], information[np.ix_(at, at)] = found.point, found.information
            path = LaplaceLikelihood(alone).at(found.point).mode[0, :, 0]
            shocks.append(path[1:] - alone.dynamics(found.point).transition[0, 0] * path[:-1])
        with np.errstate(all="ignore"):  # a factor without loading has no innovations
            correlation = float(np.clip(np.nan_to_num(np.corrcoef(shocks)[0, 1]), -BOUND, BOUND))
        point[whole.correlation] = np.arcsin(correlation / BOUND)
        information[whole.correlation, whole.correlation] = len(shocks[0]) / (1 - correlation**2)
        joined = Maximum(point, LaplaceLikelihood(whole)(point)[0], information, True)
        gaps = [part.laplace_error for part in parts if part.laplace_error is not None]
        gap = max(gaps, key=abs, default=None)
        if all(part.method == "laplace" for part in parts):
            return _Solution(joined, laplace_error=gap)
        return self._filtered(ParticleFilter(whole, self.settings.particles, self.seed), joined, gap)

    def _filtered(self, particles: ParticleFilter, found: Maximum, gap: float | None) -> _Solution:
        """The reported likelihood comes from new runs of the filter, not from the smoothed surface."""
        correction, error = particles.laplace_error(found.point)
        loglik = LaplaceLikelihood(particles.parameters)(found.point)[0] + correction
        return _Solution(replace(found, value=loglik), "particle", gap, error)


def fit_counts(
    counts: Floats,
    grades: tuple[str, ...],
    settings: CalibrateSettings,
    macro: Macro | None = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> Fit:
    """Fit `counts` (periods, grades, grades + 1) with default last, or (periods, grades, 2) of survivors
    and defaults. A period without counts is missing. Raises `FitError` unless the fit converges."""
    name = _model_name(counts, settings)
    series = np.zeros((len(counts), 0)) if macro is None else macro.values
    solver = _Solver(settings, seed, executor)
    parameters: ProbitParameters | LogitParameters
    if name == "logit":
        parameters = LogitParameters(counts, series, settings)
    else:
        parts = ("default", "migration") if name == "two-factor" else ("default",)
        parameters = ProbitParameters(counts, series, parts, settings)
    if parameters.size > _MOST_PARAMETERS:
        raise InputError(
            f"The model would have {parameters.size:,} parameters, and the limit is {_MOST_PARAMETERS:,}. "
            "Group the ratings with --grades letters, or give --thresholds matched."
        )
    if settings.stepwise and isinstance(parameters, ProbitParameters) and name == "two-factor":
        solution = solver.stepwise(parameters, counts)
    else:
        solution = solver.joint(parameters)
    found = solution.maximum
    if not (found.converged and np.isfinite(found.value)):
        other_method = "--method laplace, " if solution.method == "particle" else ""
        raise FitError(
            f"The {name} model did not converge by the {solution.method} method. The history may say too "
            f"little: try {other_method}fewer grades or factors, --thresholds matched or --dynamics iid."
        )

    def build(vector: Floats) -> TransitionModel:
        return parameters.model(grades, parameters.coefficients(vector), parameters.dynamics(vector))

    signs = parameters.signs(found.point)
    point, root = signs * found.point, signs[:, None] * found.root(1e-6)
    estimates = estimates_of(build, point, root, macro.names if macro else ())
    if parameters.matched:
        estimates = _with_free_errors(estimates, counts, grades, settings, macro)
    return Fit(
        name,
        build(point),
        found.value,
        solution.method,
        found.converged,
        parameters.learnt,
        estimates,
        *LaplaceLikelihood(parameters).posterior(point),
        solution.laplace_error,
        solution.loglik_error,
    )


def _with_free_errors(
    estimates: tuple[Estimate, ...],
    counts: Floats,
    grades: tuple[str, ...],
    settings: CalibrateSettings,
    macro: Macro | None,
) -> tuple[Estimate, ...]:
    """Matched thresholds are estimates too. Taking them as known makes the loadings' errors several times
    too small, so the errors come from the fit that frees them."""
    freed = settings.model_copy(update={"thresholds": "estimated", "method": "laplace"})
    try:
        errors = {(e.kind, e.name): e.error for e in fit_counts(counts, grades, freed, macro).estimates}
    except (FitError, InputError):
        errors = {}
    return tuple(
        replace(e, error=np.nan if e.on_bound else errors.get((e.kind, e.name), np.nan)) for e in estimates
    )


def _model_name(counts: Floats, settings: CalibrateSettings) -> ModelName:
    """The model to fit, once the counts are known to support it."""
    periods, grades = int(counts.any(axis=(1, 2)).sum()), counts.shape[1]
    has_moves = counts.shape[2] > 2
    name = settings.model or ("two-factor" if has_moves or settings.stepwise else "default-only")
    needed = max(FEWEST_PERIODS, 3 * settings.factors)
    if periods < needed:
        raise InputError(
            f"The history has {periods} period(s), and the {name} model needs at least {needed} to tell "
            "a cycle from chance. Give a longer history."
        )
    if name != "default-only" and not has_moves:
        raise InputError(
            f"The {name} model needs moves between grades, and the history has only defaults. "
            "Give --model default-only, or a file of rating actions or migration counts."
        )
    if name != "logit" and not ((counts[..., -1].any(axis=0)) & counts[..., :-1].any(axis=(0, 2))).any():
        raise InputError(
            f"No grade has both defaults and survivors, so the {name} model has nothing to fit. Name the "
            "ratings that mean default with --default-ratings, or fit the other moves with --model logit."
        )
    if name == "two-factor" and (counts[..., :grades].any(axis=0).sum(axis=1) <= 1).all():
        raise InputError("No obligor moves between grades in the history. Give --model default-only.")
    return name
