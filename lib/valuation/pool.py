"""A book summed by grade and period, whose expected loss in a scenario costs the same at any size."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics.arrays import Floats
from .collateral import lognormal_lgd
from .horizon import Horizon, Scenarios
from .loss_kernels import COVERS, Exposures, add_pooled
from .nested import PdCurves


@dataclass(frozen=True)
class Pool:
    """What it would cost if all loans of a grade defaulted in one period: `certain` plus `secured`."""

    horizon: Horizon
    certain: Floats  # (grades, periods)
    secured: Floats | None = None  # (grades, periods, covers), by the log price of collateral

    @classmethod
    def of(cls, book: Exposures, horizon: Horizon) -> "Pool":
        grades, periods, counts = len(horizon.economy.grades), len(book.lgd_tables), np.diff(book.starts)
        cell = np.repeat(book.grade * periods - book.starts[:-1], counts) + np.arange(len(book.certain))
        certain = np.bincount(cell, book.certain, grades * periods).astype(np.float64).reshape(grades, -1)
        if not book.secured.any():
            return cls(horizon, certain)

        # Spread each exposure over the two nearest covers, and then slide expected LGD along them.
        nodes, amounts = len(COVERS), book.at_risk * np.repeat(book.secured, counts)
        position = np.interp(book.log_cover, COVERS, np.linspace(0, nodes - 1 - 1e-9, nodes))
        share, cell = position % 1, cell * nodes + position.astype(np.int64)
        spread = np.bincount(cell, amounts * (1 - share), certain.size * nodes)
        spread += np.bincount(cell + 1, amounts * share, certain.size * nodes)
        sums, tables = np.linspace(2 * COVERS[0], 2 * COVERS[-1], 2 * nodes - 1), []
        by_period = spread.reshape(grades, periods, nodes).swapaxes(0, 1)
        for held, variance in zip(by_period, horizon.price_variances(periods), strict=True):
            used = held.any(axis=0)
            tables.append(held[:, used] @ sliding_window_view(lognormal_lgd(sums, variance), nodes)[used])
        return cls(horizon, certain, np.stack(tables, axis=1))

    def later(self, scenarios: Scenarios, curves: PdCurves) -> Floats:
        """(grades today, grades at the horizon, scenarios): the loss after it, if all made that move."""
        certain = self.certain[:, self.horizon.periods :].astype(np.float32) @ curves.marginal_pd
        losses = np.ascontiguousarray(certain.swapaxes(0, 1), np.float64)
        if self.secured is not None:
            prices = self.horizon.expected_log_prices(scenarios, curves)
            add_pooled(self.secured, np.ascontiguousarray(curves.marginal_pd), prices, losses)
        return losses

    def after_horizon(self, scenarios: Scenarios, curves: PdCurves) -> Floats:
        """(grades today, scenarios): the loss after the horizon, averaged over the moves up to it."""
        return np.asarray(np.einsum("sij,ijs->is", scenarios.reached, self.later(scenarios, curves)))

    def up_to_horizon(self, scenarios: Scenarios) -> Floats:
        """(grades today, scenarios): the expected loss from defaults before the horizon."""
        losses = np.zeros((len(self.certain), len(scenarios)))
        for grade, period in np.ndindex(scenarios.defaulted.shape[1:]):
            cost = self.certain[grade, period]
            if self.secured is not None:
                cost += np.interp(scenarios.log_prices[:, period], COVERS, self.secured[grade, period])
            losses[grade] += scenarios.defaulted[:, grade, period] * cost
        return losses
