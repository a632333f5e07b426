"""Puts a book, a credit model, an LGD law and a way of valuing together into something to simulate."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.settings.capital import Stress
from ..errors import InputError
from ..io.periods import PER_YEAR
from ..migration.matrices import TransitionMatrix
from ..numerics.arrays import Floats, Ints
from ..numerics.quadrature import normal_nodes
from ..report.blocks import percent
from .bonds import Curves
from .book import Portfolio
from .engine import Sampler, Shape
from .hazards import Factors, Hazards
from .interfaces import CountModel, LgdLaw, MigrationModel
from .models.copula import Copula
from .models.creditrisk import CreditRiskPlus
from .models.fitted import Fitted, FittedFactors, segment_column
from .obligors import Obligors
from .revaluation import MigrationSampler, copula_moves, fitted_moves, loan_values
from .samplers import CountSampler, DefaultSampler, StressedSampler
from .severity import BetaLgd, Severity, severity_of

PortfolioModel = Copula | CreditRiskPlus | Fitted

_NO_STRESS = Stress()


@dataclass(frozen=True)
class Lending:
    """The default side of a book under its model."""

    obligors: Obligors
    hazards: Hazards
    lgd: Floats  # each loan's mean
    severity: Severity

    @property
    def pd(self) -> Floats:
        """Each obligor's, over the model's period."""
        return np.asarray(
            np.bincount(self.hazards.owner, self.hazards.pd, len(self.obligors)), dtype=np.float64
        )


@dataclass(frozen=True)
class LossModel:
    sampler: Sampler
    factors: Factors
    expected: Floats  # each owner's exact expected loss, before any stress of the factors
    assumptions: tuple[str, ...]
    lending: Lending | None = None  # None where each default counts as one
    unchanged_value: float | None = None  # in migration mode: at the horizon, if no rating moves


@dataclass(frozen=True)
class Specification:
    """`curves` switch migration mode on; `matrix` gives a copula its moves. LGD is fixed without `lgd`."""

    portfolio: Portfolio | None
    model: PortfolioModel = field(default_factory=Copula)
    lgd: BetaLgd | LgdLaw | None = None
    matrix: TransitionMatrix | None = None
    curves: Curves | None = None

    @property
    def period(self) -> str:
        """The horizon: a year, or one period of a fitted model's history."""
        return self.model.period if isinstance(self.model, Fitted) else "year"

    def build(self, stress: Stress = _NO_STRESS) -> LossModel:
        built = self._counts(stress) if self.portfolio is None else self._book(self.portfolio, stress)
        if not (stress.fix or stress.shift):
            return built
        return replace(
            built, sampler=StressedSampler.of(built.sampler, built.factors, stress.fix, stress.shift)
        )

    def _counts(self, stress: Stress) -> LossModel:
        model = self.model.model if isinstance(self.model, Fitted) else None
        if not isinstance(model, CountModel):
            raise InputError(
                'No portfolio is given. Add portfolio = "FILE" under [inputs]; only a model of default '
                "counts, as [defaults] fits, can do without one."
            )
        nodes, weights = normal_nodes(len(model.factor_names))
        if stress.lgd_scale != 1:
            raise InputError("Without a portfolio each default counts as one, so a stress cannot scale LGD.")
        expected = stress.pd_scale * weights @ model.conditional_counts(nodes)
        assumption = "There is no portfolio, so the loss is the number of defaults in the history's segments."
        return LossModel(CountSampler(model, stress.pd_scale), FittedFactors(model), expected, (assumption,))

    def _book(self, book: Portfolio, stress: Stress) -> LossModel:
        obligors, assumptions = self._with_matrix_pds(Obligors.of(book))
        hazards = self.model.hazards(obligors, stress.pd_scale)
        lgd, about_lgd = self._mean_lgd(book)
        ceiling = np.inf if self._is_net(book) else np.maximum(lgd, 1.0)
        lgd, ead = np.minimum(lgd * stress.lgd_scale, ceiling), book.numbers("ead")
        severity = severity_of(obligors.total(ead), obligors.total(ead * lgd), self.lgd, hazards)
        lending = Lending(obligors, hazards, lgd, severity)
        notes = (*hazards.assumptions, *assumptions, about_lgd)
        if self.curves is not None:
            return self._revalued(lending, self.curves, stress, notes)
        expected, notes = lending.pd * severity.given_default, (*notes, "Only defaults cause losses.")
        return LossModel(DefaultSampler.of(hazards, severity), hazards.factors, expected, notes, lending)

    def _with_matrix_pds(self, obligors: Obligors) -> tuple[Obligors, list[str]]:
        book = obligors.book
        if (
            self.matrix is None
            and not isinstance(self.model, Fitted)
            and book.has("rating")
            and not book.has("pd")
        ):
            raise InputError(
                f"{book.path} has ratings but no pd column. Add one (--columns pd=NAME names it), give a "
                "transition matrix with --matrix FILE, or fit a default history in a study."
            )
        if self.matrix is None or isinstance(self.model, Fitted) or (book.has("pd") and self.curves is None):
            return obligors, []
        pd = np.append(self.matrix.pd, 1.0)[
            obligors.grades("rating", self.matrix.grades, "the transition matrix")
        ]
        unused = ", not from the book's pd column" if book.has("pd") else ""
        with_pds = replace(obligors, book=book.with_numbers("pd", pd[obligors.owner]))
        return with_pds, [f"PDs come from the transition matrix, by rating{unused}."]

    def _is_net(self, book: Portfolio) -> bool:
        """Whether exposures are net of recovery, as in the CreditRisk+ document."""
        return isinstance(self.model, CreditRiskPlus) and not book.has("lgd") and self.lgd is None

    def _mean_lgd(self, book: Portfolio) -> tuple[Floats, str]:
        if isinstance(self.lgd, LgdLaw):
            link = "and moves with the scenario's rank" if self.lgd.is_linked else "independently of defaults"
            centre = (
                "moved to each loan's own lgd" if book.has("lgd") else f"of mean {percent(self.lgd.mean, 1)}"
            )
            return book.numbers("lgd", self.lgd.mean), f"LGD is drawn from the fitted law, {centre}, {link}."
        if self._is_net(book):
            return np.ones(len(book)), "The book has no lgd column, so exposures count as net of recovery."
        if self.lgd is None:
            return book.numbers("lgd"), "LGD is fixed."
        spread = f"{self.lgd.variance:g} m (1 - m)"
        return book.numbers(
            "lgd"
        ), f"LGD is beta, with the book's lgd as its mean m and a variance of {spread}."

    def _revalued(
        self, lending: Lending, curves: Curves, stress: Stress, notes: tuple[str, ...]
    ) -> LossModel:
        obligors, hazards, model = lending.obligors, lending.hazards, self.model
        if isinstance(model, Fitted) and isinstance(model.model, MigrationModel) and not model.book_pds:
            grades, column = model.model.segments, segment_column(obligors.book, model.model) or "rating"
            rating = _performing(obligors, column, grades)
            moves, matrix = fitted_moves(hazards, rating, model.model)
        elif isinstance(model, Copula) and self.matrix is not None:
            grades = self.matrix.grades
            rating = _performing(obligors, "rating", grades)
            moves, matrix = copula_moves(hazards, rating, self.matrix.probabilities, stress.pd_scale)
        else:
            raise InputError(
                "Migration mode needs a Gaussian or t copula with a transition matrix (--matrix FILE), "
                "or a model of rating moves from [calibrate] with its own PDs. Give one, leave out the "
                "curves, or set migration = false under [capital]."
            )
        horizon = 1 / PER_YEAR[self.period]
        by_loan, assumed = loan_values(obligors.book, curves.of(grades), rating[obligors.owner], horizon)
        recovered = obligors.total(obligors.book.numbers("ead")) - lending.severity.given_default
        values = np.column_stack([*map(obligors.total, by_loan.T), recovered])
        unchanged = values[np.arange(len(obligors)), rating]
        losses = unchanged[:, None] - values
        shape = Shape(len(obligors), hazards.draws, int(hazards.driver.max()) + 1)
        about = (
            "The loss is the fall in value at the horizon against an unchanged rating, so upgrades are gains."
        )
        return LossModel(
            MigrationSampler(shape, moves, losses, lending.severity),
            hazards.factors,
            (matrix[rating] * losses).sum(axis=1),
            (*notes, about, *assumed),
            lending,
            float(unchanged.sum()),
        )


def _performing(obligors: Obligors, column: str, grades: tuple[str, ...]) -> Ints:
    rating = obligors.grades(column, grades, "the transition matrix")
    problem = "already in default, so it has no curve to be valued on. Leave it out of migration mode."
    obligors.book.refuse(column, (rating == len(grades))[obligors.owner], problem)
    return rating
