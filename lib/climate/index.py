"""The regional index: how warm the observed sea was, and how much of it lay in a lasting extreme."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from ...schemas.settings.base import Frequency
from ...schemas.settings.sst import SstSettings
from ..io.periods import PER_YEAR, period_label
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks
from .anomalies import Anomalies
from .axes import Days, months_of
from .minima import complete_minima
from .simd import Singles

SERIES = ("sst_anomaly", "sst_warm_share", "sst_extreme_share")


class DailySums(NamedTuple):
    """A minimum is dated by the last day of its window, so that it never looks ahead."""

    sums: Floats  # (day, series), weighted by area
    areas: Floats  # (day, series) over which those sums run


@dataclass(frozen=True)
class RegionalIndex:
    """Means over whole periods and over the observed sea."""

    periods: Ints
    unit: Frequency
    values: Floats  # (period, series), NaN where nothing was observed

    @property
    def labels(self) -> list[str]:
        return [period_label(period, self.unit) for period in self.periods.tolist()]

    def table(self) -> pl.DataFrame:
        """In the form of the credit models' covariates. A series without any value is left out."""
        series = {
            name: own for name, own in zip(SERIES, self.values.T, strict=True) if np.isfinite(own).any()
        }
        return pl.DataFrame({"period": self.labels, **series}, nan_to_null=True)


def daily_sums(
    anomalies: Anomalies, discs: sparse.csr_array, settings: SstSettings, executor: Executor | None
) -> DailySums:
    blocks = LazyChunks(partial(anomalies.read_with_lead, lead=2 * settings.window), anomalies.cube.blocks())
    shared = (discs, anomalies.cube.sea.areas, settings)
    parts = map_chunks(_sum_block, shared, blocks, executor, "Regional index")
    return DailySums(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _sum_block(shared: tuple[sparse.csr_array, Floats, SstSettings], block: Singles) -> DailySums:
    discs, areas, settings = shared
    values, minima = block[2 * settings.window :], complete_minima(discs, block, settings.window).T.copy()
    seen, complete = ~np.isnan(values), ~np.isnan(minima)
    terms = (np.where(seen, values, 0), values > settings.extreme, minima > settings.extreme)
    return DailySums(
        np.column_stack([term @ areas for term in terms]),
        np.column_stack([seen @ areas, complete @ areas])[:, [0, 0, 1]],
    )


def regional_index(daily: DailySums, dates: Days, unit: Frequency) -> RegionalIndex:
    def period_of(days: Days) -> Ints:
        return months_of(days) * PER_YEAR[unit] // 12

    before, after = period_of(dates[[0, -1]] + [-1, 1])
    whole = np.arange(before + 1, after)
    members = sparse.csr_array(whole[:, None] == period_of(dates))
    with np.errstate(invalid="ignore"):
        return RegionalIndex(whole, unit, (members @ daily.sums) / (members @ daily.areas))
