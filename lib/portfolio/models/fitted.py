"""A book under any fitted `CreditModel`.

An obligor's hazard is its segment's, -log(1 - conditional PD). Where its mean PD must be another (the
book's own, or a stressed one) that hazard is multiplied by the constant which gives this mean.

With a sector correlation matrix, each sector lives through its own copy of the fitted cycle, and the
copies are correlated as the matrix says. Every obligor keeps its law; only the dependence changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ...credit.book import Book
from ...credit.correlation import SectorCorrelation
from ...credit.models import CountModel, CreditModel, compounded, period_of_model
from ...credit.obligors import Obligors
from ...credit.resolution import PdScale
from ...credit.scales import match_ratings
from ...errors import FitError, InputError
from ...io.faults import listing
from ...io.periods import PER_YEAR
from ...io.table import match_labels
from ...numerics.arrays import Floats
from ...numerics.quadrature import normal_nodes
from ..hazards import CERTAIN, Hazards
from ..kernels import Drivers

SEGMENT_COLUMNS = ("rating", "segment", "sector")


@dataclass(frozen=True)
class FittedFactors:
    """The drivers are log hazards, sector by sector and within that segment by segment."""

    model: CreditModel
    correlation: SectorCorrelation | None = None

    @property
    def names(self) -> tuple[str, ...]:
        own, sectors = self.model.factor_names, self.correlation.sectors if self.correlation else ()
        return (
            *own,
            *(sector if len(own) == 1 else f"{sector} {name}" for sector in sectors for name in own),
        )

    @property
    def axes(self) -> Floats:
        """With sectors, a factor's own name stands for the average of its copies."""
        own = np.eye(len(self.model.factor_names))
        if self.correlation is None:
            return own
        root = self.correlation.root()
        average = root.sum(axis=0) / max(float(np.linalg.norm(root.sum(axis=0))), 1e-12)
        return np.asarray(np.kron(np.vstack([average, root]), own), dtype=np.float64)

    def by_sector(self, normals: Floats) -> list[Floats]:
        """The draws that the model sees in each sector."""
        if self.correlation is None:
            return [normals]
        return self.correlation.copies(normals)

    def drivers(self, normals: Floats) -> Drivers:
        values = np.vstack([_log_hazards(self.model, draws).T for draws in self.by_sector(normals)])
        return Drivers(values, np.ones(len(normals)))


@dataclass(frozen=True)
class Fitted:
    """`book_pds` keeps the book's own PDs and takes only their variation from the model."""

    model: CreditModel
    correlation: SectorCorrelation | None = None
    book_pds: bool = False
    name: str = "fitted"

    @property
    def period(self) -> str:
        """The horizon. The periods of an undated history count as years."""
        return period_of_model(self.model)[0]

    @property
    def title(self) -> str:
        """As the report's sections name the two models."""
        kind = {"defaults": "default", "calibrate": "migration"}.get(self.name, "fitted")
        return f"the {kind} model"

    def keeps_pds(self, book: Book) -> bool:
        """Whether the mean PDs are the book's own."""
        return self.book_pds or segment_column(book, self.model) is None or not _has_pds(self.model)

    def scale(self, book: Book) -> PdScale | None:
        """The segments with their mean PDs. None where one segment serves the whole book."""
        if not book.has("pd") and not _has_pds(self.model):
            raise InputError(
                "The model was fitted without cohort sizes, so it knows how defaults vary but not their "
                f"probability. Add an obligors column to the history, or a pd column to {book.path}."
            )
        if self.book_pds:
            book.column("pd")
        column, pd = segment_column(book, self.model), compounded(self._mean_pd, PER_YEAR[self.period])
        return None if column is None else PdScale(self.model.segments, pd, self.title, "fitted PDs", column)

    @cached_property
    def _scores(self) -> Floats:
        """(nodes, segments)."""
        return _log_hazards(self.model, normal_nodes(len(self.model.factor_names))[0])

    @property
    def _mean_pd(self) -> Floats:
        return np.asarray(normal_nodes(len(self.model.factor_names))[1] @ -np.expm1(-np.exp(self._scores)))

    def hazards(self, obligors: Obligors, pd_scale: float = 1.0) -> Hazards:
        book, count = obligors.book, len(self.model.segments)
        column, own_pds = segment_column(book, self.model), self.keeps_pds(book)
        if column == "sector":
            obligors.codes(column, self.model.segments, self.title)  # refuses an obligor in two sectors
        segment, weights = (
            np.minimum(obligors.grade, count - 1),
            normal_nodes(len(self.model.factor_names))[1],
        )
        pd = obligors.scaled(compounded(obligors.pd, 1 / PER_YEAR[self.period]), pd_scale)
        moved, threshold = own_pds | ~np.isclose(pd, self._mean_pd[segment], 1e-9, 0), np.zeros(len(obligors))
        for index in np.unique(segment[moved]):
            ours = moved & (segment == index)
            threshold[ours] = _log_multiples(self._scores[:, index], weights, pd[ours])
        threshold = np.where(pd >= 1, CERTAIN, np.where(pd <= 0, -CERTAIN, threshold))

        factors, driver = FittedFactors(self.model), segment
        if self.correlation is not None and column != "sector":
            factors = FittedFactors(self.model, self.correlation)
            sector = obligors.codes("sector", self.correlation.sectors, self.correlation.name)
            driver = segment + count * sector
        notes = tuple(self._assumptions(book, column, own_pds))
        owner, slope = np.arange(len(obligors)), np.ones(len(obligors))
        return Hazards(factors, "exponential", owner, driver, threshold, slope, pd, notes)

    def _assumptions(self, book: Book, column: str | None, own_pds: bool) -> list[str]:
        by = f"by {column}" if column else "through its one segment"
        if own_pds:
            notes = [f"PDs move with the cycle of {self.title}, {by}, around the book's own pd column."]
            if self.period != "year":
                notes.append(
                    f"The book's PDs are for a year, and are converted to one {self.period} at a steady rate."
                )
        else:
            unused = ", so the book's pd column is not used for the simulation" if book.has("pd") else ""
            notes = [f"PDs and their dependence come from {self.title}, {by}{unused}."]
        if self.correlation is not None and column == "sector":
            notes.append("The fitted model already relates the sectors, so the correlation file is not used.")
        elif self.correlation is not None:
            notes.append(
                "Each sector has its own copy of the fitted cycle, correlated as the matrix says. "
                "A cycle fitted to all sectors together is already diversified, so this can understate risk."
            )
        return notes


