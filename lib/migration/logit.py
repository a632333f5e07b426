"""The parameters of the multi-factor logit model.

Each row's commonest move (nearly always staying put) is the reference, with zero intercept and loadings.
A move seen in only a few periods cannot carry loadings of its own, since they would run off to infinity.
Such moves share theirs with the rare moves of the same kind: upgrades, downgrades or defaults.

The factors are independent and of unit variance. Distinct autocorrelations then fix their rotation.
Without autocorrelation it is fixed by making the loadings of the commonest moves triangular.
"""

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings
from ..errors import InputError
from ..numerics.arrays import Floats, Ints
from ..numerics.sampling import stratified_normals
from ..numerics.statespace import Autoregression
from .models import LogitModel
from .parameters import Coefficients, Parameters

_MATCHING_DRAWS = 256


class LogitParameters(Parameters):
    def __init__(self, counts: Floats, macro: Floats, settings: CalibrateSettings) -> None:
        super().__init__(counts, macro, settings.factors, settings)
        self.drivers = np.zeros(0, dtype=np.int64)
        bounds = zip(self.starts[:-1], self.starts[1:], strict=True)
        self.reference: Ints = np.array([a + self.rates[a:b].argmax() for a, b in bounds])[self.row_of]
        self.is_move = self.reference != np.arange(len(self.row_of))
        self.same_row = (self.row_of[:, None] == self.row_of).astype(np.float64)
        self.log_odds: Floats = np.log(self.rates / self.rates[self.reference])
        self.members = self._groups()
        if self.members.shape[1] < self.factors:
            raise InputError(
                f"The history has too few kinds of move for a logit model with {self.factors} factor(s). "
                "Give fewer factors, or choose a probit model."
            )
        free = np.ones((self.members.shape[1], self.factors), dtype=bool)
        self._lay_out(free if self.persistent else np.tril(free), False, int(self.is_move.sum()))
        self.draws = self._matching_draws()

    def _groups(self) -> Floats:
        """Commonest first. Rare moves that stay rare even when pooled get no loadings."""
        seen, enough = self.counts[0] > 0, 4 * (self.factors + self.macro.shape[1]) + 1
        enough = min(enough, len(seen))
        kind = np.where(self.state_of == self.possible.shape[0], 2, self.state_of > self.row_of)
        group = np.where(seen.sum(axis=0) >= enough, 3 + np.arange(len(kind)), kind)
        members = (group[:, None] == np.unique(group)) & self.is_move[:, None]
        members = members[:, (seen @ members).sum(axis=0) >= enough]
        commonest = np.argsort(-self.counts[0].sum(axis=0) @ members, kind="stable")
        return np.asarray(members[:, commonest], dtype=np.float64)

    def _matching_draws(self) -> Floats:
        """Fixed symmetric draws with exactly the factors' covariance, over which averages are taken."""
        half = stratified_normals(np.random.default_rng(0), (len(self.covariance), _MATCHING_DRAWS // 2))
        white = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        return np.asarray(np.hstack([white, -white]).T @ np.linalg.cholesky(self.covariance).T, np.float64)

    def start(self) -> Floats:
        """Principal components of the periods' log odds, rotated to separate their autocorrelations."""
        counts, expected = self.counts[0], self.sizes * self.rates
        surprise = np.log((counts + 0.5) / (expected + 0.5))
        excess = np.log((counts @ self.members + 0.5) / (expected @ self.members + 0.5))
        excess -= surprise[:, self.reference] @ self.members / self.members.sum(axis=0)
        excess -= excess.mean(axis=0)
        weights = np.sqrt((expected.mean(axis=0) @ self.members).clip(max=200))
        path = np.linalg.svd(excess * weights, full_matrices=False)[0][:, : self.factors] * len(counts) ** 0.5
        lagged = path[1:].T @ path[:-1] / len(path)
        persistence, rotation = np.linalg.eigh((lagged + lagged.T) / 2)
        strongest = np.argsort(-np.linalg.norm((excess * weights).T @ path @ rotation, axis=0))
        persistence, rotation = persistence[strongest], rotation[:, strongest]
        if not self.persistent:
            rotation = np.linalg.qr(path.T @ excess[:, : self.factors])[0]
        slopes = np.zeros(self.free_slopes.shape)
        slopes[:, : self.factors] = excess.T @ path @ rotation / len(path)
        levels = self.log_odds - (self.members @ slopes**2).sum(axis=1) / 2
        return self.vector(persistence.clip(-0.8, 0.9), slopes, levels[self.is_move])

    def model(self, grades: tuple[str, ...], at: Coefficients, dynamics: Autoregression) -> LogitModel:
        intercepts = np.full(self.possible.shape, -np.inf)
        slopes = np.zeros((*self.possible.shape, at.slopes.shape[1]))
        intercepts[self.possible], slopes[self.possible] = at.intercepts, self.members @ at.slopes
        macro = slopes[..., self.factors :].copy() if self.macro.size else None
        return LogitModel(grades, intercepts, slopes[..., : self.factors].copy(), dynamics, macro)

    def _resting_state(self, row: int) -> int:
        return row

    def _harm(self) -> Floats:
        direction = np.sign(self.state_of - self.row_of)
        harm: Floats = self.counts[0].sum(axis=0) * (direction - self.same_row @ (self.rates * direction))
        return harm

    def _chances(self, intercepts: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Each draw's probabilities, and the derivative of their mean by the moves' intercepts."""
        odds = np.exp(intercepts + self.draws @ (self.members @ slopes).T)
        chances = odds / (odds @ self.same_row)
        jacobian = np.diag(chances.mean(axis=0)) - self.same_row * (chances.T @ chances) / len(chances)
        return chances, jacobian[np.ix_(self.is_move, self.is_move)]

    def _intercepts(self, levels: Floats, slopes: Floats) -> Floats:
        intercepts = self.log_odds.copy()
        if not self.matched:
            intercepts[self.is_move] = levels
            return intercepts
        for _ in range(100):  # Newton's method on the log of the average probabilities
            chances, jacobian = self._chances(intercepts, slopes)
            average = chances.mean(axis=0)
            step = np.linalg.solve(jacobian, (average * np.log(self.rates / average))[self.is_move])
            intercepts[self.is_move] += step.clip(-2, 2)
            if not np.abs(step).max() > 1e-7:
                break
        return intercepts

    def _pull_back(self, levels: Floats, at: Coefficients, gradient: Floats) -> tuple[Floats, Floats]:
        if not self.matched:
            return gradient[self.is_move], np.zeros_like(at.slopes)
        chances, jacobian = self._chances(*at)
        multipliers = np.zeros(len(gradient))
        multipliers[self.is_move] = np.linalg.solve(jacobian, gradient[self.is_move])
        response = chances * (multipliers - (chances * multipliers) @ self.same_row)
        return levels, -(response @ self.members).T @ self.draws / len(chances)
