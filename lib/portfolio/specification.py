"""Puts a book, a credit model, an LGD law and a way of valuing together into something to simulate."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...schemas.settings.book import BookSettings
from ...schemas.settings.capital import Stress
from ..credit.basel import Irb
from ..credit.book import Book
from ..credit.curves import Curves
from ..credit.facilities import restated
from ..credit.lgd import BetaLgd, LgdLaw
from ..credit.matrices import TransitionMatrix
from ..credit.models import CountModel, MigrationModel, period_of_model
from ..credit.obligors import Obligors
from ..credit.resolution import OWN_PDS, PdScale, Policy, ResolvedBook, resolve
from ..errors import InputError
from ..formats import percent
from ..io.faults import listing
from ..io.periods import PER_YEAR
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats
from ..numerics.quadrature import normal_nodes
from .engine import Sampler, Shape
from .hazards import Factors, Hazards
from .ladders import Ladders, LadderSampler, has_own_factors
from .models.copula import Copula
from .models.creditrisk import CreditRiskPlus
from .models.fitted import Fitted, FittedFactors
from .models.raised_pds import raised_pds
from .revaluation import MigrationSampler, copula_moves, fitted_moves, loan_values
from .samplers import CountSampler, DefaultSampler, StressedSampler, WithDefaulted
from .severity import Severity, severity_of
from .ties.moves import Revaluation
from .ties.ties import Ties

PortfolioModel = Copula | CreditRiskPlus | Fitted

_UNUSED_MATRIX = Note(
    "idle-setting",
    "The transition matrix is not used, since the book has its own PDs and only defaults cause losses. "
    "For migration mode, give --curves too.",
)

_MATRIX_WITH_FIT = Note("idle-setting", "The transition matrix is not used with a fitted model.", "matrix")
_NO_STRESS = Stress()
_POISSON_PD = 0.5  # above which repeated defaults are worth a warning


@dataclass(frozen=True)
class DefaultRisk:
    """The default side of a book under its model."""

    obligors: Obligors
    hazards: Hazards
    lgd: Floats  # each loan's mean
    severity: Severity
    irb_pd: Floats  # each loan's, over a year
    ties: Ties  # the covers of its guarantees are owners too, after the obligors

    @cached_property
    def irb(self) -> Irb:
        return Irb.of(self.obligors.book, self.irb_pd, self.lgd)

    @property
    def warnings(self) -> Notes:
        return (*self.irb.warnings, *self.ties.warnings)

    def by_loan(self, per_owner: Floats) -> Floats:
        """Split each owner's figure among its loans, in proportion to what each loses in default."""
        own = np.asarray(per_owner[self.obligors.owner] * self._shares)
        if self.ties.covers is None:
            return own
        return own + self.ties.covers.by_loan(per_owner[len(self.obligors) :])

    @cached_property
    def _shares(self) -> Floats:
        return self.obligors.shares(self.ties.unguaranteed * np.maximum(self.lgd, 0.0))

    @property
    def pd(self) -> Floats:
        """Each obligor's, over the model's period."""
        return np.asarray(
            np.bincount(self.hazards.owner, self.hazards.pd, len(self.obligors)), dtype=np.float64
        )

    @property
    def joint(self) -> Bools:
        """The obligors that are not single names, independent given the factors. No formula treats them."""
        return self.ties.joint

    def sampler(self, chosen: Bools) -> Sampler:
        """Of the default losses of the chosen obligors, among whom are all the `joint` ones or none."""
        hazards, severity, in_default = self.hazards, self.severity, self.obligors.in_default
        sampler: Sampler
        single = chosen & ~in_default & ~self.ties.drawn_apart
        if has_own_factors(hazards):
            ladders = Ladders.of(hazards, severity.given_default)
            ladders = ladders.only(np.flatnonzero(single[hazards.owner]))
            sampler = LadderSampler.of(hazards, ladders, np.zeros(len(ladders), dtype=np.int64), severity)
        else:
            sampler = DefaultSampler.of(hazards, severity, ~single)
        if (in_default & chosen).any():
            sampler = WithDefaulted(sampler, in_default & chosen, severity, self.obligors.accounts)
        return self.ties.sampler(sampler, severity) if chosen[self.joint].all() else sampler


@dataclass(frozen=True)
class LossModel:
    sampler: Sampler
    factors: Factors
    expected: Floats  # each owner's exact expected loss, before any stress of the factors
    assumptions: tuple[str, ...]
    default_risk: DefaultRisk | None = None  # None where each default counts as one
    unchanged_value: float | None = None  # in migration mode: at the horizon, if no rating moves
    warnings: Notes = ()
    ladders: Ladders | None = None  # in migration mode: each obligor's outcomes