def segment_column(book: Book, model: CreditModel) -> str | None:
    """The column that fits the model's segments best; None if one segment must serve the whole book."""
    matches = _matched_shares(book, model)
    best = max(matches, key=lambda column: matches[column], default=None)
    if len(model.segments) == 1 and book.has("pd") and (best is None or matches[best] < 1):
        return None
    if best is None or matches[best] == 0:
        raise InputError(
            f"{book.path} has no rating, segment or sector column with the fitted model's segments, "
            f'{listing(model.segments, 25)}. Add one, or set model = "gaussian" under [capital] to use '
            "the book's own PDs."
        )
    return best


def fit_to(book: Book, model: CreditModel) -> float:
    """The share of the loans that have one of the model's segments."""
    return max(_matched_shares(book, model).values(), default=0.0)


def segment_positions(book: Book, column: str, segments: Sequence[str]) -> pl.Series:
    """Each loan's segment; `len(segments)` for a default rating; null where there is none.

    A sector must match by name: D is also the letter of an industry.
    """
    return (match_labels if column == "sector" else match_ratings)(book.frame[column], segments)


def _matched_shares(book: Book, model: CreditModel) -> dict[str, float]:
    return {
        column: segment_positions(book, column, model.segments).count() / len(book)
        for column in filter(book.has, SEGMENT_COLUMNS)
    }


def _has_pds(model: CreditModel) -> bool:
    return not isinstance(model, CountModel) or model.has_cohorts


def _log_hazards(model: CreditModel, normals: Floats) -> Floats:
    if isinstance(model, CountModel) and not model.has_cohorts:
        hazards = model.conditional_counts(normals)
    else:
        pd = np.asarray(model.conditional_pd(normals), dtype=np.float64)
        if pd.shape != (len(normals), len(model.segments)) or (pd < -1e-9).any() or (pd > 1 + 1e-9).any():
            raise InputError("conditional_pd must give a row per scenario and a PD from 0 to 1 per segment.")
        hazards = -np.log1p(-np.minimum(pd, 1 - 1e-16))
    if np.isnan(hazards).any():  # the kernels would read it as a hazard of zero
        raise FitError("The credit model gives a PD that is not a number for some values of its factors.")
    return np.asarray(np.log(np.maximum(hazards, 1e-100)))


def _log_multiples(scores: Floats, weights: Floats, pd: Floats) -> Floats:
    """The c for which E[1 - exp(-exp(c + score))] is each `pd`."""
    _, group = np.unique(np.round(scores * 200), return_inverse=True)
    mass = np.bincount(group, weights).astype(np.float64)
    scores = np.bincount(group, weights * scores) / mass
    tried = np.linspace(-45.0, 25.0, 1401) - np.log(mass @ np.exp(scores))
    means = -np.expm1(-np.exp(np.minimum(tried[:, None] + scores, 50.0))) @ mass

    def straightened(probability: Floats) -> Floats:
        return np.asarray(np.log(-np.log1p(-np.clip(probability, 1e-300, 1 - 1e-12))))

    return np.asarray(np.interp(straightened(pd), straightened(means), tried))
