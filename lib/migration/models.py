"""The transition models of He, Khedher and Spreij, "Calibration of the rating transition model for high
and low default portfolios", section 2.4. Latent factors x follow an AR(1); u are observed macro factors.

    default-only   PD_i = Phi(threshold_i + k x + L u)
    two-factor     the same PD on the first factor; given survival, the chance of ending in grade j or
                   worse is Phi(cutoff_ij + k' x' + L' u) on the second
    logit          T_ij is proportional to exp(intercept_ij + K_ij x + L_ij u)

A high factor is a bad period.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, ndtr, ndtri, softmax

from ..credit.posterior import FAINTEST_LOADING
from ..errors import InputError
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.statespace import Autoregression, Expansion, Laplace, laplace_mode
from .kernels import Signals
from .signals import expand, probit_rows, row_starts


class TransitionModel(ABC):
    """Its states are the grades and default, or survival and default in a default-only model."""

    grades: tuple[str, ...]
    dynamics: Autoregression

    @property
    def has_migrations(self) -> bool:
        return True

    @property
    def autocorrelation(self) -> Floats:
        return np.diag(self.dynamics.transition)

    @property
    def factor_names(self) -> tuple[str, ...]:
        return tuple(f"factor {i + 1}" for i in range(self.dynamics.factors))

    @property
    @abstractmethod
    def factor_loadings(self) -> Floats:
        """(factors,): how strongly each factor acts."""

    @abstractmethod
    def matrices(self, factors: Floats, macro: Floats | None = None, errors: Floats | None = None) -> Floats:
        """(..., factors) -> (..., grades, states). Without `macro` (..., series) those are at their mean.
        `errors` (..., grades) are added to the signals of default."""

    @abstractmethod
    def with_faint_cycle(self) -> "TransitionModel":
        """All but the same model, in which a factor that was fitted no loading still has a direction."""

    def expansion(self, counts: Floats, paths: Floats, macro: Floats | None = None) -> Expansion:
        """The log-likelihood of one history's `counts` about each of `paths`."""
        return expand(self._signals(counts[None], macro), paths)

    @abstractmethod
    def with_pd_scaled_to(self, present: Floats, wanted: Floats) -> "TransitionModel":
        """A model whose average PDs are nearer to `wanted` than to this one's, which are `present`."""

    @abstractmethod
    def _signals(self, counts: Floats, macro: Floats | None = None) -> Signals: ...

    def pd(self, factors: Floats, macro: Floats | None = None, errors: Floats | None = None) -> Floats:
        """(..., factors) -> (..., grades)."""
        return self.matrices(factors, macro, errors)[..., -1]

    def simulate(
        self, obligors: ArrayLike, periods: int, rng: np.random.Generator, macro: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Counts (periods, grades, states) from cohorts of the given sizes, and the factors behind them."""
        factors = self.dynamics.simulate(rng.standard_normal((periods, self.dynamics.factors)))
        sizes: Ints = np.asarray(obligors).round().astype(np.int64)
        return rng.multinomial(sizes, self.matrices(factors, macro)).astype(np.float64), factors

    def smooth(
        self,
        counts: Floats,
        initial_mean: Floats | None = None,
        initial_covariance: Floats | None = None,
        tolerance: float = 1e-13,
    ) -> Laplace:
        """The factors behind each history in `counts` (paths, periods, grades, states), which need not be
        whole. The initial law is that of the first period. Counts in impossible cells are ignored."""
        dynamics = self.dynamics
        if initial_covariance is not None:
            dynamics = replace(dynamics, initial=initial_covariance)
        signals = self._signals(counts)
        start = np.zeros((*counts.shape[:2], dynamics.factors))
        found = laplace_mode(dynamics, partial(expand, signals), start, initial_mean, tolerance)
        return found._replace(loglik=found.loglik + log_coefficients(counts))


@dataclass(frozen=True)
class ProbitModel(TransitionModel):
    """Default-only, or with `cutoffs` the two-factor model. The paper's d, K, A and Q, and L."""

    grades: tuple[str, ...]
    thresholds: Floats  # (grades,); -inf where default cannot happen
    loadings: Floats  # (factors,)
    dynamics: Autoregression
    cutoffs: Floats | None = None  # (grades, grades), falling from +inf along each row
    macro_loadings: Floats | None = None  # (factors, series)

    @classmethod
    def from_averages(
        cls,
        grades: tuple[str, ...],
        pd: ArrayLike,
        loadings: ArrayLike,
        dynamics: Autoregression,
        moves: ArrayLike | None = None,
    ) -> "ProbitModel":
        """The model with these long-run PDs and `moves` (grades, grades), the matrix given survival.

        It uses E[Phi(d + k x)] = Phi(d / sqrt(1 + k^2)).
        """
        loadings = np.atleast_1d(np.asarray(loadings, dtype=np.float64))
        if not len(loadings) == dynamics.factors == 1 + (moves is not None):
            raise InputError("A probit model has one factor and loading for defaults, and one for any moves.")
        scale, cutoffs = np.sqrt(1 + loadings**2), None
        if moves is not None:
            tails = np.asarray(moves, dtype=np.float64)[:, ::-1].cumsum(axis=1)[:, ::-1]
            cutoffs = scale[1] * ndtri(tails / tails[:, :1])
        return cls(grades, scale[0] * ndtri(pd), loadings, dynamics, cutoffs)

    @property
    def has_migrations(self) -> bool:
        return self.cutoffs is not None

    @property
    def factor_names(self) -> tuple[str, ...]:
        return ("default", "migration")[: len(self.loadings)]

    @property
    def factor_loadings(self) -> Floats:
        return self.loadings

    def pd(self, factors: Floats, macro: Floats | None = None, errors: Floats | None = None) -> Floats:
        signals = self.thresholds + self._shifts(factors, macro)[..., :1]
        chances: Floats = ndtr(signals if errors is None else signals + errors)
        return chances

    def with_faint_cycle(self) -> "ProbitModel":
        return replace(self, loadings=self.loadings + FAINTEST_LOADING)

    def matrices(self, factors: Floats, macro: Floats | None = None, errors: Floats | None = None) -> Floats:
        pd = self.pd(factors, macro, errors)[..., None]
        if self.cutoffs is None:
            return np.concatenate([1 - pd, pd], axis=-1)
        tails = ndtr(self.cutoffs + self._shifts(factors, macro)[..., 1, None, None])
        tails[..., :-1] -= tails[..., 1:].copy()
        return np.concatenate([(1 - pd) * tails.clip(min=0), pd], axis=-1)

    def with_pd_scaled_to(self, present: Floats, wanted: Floats) -> "ProbitModel":
        known = np.isfinite(self.thresholds)
        moved = np.where(known, self.thresholds, 0) + ndtri(wanted) - ndtri(np.where(known, present, 0.5))
        return replace(self, thresholds=np.where(wanted == present, self.thresholds, moved))

    def _shifts(self, factors: Floats, macro: Floats | None) -> Floats:
        observed = 0 if macro is None or self.macro_loadings is None else macro @ self.macro_loadings.T
        return factors * self.loadings + observed

    def _signals(self, counts: Floats, macro: Floats | None = None) -> Signals:
        grades, rows = len(self.grades), probit_rows(counts, self.has_migrations)
        uppers = np.full((rows.shape[-2], rows.shape[-1] + 1), -np.inf)
        uppers[:, 0], uppers[:grades, 1] = np.inf, self.thresholds
        if self.cutoffs is not None:
            uppers[grades:, :grades] = self.cutoffs
        possible, drivers = uppers[:, :-1] > uppers[:, 1:], np.arange(len(uppers)) // grades
        driver = drivers[np.nonzero(possible)[0]]
        known = 0.0 if macro is None or self.macro_loadings is None else macro @ self.macro_loadings[driver].T
        flat = _flat(rows, possible, uppers[:, :-1], np.diag(self.loadings)[driver])
        return flat._replace(offsets=flat.offsets + known, drivers=drivers)


@dataclass(frozen=True)
class LogitModel(TransitionModel):
    """Each move has its own row of loadings. The intercepts are the log odds when the factors are zero."""

    grades: tuple[str, ...]
    intercepts: Floats  # (grades, grades + 1); -inf for a move that cannot happen
    loadings: Floats  # (grades, grades + 1, factors)
    dynamics: Autoregression
    macro_loadings: Floats | None = None  # (grades, grades + 1, series)

    @property
    def factor_loadings(self) -> Floats:
        weights = softmax(self.intercepts, axis=-1) * self.loadings.any(axis=-1)
        sizes: Floats = np.sqrt(np.tensordot(weights, self.loadings**2, 2) / max(weights.sum(), 1e-300))
        return sizes

    def with_faint_cycle(self) -> "LogitModel":
        grades, loadings = np.arange(len(self.grades) + 1), self.loadings.copy()
        loadings[..., 0] += FAINTEST_LOADING * np.sign(grades - grades[:-1, None])
        return replace(self, loadings=loadings)

    def matrices(self, factors: Floats, macro: Floats | None = None, errors: Floats | None = None) -> Floats:
        signals = self.intercepts + np.tensordot(factors, self.loadings, (-1, -1))
        if errors is not None:
            signals[..., -1] += errors
        if macro is not None and self.macro_loadings is not None:
            signals = signals + np.tensordot(macro, self.macro_loadings, (-1, -1))
        chances: Floats = softmax(signals, axis=-1)
        return chances

    def with_pd_scaled_to(self, present: Floats, wanted: Floats) -> "LogitModel":
        intercepts = self.intercepts.copy()
        for grade in np.flatnonzero(wanted != present):
            level, share = (intercepts[grade, -1], present[grade]) if present[grade] else (0.0, 1.0)
            intercepts[grade, -1] = level + np.log(wanted[grade] / share)
        return replace(self, intercepts=intercepts)

    def _signals(self, counts: Floats, macro: Floats | None = None) -> Signals:
        possible, slopes = np.isfinite(self.intercepts), self.macro_loadings
        flat = _flat(counts, possible, self.intercepts, self.loadings[possible])
        known = 0.0 if macro is None or slopes is None else macro @ slopes[possible].T
        return flat._replace(offsets=flat.offsets + known)


def log_coefficients(counts: Floats) -> Floats:
    """The log multinomial coefficients of histories (..., periods, rows, states), summed over each."""
    by_row = gammaln(counts.sum(axis=-1) + 1) - gammaln(counts + 1).sum(axis=-1)
    return np.asarray(by_row.sum(axis=(-1, -2)))


def _flat(rows: Floats, possible: Bools, intercepts: Floats, loadings: Floats) -> Signals:
    counts = np.ascontiguousarray(rows[..., possible], dtype=np.float64)
    offsets = np.tile(intercepts[possible], (rows.shape[1], 1))
    loadings = np.ascontiguousarray(loadings, dtype=np.float64)
    return Signals(counts, offsets, loadings, row_starts(possible), np.zeros(0, dtype=np.int64))