@dataclass(frozen=True)
class Specification:
    """`curves` switch migration mode on; `matrix` gives a copula its moves. LGD is fixed without `lgd`."""

    portfolio: Book | None
    model: PortfolioModel = field(default_factory=Copula)
    lgd: BetaLgd | LgdLaw | None = None
    matrix: TransitionMatrix | None = None
    curves: Curves | None = None
    mean_lgd: float | None = None  # of every loan, in place of the book's column
    rules: BookSettings = field(default_factory=BookSettings)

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

    @cached_property
    def book(self) -> ResolvedBook | None:
        book, model, scale = self.portfolio, self.model, None
        if book is None:
            return None
        book = restated(book, self.rules)
        if isinstance(model, Fitted):
            scale = model.scale(book)
        elif self.matrix is not None and self.uses_matrix:
            scale = PdScale(self.matrix.grades, self.matrix.pd)
        elif book.has("rating") and not book.has("pd"):
            raise InputError(
                f"{book.path} has ratings but no pd column. Add one (--columns pd=NAME names it), give a "
                "transition matrix with --matrix FILE, or fit a default history in a study."
            )
        elif not book.has("pd"):
            raise InputError(
                f"{book.path} has no pd column, which this analysis needs. Add it, name it with "
                "--columns pd=NAME, or give every loan the same, as with --pd 0.01."
            )
        own_pds = model.keeps_pds(book) if isinstance(model, Fitted) else not self.uses_matrix
        policy = Policy(
            own_pds,
            mixed_ratings="mean_pd" if self.curves is None else "worst_rating",
            foundation_lgd=self.mean_lgd is None and (book.has("lgd") or not isinstance(self.lgd, LgdLaw)),
            ignores=("groups", "guarantees") if isinstance(model, CreditRiskPlus) else (),
        )
        return resolve(book, self.rules, policy, scale)

    @property
    def pds(self) -> str:
        """Where the simulated PDs come from, in words."""
        return "fitted PDs" if self.book is None else self.book.pds

    @property
    def irb_pds(self) -> str:
        """Likewise for IRB capital, which keeps to the book's own PDs under a fitted model."""
        return OWN_PDS if self.book is not None and self.book.has("pd") and not self.uses_matrix else self.pds

    @property
    def warnings(self) -> list[Note]:
        """About what it was given."""
        files = (self.book, self.model.correlation, self.matrix, self.curves)
        unused = self.matrix is not None and self.book is not None and not self.uses_matrix
        idle = _MATRIX_WITH_FIT if isinstance(self.model, Fitted) else _UNUSED_MATRIX
        undated = period_of_model(self.model.model)[1] if isinstance(self.model, Fitted) else ()
        return [
            *(note for file in files if file is not None for note in file.warnings),
            *undated,
            *(raised_pds(self.model, self.book) if isinstance(self.model, Fitted) and self.book else ()),
            *(self.lgd.warnings if isinstance(self.lgd, LgdLaw) else ()),
            *[idle] * unused,
        ]

    def build(self, stress: Stress = _NO_STRESS) -> LossModel:
        built = self._counts(stress) if self.book is None else self._book(self.book, stress)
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
        most = model.cohorts if model.has_cohorts else np.inf
        expected = weights @ np.minimum(stress.pd_scale * model.conditional_counts(nodes), most)
        assumption = "There is no portfolio, so the loss is the number of defaults in the history's segments."
        return LossModel(CountSampler(model, stress.pd_scale), FittedFactors(model), expected, (assumption,))

    def _book(self, book: ResolvedBook, stress: Stress) -> LossModel:
        (lgd, about_lgd), ead = self._mean_lgd(book), book.numbers("ead")
        obligors = Obligors.of(book, ead * lgd)
        hazards, in_default = self.model.hazards(obligors, stress.pd_scale), obligors.in_default
        lgd = np.minimum(lgd * stress.lgd_scale, np.inf if self._is_net(book) else np.maximum(lgd, 1.0))
        ties = Ties.of(obligors, hazards, lgd, self.lgd)
        hazards, ead = ties.hazards, ties.unguaranteed
        severity = severity_of(obligors.total(ead), obligors.total(ead * lgd), self.lgd, hazards, in_default)
        risk = DefaultRisk(
            obligors, hazards, lgd, severity, book.pd if self.uses_matrix else book.stated_pd, ties
        )
        about_pds = ["PDs come from the transition matrix, by rating."] * (
            self.uses_matrix and not book.has("pd")
        )
        notes = (*hazards.assumptions, *about_pds, *ties.assumptions, *book.policies.values(), about_lgd)
        if self.curves is not None:
            return self._revalued(risk, self.curves, stress, notes)
        expected, notes = (
            ties.with_covers(risk.pd * severity.given_default),
            (*notes, "Only defaults cause losses."),
        )
        sampler = risk.sampler(np.ones(len(obligors), dtype=bool))
        return LossModel(sampler, hazards.factors, expected, notes, risk, None, _poisson_diagnostics(risk))

    def _is_net(self, book: Book) -> bool:
        """Whether exposures are net of recovery, as in the CreditRisk+ document."""
        has_lgd = book.has("lgd") or self.mean_lgd is not None or self.lgd is not None
        return isinstance(self.model, CreditRiskPlus) and not has_lgd

    def _mean_lgd(self, book: Book) -> tuple[Floats, str]:
        """Each loan's mean LGD, and a description of its distribution."""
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
        self, risk: DefaultRisk, curves: Curves, stress: Stress, notes: tuple[str, ...]
    ) -> LossModel:
        obligors, hazards, model = risk.obligors, risk.hazards, self.model
        in_default = obligors.in_default
        if isinstance(model, Fitted) and isinstance(model.model, MigrationModel) and not model.book_pds:
            grades = model.model.segments
            rating = np.minimum(obligors.grade, len(grades) - 1)
            moves, matrix = fitted_moves(hazards, rating, model.model, in_default)
        elif isinstance(model, Copula) and self.matrix is not None:
            grades = self.matrix.grades
            rating = np.minimum(obligors.grade, len(grades) - 1)
            moves, matrix = copula_moves(hazards, rating, self.matrix.probabilities, stress.pd_scale)
        else:
            raise InputError(
                "Migration mode needs a Gaussian or t copula with a transition matrix (--matrix FILE), "
                "or a model of rating moves from [calibrate] with its own PDs. Give one, leave out the "
                "curves, or set migration = false under [capital]."
            )
        horizon = 1 / PER_YEAR[self.period]
        by_loan, assumed = loan_values(obligors.book, curves.of(grades), rating[obligors.owner], horizon)
        whole, ead = obligors.book.numbers("ead"), risk.ties.unguaranteed
        if risk.ties.covers is not None:
            by_loan = by_loan * (ead / np.maximum(whole, 1e-300))[:, None]
            assumed.append("Guaranteed amounts stand at par, and are not revalued.")
        alive = by_loan[np.arange(len(ead)), rating[obligors.owner]]
        recovered = obligors.total(ead) - risk.severity.given_default
        values = np.column_stack([*map(obligors.total, by_loan.T), recovered])
        # A loan in default has no curve. It stands at its exposure, and loses its LGD.
        unchanged = np.where(in_default, obligors.total(ead), values[np.arange(len(obligors)), rating])
        losses = unchanged[:, None] - values
        shape = Shape(len(obligors), hazards.draws, int(hazards.driver.max()) + 1)
        about = (
            "The loss is the fall in value at the horizon against an unchanged rating, so upgrades are gains."
        )
        sampler: Sampler = MigrationSampler(shape, moves, losses, risk.severity, in_default)
        if in_default.any():
            sampler = WithDefaulted(sampler, in_default, risk.severity, obligors.accounts)
        revaluation = Revaluation(rating, matrix, losses, risk.severity.given_default)
        return LossModel(
            risk.ties.sampler(sampler, risk.severity, revaluation),
            hazards.factors,
            risk.ties.with_covers(np.where(in_default, losses[:, -1], (matrix[rating] * losses).sum(axis=1))),
            (*notes, about, *assumed),
            risk,
            float(unchanged.sum() + (whole - ead).sum()),
            _gains_in_default(
                obligors.book, ~obligors.book.in_default & (alive < ead * (1 - risk.lgd - 1e-9))
            ),
            moves.ladders(losses),
        )


def _poisson_diagnostics(risk: DefaultRisk) -> Notes:
    if risk.hazards.link != "poisson" or (risk.pd * ~risk.obligors.in_default).max() <= _POISSON_PD + 1e-9:
        return ()
    text = (
        f"The book has PDs above {_POISSON_PD:.0%}. CreditRisk+ lets such obligors default many times, "
        "which overstates the tail. Use a copula, as with --model gaussian."
    )
    return (Note("repeated-defaults", text),)


def _gains_in_default(book: Book, gains: Bools) -> Notes:
    if not gains.any():
        return ()
    names = book.frame["obligor"].filter(gains).unique(maintain_order=True).to_list()
    text = (
        f"Default is a gain for {gains.sum():,} loan(s): {listing(names, 5)}. On its rating's curve each is "
        "worth less than the ead * (1 - LGD) that a default recovers, so risk is understated and a higher PD "
        "can lower the loss. Check their coupons and curves, raise their LGD, or leave out the curves."
    )
    return (Note("default-is-a-gain", text),)
