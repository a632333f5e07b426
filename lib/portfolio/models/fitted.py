"""A book under any fitted `CreditModel`.

An obligor's hazard is its segment's, -log(1 - conditional PD). Where its mean PD must be another (the
book's own, or a stressed one) that hazard is multiplied by the constant which gives this mean.

With a sector correlation matrix, each sector lives through its own copy of the fitted cycle, and the
copies are correlated as the matrix says. Every obligor keeps its law; only the dependence changes. But the
history already averaged over its sectors, so that counts diversification twice. To keep the variance that was
fitted, the copies are widened by 1 / sqrt(w' C w), with w the sectors' shares of the book's obligors.
The draws that stand for parameters are never copied.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ....schemas.settings.capital import CapitalSettings
from ...credit.book import Book
from ...credit.correlation import SectorCorrelation
from ...credit.models import CountModel, CreditModel, Estimated, compounded, parameter_draws, period_of_model
from ...credit.obligors import Obligors
from ...credit.resolution import PdScale
from ...credit.segments import best_column
from ...errors import FitError, InputError
from ...formats import percent
from ...io.faults import listing
from ...io.periods import PER_YEAR
from ...numerics.arrays import Floats, Ints
from ...numerics.quadrature import normal_nodes
from ..hazards import CERTAIN, Hazards
from ..kernels import Drivers
from .floored import Floor, Floored, floored

_LEAST_VARIANCE = 0.1  # of the average of the sectors' copies


@dataclass(frozen=True)
class FittedFactors:
    """The drivers are log hazards, sector by sector and within that segment by segment."""

    model: CreditModel
    correlation: SectorCorrelation | None = None
    shared: int = 0  # the model's last draws, which all sectors see alike
    stretch: float = 1.0  # of the others
    unused: int = 0  # further draws, so that the scenarios of a wider model can be run

    @property
    def names(self) -> tuple[str, ...]:
        own, sectors = self.model.factor_names, self.correlation.sectors if self.correlation else ()
        cycle = own[: len(own) - self.shared]
        copies = (sector if len(cycle) == 1 else f"{sector} {name}" for sector in sectors for name in cycle)
        return (*cycle, *copies, *own[len(cycle) :])

    @property
    def axes(self) -> Floats:
        """With sectors, a factor's own name stands for the average of its copies."""
        cycle = np.eye(len(self.model.factor_names) - self.shared)
        if self.correlation is not None:
            root = self.correlation.root()
            average = root.sum(axis=0) / max(float(np.linalg.norm(root.sum(axis=0))), 1e-12)
            cycle = np.asarray(np.kron(np.vstack([average, root]), cycle), dtype=np.float64)
        return np.asarray(block_diag(cycle, np.eye(self.shared, self.shared + self.unused)))

    def by_sector(self, normals: Floats) -> list[Floats]:
        """The draws that the model sees in each sector."""
        draws = len(self.model.factor_names)
        if self.correlation is None:
            return [normals[:, :draws]]
        copied = (draws - self.shared) * len(self.correlation.sectors)
        shared = normals[:, copied : copied + self.shared]
        return [
            self.widened(np.hstack([own, shared])) for own in self.correlation.copies(normals[:, :copied])
        ]

    def widened(self, draws: Floats) -> Floats:
        """Standard normal draws, one per factor of the model -> those of any one sector."""
        if self.stretch == 1:
            return draws
        return np.asarray(draws * np.repeat([self.stretch, 1.0], [draws.shape[1] - self.shared, self.shared]))

    def drivers(self, normals: Floats) -> Drivers:
        values = np.vstack([_log_hazards(self.model, draws).T for draws in self.by_sector(normals)])
        return Drivers(values, np.ones(len(normals)))


