"""Loss histories as they would be if the forecasts were right, from which p-values are simulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..credit.forecasting import Forecast
from ..numerics.arrays import Floats
from .sample import Sample

# Generalised Pareto shapes: a little lighter than a normal tail, and that of a Student t with 4 degrees of
# freedom. Neither is conservative for every test, so a p-value is the larger of the two.
TAIL_SHAPES = (-0.2, 0.25)


class Null(Protocol):
    def draw(self, histories: int, rng: np.random.Generator, rate: float = 1.0) -> Floats:
        """(histories, periods), in which every high loss is `rate` times as likely as forecast."""


def _ranks(shape: int | tuple[int, int], rng: np.random.Generator, rate: float) -> Floats:
    return 1 - (1 - rng.random(shape)) / rate


@dataclass(frozen=True)
class CountNull:
    """Each period's loss is drawn from its own forecast."""

    forecasts: Sequence[Forecast]

    def draw(self, histories: int, rng: np.random.Generator, rate: float = 1.0) -> Floats:
        columns = [
            f.step * np.searchsorted(np.cumsum(f.probabilities[:-1]), _ranks(histories, rng, rate))
            for f in self.forecasts
        ]
        return np.column_stack(columns)


@dataclass(frozen=True)
class ResidualNull:
    """For forecasts known only by their VaR and ES.

    A period is a breach with its stated chance. Below the VaR, the scaled residuals are bootstrapped after
    moving their own quantile onto it. Above, too few are seen to resample, so the excess is generalised
    Pareto with the mean that the ES implies or, without one, that of the top quarter of the residuals.
    """

    sample: Sample
    shape: float

    def draw(self, histories: int, rng: np.random.Generator, rate: float = 1.0) -> Floats:
        sample = self.sample
        room = None if sample.es is None else sample.es - sample.var
        scale = next((s for s in (room, sample.sd) if s is not None and (s > 0).all()), np.ones(len(sample)))
        residuals = np.sort((sample.loss - sample.var) / scale)
        if room is None:
            top = residuals[-max(len(residuals) // 4, 2) :]
            mean_excess = scale * (top - top[0]).mean()
        else:
            mean_excess = room * sample.tail / np.maximum(sample.chances, 1e-15)
        uniforms, places = _ranks((histories, len(sample)), rng, rate), np.linspace(0, 1, len(sample))
        body = np.interp(uniforms / (1 - sample.chances) * sample.level, places, residuals)
        losses: Floats = sample.var + scale * np.minimum(body - np.interp(sample.level, places, residuals), 0)
        rows, columns = np.nonzero(uniforms > 1 - sample.chances)
        excess = np.expm1(self.shape * rng.exponential(size=len(rows))) * (1 / self.shape - 1)
        var = sample.var[columns]
        losses[rows, columns] = np.maximum(var + excess * mean_excess[columns], np.nextafter(var, np.inf))
        return losses


def residual_nulls(sample: Sample) -> list[Null]:
    return [ResidualNull(sample, shape) for shape in TAIL_SHAPES]
