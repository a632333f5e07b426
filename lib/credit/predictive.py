"""The posterior predictive law of a fitted model, as a function of independent standard normal draws.

    factor[j] = mean[j](v[j]) + sd[j](v[j]) * (root z)[j]
    error[i]  = sqrt((1, factors) V[i] (1, factors)') * e[i] + bias[i] . (1, factors),  less its common part

z are the cycle's own draws. v[j] says how volatile factor j truly is, and e[i] how far segment i's default
signal is from its estimate. Parameters are thus further factors: an engine aims at them like any other, and
their noise is in its standard errors. `posterior` computes the tables, without random numbers.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats

SCORES = np.linspace(-6.0, 6.0, 97)  # the values of v at which the tables are kept


@dataclass(frozen=True)
class FactorLaw:
    """Of the factors in one period, with the errors of their level and of any covariates' effect."""

    means: Floats  # (factors, scores)
    sds: Floats
    root: Floats  # of their correlation matrix

    def draw(self, cycle: Floats, volatility: Floats) -> Floats:
        """Both are (scenarios, factors) of standard normals."""
        shocks = cycle @ self.root.T
        columns = [
            np.interp(v, SCORES, mean) + np.interp(v, SCORES, sd) * shock
            for v, mean, sd, shock in zip(volatility.T, self.means, self.sds, shocks.T, strict=True)
        ]
        return np.column_stack(columns)


@dataclass(frozen=True)
class SegmentErrors:
    """What the common factors leave of the error in each segment's default signal."""

    covariances: Floats  # (segments, terms, terms), of its level and, if they are its own, its loadings
    bias: Floats  # (segments, terms): their posterior mean less the estimate
    frame: Floats  # (draws, segments), with columns of length 1
    shares: Floats  # (segments, factors): how an error passes for a move of the factors
    loadings: Floats  # (segments, factors)

    def draw(self, factors: Floats, normals: Floats) -> Floats:
        if not len(self.frame):
            return np.zeros((len(factors), len(self.bias)))
        terms = np.column_stack([np.ones(len(factors)), factors])[:, : self.covariances.shape[1]]
        products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
        variances = products @ self.covariances.reshape(len(self.bias), -1).T
        errors = np.sqrt(variances) * (normals @ self.frame) + terms @ self.bias.T
        return np.asarray(errors - errors @ self.shares @ self.loadings.T)


@dataclass(frozen=True)
class Predictive:
    """Factors are in the fit's own units, in which its estimate gives each a variance of 1."""

    next_period: FactorLaw
    long_run: FactorLaw
    errors: SegmentErrors
    sd_interval: Floats  # (factors, 2): 95% for each factor's true long-run standard deviation

    @property
    def factors(self) -> int:
        return len(self.sd_interval)

    @property
    def draws(self) -> int:
        """Of the parameters, which follow the cycle's."""
        return self.factors + len(self.errors.frame)

    @property
    def names(self) -> tuple[str, ...]:
        return ("parameter uncertainty", *(f"parameter uncertainty {i + 1}" for i in range(1, self.draws)))

    def draw(self, normals: Floats, through_the_cycle: bool = False) -> tuple[Floats, Floats]:
        """The factors, and each segment's error. The first normals are the cycle's, the last `draws` ours."""
        law, own = self.long_run if through_the_cycle else self.next_period, normals[:, -self.draws :]
        factors = law.draw(normals[:, : self.factors], own[:, : self.factors])
        return factors, self.errors.draw(factors, own[:, self.factors :])
