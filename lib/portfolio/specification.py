"""Puts a book, a credit model, an LGD law and a way of valuing together into something to simulate."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.settings.capital import Stress
from ..credit.book import Book
from ..credit.curves import Curves
from ..credit.lgd import BetaLgd, LgdLaw
from ..credit.matrices import TransitionMatrix
from ..credit.models import CountModel, MigrationModel
from ..credit.obligors import Obligors, in_default_note
from ..errors import InputError
from ..formats import percent
from ..io.faults import listing
from ..io.periods import PER_YEAR
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.quadrature import normal_nodes
from .engine import Sampler, Shape
from .hazards import Factors, Hazards
from .models.copula import Copula
from .models.creditrisk import CreditRiskPlus
from .models.fitted import Fitted, FittedFactors, segment_column
from .revaluation import MigrationSampler, copula_moves, fitted_moves, loan_values
from .samplers import CountSampler, DefaultSampler, StressedSampler
from .severity import Severity, severity_of

PortfolioModel = Copula | CreditRiskPlus | Fitted

UNUSED_MATRIX = (
    "The transition matrix is not used, since the book has its own PDs and only defaults cause losses. "
    "For migration mode, give forward curves too."
)

_NO_STRESS = Stress()
_POISSON_PD = 0.5  # above which repeated defaults are worth a warning


@dataclass(frozen=True)
class DefaultRisk:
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
    lending: DefaultRisk | None = None  # None where each default counts as one
    unchanged_value: float | None = None  # in migration mode: at the horizon, if no rating moves
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Specification:
    """`curves` switch migration mode on; `matrix` gives a copula its moves. LGD is fixed without `lgd`."""

    portfolio: Book | None
    model: PortfolioModel = field(default_factory=Copula)
    lgd: BetaLgd | LgdLaw | None = None
    matrix: TransitionMatrix | None = None
    curves: Curves | None = None
    mean_lgd: float | None = None  # of every loan, in place of the book's column

    @property
    def period(self) -> str:
        """The horizon: a year, or one period of a fitted model's history."""
        return self.model.period if isinstance(self.model, Fitted) else "year"

    @property
    def uses_matrix(self) -> bool:
        book = self.portfolio
        if self.matrix is None or book is None or isinstance(self.model, Fitted):
            return False
        return self.curves is not None or not book.has("pd")

    @property
    def pds(self) -> str:
        """Where the simulated PDs come from, in words."""
        model, book = self.model, self.portfolio
        if isinstance(model, Fitted) and (book is None or not model.keeps_pds(book)):
            return "fitted PDs"
        return "the matrix's PDs" if self.uses_matrix else "the book's PDs"

    @property
    def irb_pds(self) -> str:
        """Likewise for IRB capital, which keeps to the book's own PDs under a fitted model."""
        has_own = self.portfolio is not None and self.portfolio.has("pd")
        return "the book's PDs" if has_own and not self.uses_matrix else self.pds

    @property
    def file_warnings(self) -> list[str]:
        files = (self.portfolio, self.model.correlation, self.matrix, self.curves)
        return [text for file in files if file is not None for text in file.warnings]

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
        if stress.lgd_scale != 1 or self.mean_lgd is not None:
            raise InputError("Without a portfolio each default counts as one. Leave out lgd and lgd_scale.")
        expected = stress.pd_scale * weights @ model.conditional_counts(nodes)
        assumption = "There is no portfolio, so the loss is the number of defaults in the history's segments."
        return LossModel(CountSampler(model, stress.pd_scale), FittedFactors(model), expected, (assumption,))

    def _book(self, book: Book, stress: Stress) -> LossModel:
        obligors, about_pds = self._with_matrix_pds(Obligors.of(book))
        hazards = self.model.hazards(obligors, stress.pd_scale)
        lgd, about_lgd = self._mean_lgd(book)
        ceiling = np.inf if self._is_net(book) else np.maximum(lgd, 1.0)
        lgd, ead = np.minimum(lgd * stress.lgd_scale, ceiling), book.numbers("ead")
        severity = severity_of(obligors.total(ead), obligors.total(ead * lgd), self.lgd, hazards)
        lending = DefaultRisk(obligors, hazards, lgd, severity)
        notes = (*hazards.assumptions, *about_pds, about_lgd)
        if self.curves is not None:
            return self._revalued(lending, self.curves, stress, notes)
        expected, notes = lending.pd * severity.given_default, (*notes, "Only defaults cause losses.")
        sampler = DefaultSampler.of(hazards, severity)
        return LossModel(
            sampler, hazards.factors, expected, notes, lending, warnings=_poisson_diagnostics(lending)
        )

    def _with_matrix_pds(self, obligors: Obligors) -> tuple[Obligors, list[str]]:
        book = obligors.book
        if self.matrix is None or not self.uses_matrix:
            if book.has("rating") and not book.has("pd") and not isinstance(self.model, Fitted):
                raise InputError(
                    f"{book.path} has ratings but no pd column. Add one (--columns pd=NAME names it), give a "
                    "transition matrix with --matrix FILE, or fit a default history in a study."
                )
            return obligors, []
        grade = obligors.grades(book.rating_column, self.matrix.grades, "the transition matrix")
        book_with_pds = book.with_numbers("pd", np.append(self.matrix.pd, 1.0)[grade[obligors.owner]])
        unused = ", not from the book's pd column" if book.has("pd") else ""
        notes = [f"PDs come from the transition matrix, by rating{unused}."]
        return replace(obligors, book=book_with_pds), notes + in_default_note(
            grade == len(self.matrix.grades)
        )

    def _is_net(self, book: Book) -> bool:
        """Whether exposures are net of recovery, as in the CreditRisk+ document."""
        has_lgd = book.has("lgd") or self.mean_lgd is not None or self.lgd is not None
        return isinstance(self.model, CreditRiskPlus) and not has_lgd

    def _mean_lgd(self, book: Book) -> tuple[Floats, str]:
        """Each loan's, and a sentence on the law around it."""
        if self._is_net(book):
            return np.ones(len(book)), "The book has no lgd column, so exposures count as net of recovery."
        if self.mean_lgd is not None:
            mean, centre = np.full(len(book), self.mean_lgd), percent(self.mean_lgd, 1)
        elif book.has("lgd"):
            mean, centre = book.lgd(), "each loan's lgd"
        elif isinstance(self.lgd, LgdLaw):
            mean, centre = np.full(len(book), self.lgd.mean), percent(self.lgd.mean, 1)
        else:
            raise InputError(
                f"{book.path} has no lgd column. Add it, name it with --columns lgd=NAME, or give every loan "
                "the same, as with --lgd 0.45."
            )
        if self.lgd is None:
            return mean, f"LGD is fixed at {centre}."
        if isinstance(self.lgd, BetaLgd):
            return mean, f"LGD is beta, with a mean of {centre} and a dispersion of {self.lgd.dispersion:g}."
        link = "and moves with the scenario's rank" if self.lgd.is_linked else "independently of defaults"
        return mean, f"LGD is drawn from the fitted law, with a mean of {centre}, {link}."

    def _revalued(
        self, lending: DefaultRisk, curves: Curves, stress: Stress, notes: tuple[str, ...]
    ) -> LossModel:
        obligors, hazards, model = lending.obligors, lending.hazards, self.model
        if isinstance(model, Fitted) and isinstance(model.model, MigrationModel) and not model.book_pds:
            grades, column = model.model.segments, segment_column(obligors.book, model.model) or "rating"
            rating = _performing(obligors, column, grades)
            moves, matrix = fitted_moves(hazards, rating, model.model)
        elif isinstance(model, Copula) and self.matrix is not None:
            grades = self.matrix.grades
            rating = _performing(obligors, obligors.book.rating_column, grades)
            moves, matrix = copula_moves(hazards, rating, self.matrix.probabilities, stress.pd_scale)
        else:
            raise InputError(
                "Migration mode needs a Gaussian or t copula with a transition matrix (--matrix FILE), "
                "or a model of rating moves from [calibrate] with its own PDs. Give one, leave out the "
                "curves, or set migration = false under [capital]."
            )
        horizon = 1 / PER_YEAR[self.period]
        by_loan, assumed = loan_values(obligors.book, curves.of(grades), rating[obligors.owner], horizon)
        ead = obligors.book.numbers("ead")
        alive = by_loan[np.arange(len(ead)), rating[obligors.owner]]
        recovered = obligors.total(ead) - lending.severity.given_default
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
            _gains_in_default(obligors.book, alive < ead * (1 - lending.lgd - 1e-9)),
        )


def _poisson_diagnostics(lending: DefaultRisk) -> tuple[str, ...]:
    if lending.hazards.link != "poisson" or lending.pd.max() <= _POISSON_PD + 1e-9:
        return ()
    return (
        f"The book has PDs above {_POISSON_PD:.0%}. CreditRisk+ lets such obligors default many times, "
        "which overstates the tail. Leave loans in default out, or use a copula.",
    )


def _gains_in_default(book: Book, gains: Bools) -> tuple[str, ...]:
    if not gains.any():
        return ()
    names = book.frame["obligor"].filter(gains).unique(maintain_order=True).to_list()
    return (
        f"Default is a gain for {gains.sum():,} loan(s): {listing(names, 5)}. On its rating's curve each is "
        "worth less than the ead * (1 - LGD) that a default recovers, so risk is understated and a higher PD "
        "can lower the loss. Check their coupons and curves, raise their LGD, or leave out the curves.",
    )


def _performing(obligors: Obligors, column: str, grades: tuple[str, ...]) -> Ints:
    rating = obligors.grades(column, grades, "the transition matrix")
    problem = "already in default, so it has no curve to be valued on. Leave it out of migration mode."
    obligors.book.refuse(column, (rating == len(grades))[obligors.owner], problem)
    return rating
