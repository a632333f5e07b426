"""Which reference weeks fill the gaps, and by which method."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.arrays import Bools, Ints
from .anomalies import Anomalies
from .kriging import KrigingFiller, Surroundings, surroundings
from .learning import Model, complete_references
from .poisson import GapFiller
from .references import References, load_references
from .sea import Sea
from .simd import Singles


class MaskedDays(NamedTuple):
    values: Singles  # (day, cell), all with the same gaps
    around: Surroundings | None  # for kriging


@dataclass(frozen=True)
class Source:
    """One kind of filler with its weeks. It gives a block of the (method, sample) table of forecasts."""

    references: References
    methods: tuple[str, ...]
    model: Model | None = None  # for kriging
    first_method: int = 0
    first_sample: int = 0

    def filler(self, sea: Sea, days: MaskedDays) -> GapFiller | KrigingFiller:
        if self.model and days.around:
            return KrigingFiller(self.model, days.values, days.around, self.references.centres)
        return GapFiller(sea, days.values, self.methods)

    def block(self, samples: Singles) -> Singles:
        """Its own part of (method, point, sample) values, as a view."""
        return samples[self.first_method :, :, self.first_sample :][
            : len(self.methods), :, : len(self.references.centres)
        ]


@dataclass(frozen=True)
class Sampler:
    """What every chunk needs."""

    sea: Sea
    discs: sparse.csr_array
    sources: tuple[Source, ...]

    @property
    def window(self) -> int:
        return int(self.sources[0].references.fields.shape[1] // 2)

    @property
    def methods(self) -> int:
        return self.sources[-1].first_method + len(self.sources[-1].methods)

    @property
    def samples(self) -> int:
        return self.sources[-1].first_sample + len(self.sources[-1].references.centres)

    def read(self, anomalies: Anomalies, days: Ints) -> MaskedDays:
        """Ascending days that share their gaps, with all that a worker needs to fill them."""
        values, model = anomalies.read(days), self.sources[-1].model
        return MaskedDays(
            values, surroundings(model, anomalies, days, np.isnan(values[0])) if model else None
        )


def kriged_weeks(count: int, share: float) -> Bools:
    """Which of a blend's weeks are kriged. They are spread evenly, so that both methods see all years."""
    return np.asarray(np.diff(np.floor(share * np.arange(count + 1) + 0.5)) > 0)


def kriging_references(
    anomalies: Anomalies, weeks: Ints, window: int, model: Model, executor: Executor | None
) -> References:
    references = load_references(anomalies, weeks, window)
    complete_references(references, model, executor)
    return references
