"""Generated histories whose link to the economy is known."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

from obligor.lib.migration.models import ProbitModel
from obligor.lib.numerics.statespace import Autoregression


@dataclass
class World:
    """Quarters from 1990. The probit is -2.4 + effect * (unemployment - 6) + season + an AR(1) factor."""

    economy: pl.DataFrame
    signals: np.ndarray
    rng: np.random.Generator
    effects = (0.12, 0.06)

    @classmethod
    def generated(cls, seed, periods=80):
        rng, quarter = np.random.default_rng(seed), np.arange(periods)
        unemployment = 6 + lfilter([0.6], [1, -0.85], rng.standard_normal(periods))
        factors = lfilter([0.05], [1, -0.7], rng.standard_normal((periods, 2)), axis=0)
        signals = np.outer(unemployment - 6, cls.effects) + factors + 0.08 * (quarter % 4 == 3)[:, None]
        labels = [f"{1990 + q // 4}Q{q % 4 + 1}" for q in quarter]
        return cls(pl.DataFrame({"period": labels, "unemployment": unemployment}), signals, rng)

    def rates(self):
        cards, firms = ndtr(-2.4 + self.signals).T
        return self.economy.select("period", cards=cards, firms=firms)

    def counts(self, size=3000):
        long = self.rates().unpivot(index="period", variable_name="segment")
        return long.select(
            "period", "segment", defaults=self.rng.binomial(size, long["value"]), obligors=size
        )

    def migrations(self):
        moves = [[0.95, 0.04, 0.01], [0.03, 0.92, 0.05], [0.01, 0.09, 0.9]]
        dynamics = Autoregression.stationary([0, 0])
        model = ProbitModel.from_averages(
            ("A", "BB", "CCC"), [0.001, 0.005, 0.04], [0.1, 0.1], dynamics, moves
        )
        counts = self.rng.multinomial(3000, model.matrices(10 * self.signals))
        (period, source, target), names = (
            np.indices(counts.shape).reshape(3, -1),
            np.array(["A", "BB", "CCC", "D"]),
        )
        columns = {"from": names[source], "to": names[target], "count": counts.ravel()}
        return pl.DataFrame({"period": self.economy["period"][period], **columns})

    def scenarios(self, periods=8, **levels):
        labels = [f"{2010 + q // 4}Q{q % 4 + 1}" for q in range(periods)]
        paths = [{"scenario": name, "period": labels, "unemployment": float(u)} for name, u in levels.items()]
        return pl.concat(map(pl.DataFrame, paths))


@pytest.fixture(scope="session")
def worlds():
    return World.generated


@pytest.fixture
def world():
    return World.generated(1)