@dataclass(frozen=True)
class Fitted:
    """`book_pds` keeps the book's own PDs and takes only their variation from the model."""

    fit: CreditModel
    correlation: SectorCorrelation | None = None
    book_pds: bool = False
    name: str = "fitted"
    through_the_cycle: bool = False
    floor: Floor = 0.0  # on the asset correlation
    keeps_variance: bool = False  # when the cycle is split into sectors
    unused: int = 0  # as in `FittedFactors`
    stretch: float | None = None  # that keeps the variance, where it must not follow the book

    @classmethod
    def of(
        cls,
        fit: CreditModel,
        correlation: SectorCorrelation | None,
        settings: CapitalSettings,
        name: str = "fitted",
    ) -> "Fitted":
        if settings.through_the_cycle and not isinstance(fit, Estimated):
            raise InputError("through_the_cycle needs a model that was fitted to a history. Leave it out.")
        floor, keeps = settings.correlation_floor, settings.sector_split == "keep-variance"
        return cls(fit, correlation, settings.book_pds, name, settings.through_the_cycle, floor, keeps)

    @cached_property
    def model(self) -> CreditModel:
        """The fit as it is simulated."""
        fit = self.fit
        return floored(
            fit.through_the_cycle() if self.through_the_cycle and isinstance(fit, Estimated) else fit,
            self.floor,
        )

    def at_estimates(self) -> "Fitted":
        """Without parameter uncertainty, and on the same draws."""
        if not (isinstance(self.fit, Estimated) and (draws := self.fit.parameter_draws)):
            return self
        return replace(self, fit=self.fit.with_uncertainty(False), unused=draws)

    @property
    def factors(self) -> FittedFactors:
        """Before any split into sectors."""
        return FittedFactors(self.model, shared=parameter_draws(self.fit), unused=self.unused)

    def splits(self, book: Book) -> bool:
        """Whether each sector gets a copy of the cycle."""
        return self.correlation is not None and segment_column(book, self.model) != "sector"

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
        segment = np.minimum(obligors.grade, count - 1)
        nodes, weights = normal_nodes(len(self.model.factor_names))
        factors, driver = self.factors, segment
        if self.correlation is not None and column != "sector":
            sector = obligors.codes("sector", self.correlation.sectors, self.correlation.name)
            stretch = self.stretch or (_stretch(self.correlation, sector) if self.keeps_variance else 1.0)
            factors = replace(factors, correlation=self.correlation, stretch=stretch)
            driver = segment + count * sector

        pd = obligors.scaled(compounded(obligors.pd, 1 / PER_YEAR[self.period]), pd_scale)
        moved, threshold = own_pds | ~np.isclose(pd, self._mean_pd[segment], 1e-9, 0), np.zeros(len(obligors))
        scores = self._scores
        if factors.stretch != 1:  # which would raise the mean PDs
            moved[:], scores = True, _log_hazards(self.model, factors.widened(nodes))
        for index in np.unique(segment[moved]):
            ours = moved & (segment == index)
            threshold[ours] = _log_multiples(scores[:, index], weights, pd[ours])
        threshold = np.where(pd >= 1, CERTAIN, np.where(pd <= 0, -CERTAIN, threshold))
        notes = (*self._assumptions(book, column, own_pds, factors.stretch), *self._adjustments())
        owner, slope = np.arange(len(obligors)), np.ones(len(obligors))
        return Hazards(factors, "exponential", owner, driver, threshold, slope, pd, notes)

    def _assumptions(self, book: Book, column: str | None, own_pds: bool, stretch: float) -> list[str]:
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
        elif self.correlation is not None and self.keeps_variance:
            notes.append(
                "Each sector has its own copy of the fitted cycle, correlated as the matrix says and "
                f"{stretch:.2f} times as wide, so that the obligors together keep the fitted variance. "
                "Valuation does not widen its copies."
            )
        elif self.correlation is not None:
            notes.append(
                "Each sector has its own copy of the fitted cycle, correlated as the matrix says. "
                "A cycle fitted to all sectors together is already diversified, so this can understate risk."
            )
        return notes

    def _adjustments(self) -> list[str]:
        notes = []
        if parameter_draws(self.fit):
            notes.append("The uncertainty of the fitted parameters is drawn with the factors.")
        if self.through_the_cycle:
            notes.append("The factors follow their long-run law, whatever today's state of the cycle.")
        if isinstance(model := self.model, Floored):
            floor = "Basel's corporate one" if self.floor == "basel" else percent(self.floor, 1)
            raised = [name for name, binds in zip(model.segments, model.binds, strict=True) if binds]
            where = f"for {listing(raised)}" if raised else "nowhere"
            notes.append(f"The asset correlation is at least {floor}, which binds {where}.")
        return notes


def _stretch(correlation: SectorCorrelation, sector: Ints) -> float:
    """The history counted obligors, and is taken to have had the book's mix of them.

    A pool counts once, or its thousands of accounts would put the whole history in one sector.
    """
    shares = np.bincount(sector, minlength=len(correlation.sectors)) / len(sector)
    variance = float(shares @ correlation.matrix @ shares)
    if variance < _LEAST_VARIANCE:
        raise InputError(
            f"Under {correlation.name} the book's sectors all but cancel, so no split of the cycle keeps its "
            'variance. Check the correlations, or set sector_split = "copies" under [capital].'
        )
    return float(variance**-0.5)


def segment_column(book: Book, model: CreditModel) -> str | None:
    """The column that fits the model's segments best; None if one segment must serve the whole book."""
    best, share = best_column(book, model.segments)
    if len(model.segments) == 1 and book.has("pd") and share < 1:
        return None
    if best is None:
        raise InputError(
            f"{book.path} has no rating, segment or sector column with the fitted model's segments, "
            f'{listing(model.segments, 25)}. Add one, or set model = "gaussian" under [capital] to use '
            "the book's own PDs."
        )
    return best


def fit_to(book: Book, model: CreditModel) -> float:
    """The share of the loans that have one of the model's segments."""
    return best_column(book, model.segments)[1]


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
