"""One pass over the observed anomalies, for the regional index and the pooled benchmark."""

from concurrent.futures import Executor
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from ...schemas.settings.base import Frequency
from ...schemas.settings.sst import SstSettings
from ..io.periods import PER_YEAR, last_known, period_label, period_of
from ..numerics.arrays import Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks
from .anomalies import Anomalies
from .axes import Days, months_of
from .lanes import Singles
from .minima import THRESHOLDS, complete_minima, counts_up_to

SERIES = ("sst_anomaly", "sst_warm_share", "sst_extreme_share")


class Survey(NamedTuple):
    """By day. A minimum is dated by the last day of its window, so that it never looks ahead."""

    sums: Floats  # (day, series), weighted by area
    areas: Floats  # (day, series) over which those sums run
    counts: Ints  # (day, threshold): complete minima up to each of `THRESHOLDS`, and last all of them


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


def survey(
    anomalies: Anomalies,
    discs: sparse.csr_array,
    settings: SstSettings,
    executor: Executor | None,
    label: str,
) -> Survey:
    def load(days: Ints) -> Singles:
        before = min(2 * settings.window, int(days[0]))
        values = anomalies.read(np.arange(days[0] - before, days[-1] + 1))
        return np.pad(values, ((2 * settings.window - before, 0), (0, 0)), constant_values=np.nan)

    shared = (discs, anomalies.cube.sea.areas, settings)
    parts = map_chunks(_survey_block, shared, LazyChunks(load, anomalies.cube.blocks()), executor, label)
    return Survey(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _survey_block(shared: tuple[sparse.csr_array, Floats, SstSettings], padded: Singles) -> Survey:
    discs, areas, settings = shared
    values, minima = padded[2 * settings.window :], complete_minima(discs, padded, settings.window).T.copy()
    seen, complete = ~np.isnan(values), ~np.isnan(minima)
    terms = (np.where(seen, values, 0), values > settings.extreme, minima > settings.extreme)
    return Survey(
        np.column_stack([term @ areas for term in terms]),
        np.column_stack([seen @ areas, complete @ areas])[:, [0, 0, 1]],
        counts_up_to(minima, np.r_[THRESHOLDS, np.inf]),
    )


def regional_index(found: Survey, dates: Days, unit: Frequency) -> RegionalIndex:
    periods = months_of(dates) * PER_YEAR[unit] // 12
    first = period_of(dates[0].item() - timedelta(1), unit) + 1
    whole = np.arange(first, last_known(dates[-1].item(), unit) + 1)
    members = sparse.csr_array(whole[:, None] == periods)
    with np.errstate(invalid="ignore"):
        return RegionalIndex(whole, unit, (members @ found.sums) / (members @ found.areas))
