"""Reference weeks: runs of successive, well observed days that lend their texture to the gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...schemas.settings.sst import SstSettings
from ..errors import InputError
from ..numerics.arrays import Ints
from ..numerics.chunks import seeded_rng
from .anomalies import Anomalies
from .cube import Cube
from .sampling import spread_sample
from .simd import LANES, Singles, empty_lanes

MOST_REFERENCE_BYTES = 8e9
_SLACK = 0.05  # of the sea


@dataclass(frozen=True)
class References:
    centres: Ints  # the middle day of each week
    fields: Singles  # (batch of weeks, day of the week, cell, lane)

    def batch(self, number: int) -> slice:
        """The samples that the lanes of a batch stand for."""
        return slice(number * LANES, min((number + 1) * LANES, len(self.centres)))


def well_observed(cube: Cube, window: int) -> Ints:
    """The middle days of the weeks that are about as complete as the best quarter, and lack no day."""
    length = 2 * window + 1
    weeks = sliding_window_view(np.pad(cube.observed / len(cube.sea), window), length)
    whole = weeks.min(axis=1) > 0
    if not whole.any():
        raise InputError(
            f"The record has no {length} successive days with observations, which a reference week needs. "
            "Give a longer record, or lower --window."
        )
    coverage = weeks.mean(axis=1)
    return np.flatnonzero(whole & (coverage >= np.quantile(coverage[whole], 0.75) - _SLACK))


def draw_weeks(cube: Cube, settings: SstSettings, seed: int) -> Ints:
    """The middle days of the reference weeks. Refuses more than `load_references` should hold."""
    rng = seeded_rng(seed, "reference weeks")
    centres = spread_sample(well_observed(cube, settings.window), settings.samples, rng)
    if (size := 4.0 * len(centres) * (2 * settings.window + 1) * len(cube.sea)) > MOST_REFERENCE_BYTES:
        raise InputError(
            f"{len(centres):,} reference weeks of {len(cube.sea):,} cells take {size / 1e9:.1f} GB, over the "
            f"limit of {MOST_REFERENCE_BYTES / 1e9:.0f}. Lower --samples, or choose a smaller --region."
        )
    return centres


def load_references(anomalies: Anomalies, centres: Ints, window: int) -> References:
    batches = -(-len(centres) // LANES)
    fields = empty_lanes(batches, 2 * window + 1, len(anomalies.cube.sea))
    fields[-1] = 0
    references = References(centres, fields)
    for batch in range(batches):
        weeks = np.add.outer(np.arange(-window, window + 1), centres[references.batch(batch)])
        days = np.unique(weeks)
        values = anomalies.read(days)
        for offset, rows in enumerate(np.searchsorted(days, weeks)):
            fields[batch, offset, :, : len(rows)] = values[rows].T
    return references
