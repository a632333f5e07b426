"""A book as names that are independent given one factor.

Each name ends the year in one of several states, the last being default. The loss of a performing
state is fixed. The loss in default varies with a beta-distributed LGD of mean m and variance
dispersion * m * (1 - m). With z the standard normal score of the factor, high in bad years:

    actuarial        P(default | x) = clip(pd * (1 + omega * (x - 1)), 0, 1),  x gamma with mean 1
    mark to market   P(state s or worse | z) = Phi((threshold_s + sqrt(rho) * z) / sqrt(1 - rho))

See sections 2.1 and 2.2 of Lütkebohmert and Sester, "Measuring Name Concentrations through Deep
Learning".
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from ..numerics.arrays import Floats, Ints
from ..numerics.gamma import unit_gamma

_BLOCK = 64  # names whose arrays by state and factor value are held at once


@dataclass(frozen=True)
class Names(ABC):
    """Losses are fractions of the book's total exposure. Every array has one row per name."""

    losses: Floats  # (names, states), with the mean LGD in the default state
    claims: Floats  # the further loss per unit of LGD
    lgd: Floats
    dispersion: float

    def __len__(self) -> int:
        return len(self.lgd)

    @abstractmethod
    def factor(self, scores: Floats) -> Floats:
        """The factor's values at these standard normal scores."""

    @abstractmethod
    def probabilities(self, factor: Floats) -> Floats:
        """(values,) -> (names, states, values)."""

    @abstractmethod
    def average_probabilities(self) -> Floats:
        """(names, states), before the factor is known. Zero marks a state that cannot be reached."""

    def take(self, rows: Ints | slice) -> Self:
        arrays: dict[str, Any] = {key: a[rows] for key, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    def blocks(self, size: int = _BLOCK) -> Iterator[Self]:
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def scaled(self, multiple: float) -> Self:
        return replace(self, losses=multiple * self.losses, claims=multiple * self.claims)

    @property
    def lgd_variance(self) -> Floats:
        return self.dispersion * self.lgd * (1 - self.lgd)

    def beta_shapes(self) -> tuple[Floats, Floats]:
        """The parameters of each LGD's law. They mean nothing where its variance is zero."""
        size = 1 / self.dispersion - 1 if self.dispersion else 0.0
        return size * self.lgd, size * (1 - self.lgd)

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the most that each name can lose."""
        swing = np.where(self.lgd_variance > 0, self.claims, 0.0)
        low, high = self.losses.copy(), self.losses.copy()
        low[:, -1] -= swing * self.lgd
        high[:, -1] += swing * (1 - self.lgd)
        possible = self.average_probabilities() > 0
        return low.min(1, where=possible, initial=np.inf), high.max(1, where=possible, initial=-np.inf)

    def moments(self, scores: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the book's loss given each score."""
        factor = self.factor(scores)
        mean, variance = np.zeros((2, len(scores)))
        for block in self.blocks():
            chances = block.probabilities(factor)
            powers = np.stack([block.losses, block.squared_losses()], axis=1)
            first, second = (powers @ chances).swapaxes(0, 1)
            mean += first.sum(0)
            variance += (second - first**2).sum(0)
        return mean, np.maximum(variance, 0.0)

    def squared_losses(self) -> Floats:
        """(names, states): the mean square of the loss in each state."""
        squares = self.losses**2
        squares[:, -1] += self.claims**2 * self.lgd_variance
        return squares


@dataclass(frozen=True)
class ActuarialNames(Names):
    """CreditRisk+ with Bernoulli defaults. The two states are survival and default."""

    pd: Floats
    omega: Floats
    precision: float  # one over the factor's variance

    def factor(self, scores: Floats) -> Floats:
        return unit_gamma(self.precision, scores)

    def probabilities(self, factor: Floats) -> Floats:
        default = np.minimum(self.pd[:, None] * (1 + self.omega[:, None] * (factor - 1)), 1.0)
        return np.stack([1 - default, default], axis=1)

    def average_probabilities(self) -> Floats:
        # A PD of 1 leaves room to survive a good year unless the name ignores the factor.
        return np.column_stack([np.maximum(1 - self.pd, 1e-9 * self.omega), self.pd])


@dataclass(frozen=True)
class MarketNames(Names):
    """CreditMetrics. The states are the grades, best first, and then default."""

    transitions: Floats  # (names, states): each name's row of the matrix
    correlation: Floats

    def factor(self, scores: Floats) -> Floats:
        return scores

    def probabilities(self, factor: Floats) -> Floats:
        return state_shares(ndtr(self.distances(factor)), 1.0)

    def average_probabilities(self) -> Floats:
        return self.transitions

    def distances(self, scores: Floats) -> Floats:
        """(names, states - 1, scores): the probit of ending below each grade."""
        below = np.cumsum(self.transitions[:, :0:-1], axis=1)[:, ::-1]
        certain = np.cumsum(self.transitions[:, :-1], axis=1) == 0
        thresholds = ndtri(np.where(certain, 1.0, np.minimum(below, 1.0)))
        correlation = self.correlation[:, None, None]
        return np.asarray((thresholds[:, :, None] + np.sqrt(correlation) * scores) / np.sqrt(1 - correlation))


def state_shares(below: Floats, whole: float) -> Floats:
    """Split `whole` over the states, given the part of it (on axis 1) that lies below each grade."""
    shares = np.empty((below.shape[0], below.shape[1] + 1, below.shape[2]))
    shares[:, 0] = whole
    shares[:, 1:] = below
    shares[:, :-1] -= below
    return shares


def stressed_factor(level: float, precision: float) -> float:
    """The gamma factor's quantile at `level`."""
    return float(gammaincinv(precision, level)) / precision
