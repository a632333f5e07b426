"""Loans with every input of the two models, and their merger into one name per borrower."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ...schemas.settings.concentration import LossModel
from ..credit.irb import IRB_LEVEL, basel_correlation, stressed_pd
from ..credit.matrices import TransitionMatrix
from ..errors import InputError
from ..numerics.arrays import Floats, Ints
from .bonds import Bonds, value_bonds
from .names import ActuarialNames, MarketNames, Names, stressed_factor

_PD_FLOOR = 1e-11


@dataclass(frozen=True)
class Loans:
    """One row per loan of positive exposure. NaN in `omega` or `correlation` asks for the IRB value."""

    borrower: Ints  # numbered from 0, without gaps
    exposure: Floats
    lgd: Floats
    pd: Floats
    grade: Ints
    omega: Floats
    correlation: Floats
    coupon: Floats
    maturity: Floats

    def take(self, rows: Ints) -> "Loans":
        return Loans(*(getattr(self, field.name)[rows] for field in fields(self)))

    def joined(self, other: "Loans") -> "Loans":
        """Both sets of loans, whose borrowers share one numbering. Any gaps in it are closed."""
        both = Loans(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))
        return replace(both, borrower=np.unique(both.borrower, return_inverse=True)[1])

    def total(self, values: Floats) -> Floats:
        """Per borrower."""
        return np.bincount(self.borrower, values).astype(np.float64)

    def average(self, values: Floats, weights: Floats) -> Floats:
        """Per borrower, over the loans that have a value."""
        weights = np.where(np.isnan(values), 0.0, weights)
        with np.errstate(invalid="ignore"):
            return self.total(weights * np.nan_to_num(values)) / self.total(weights)


def by_borrower(loans: Loans, model: LossModel) -> Loans:
    """One row per borrower, with the IRB values filled in.

    A borrower has the worst grade of its loans, and the PD that keeps their expected loss.
    """
    exposure = loans.exposure
    grade = np.zeros(loans.borrower.max() + 1, dtype=np.int64)
    np.maximum.at(grade, loans.borrower, loans.grade)
    pd = loans.average(loans.pd, exposure * np.maximum(loans.lgd, 1e-12))
    correlation = loans.average(loans.correlation, exposure)
    correlation = np.where(np.isnan(correlation), basel_correlation(pd), correlation)
    omega = loans.average(loans.omega, exposure)
    return Loans(
        borrower=np.arange(len(grade)),
        exposure=loans.total(exposure),
        lgd=loans.average(loans.lgd, exposure),
        pd=pd,
        grade=grade,
        omega=np.where(np.isnan(omega), irb_omega(pd, correlation, model.factor_precision), omega),
        correlation=correlation,
        coupon=loans.average(loans.coupon, exposure),
        maturity=loans.average(loans.maturity, exposure),
    )


def irb_omega(pd: Floats, correlation: Floats, precision: float) -> Floats:
    """The factor sensitivity at which CreditRisk+ asks for the same capital as the IRB formula."""
    pd = np.maximum(pd, _PD_FLOOR)
    rise = stressed_pd(pd, IRB_LEVEL, correlation) / pd - 1
    return np.clip(rise / (stressed_factor(IRB_LEVEL, precision) - 1), 0.0, 1.0)


def downgraded(loans: Loans, matrix: TransitionMatrix) -> Loans:
    """Every loan one grade lower, short of default. Its PD rises by the same multiple as the matrix's."""
    grade = np.minimum(loans.grade + 1, len(matrix.grades) - 1)
    before, after = matrix.pd[loans.grade], matrix.pd[grade]
    pd = np.divide(loans.pd * after, before, out=after.copy(), where=before * loans.pd > 0)
    return replace(loans, grade=grade, pd=np.maximum(loans.pd, np.minimum(pd, matrix.pd.max())))


def names_of(loans: Loans, matrix: TransitionMatrix, model: LossModel) -> Names:
    """The book's loss model. A borrower's loans move together and share one draw of LGD."""
    borrowers = by_borrower(loans, model)
    if model.model == "mtm":
        return _market_names(loans, borrowers, matrix, model)
    shares = borrowers.exposure / borrowers.exposure.sum()
    return ActuarialNames(
        losses=np.column_stack([np.zeros(len(shares)), shares * borrowers.lgd]),
        claims=shares,
        lgd=borrowers.lgd,
        dispersion=model.lgd_dispersion,
        pd=borrowers.pd,
        omega=borrowers.omega,
        precision=model.factor_precision,
    )


def _market_names(loans: Loans, borrowers: Loans, matrix: TransitionMatrix, model: LossModel) -> MarketNames:
    """Exposures are market values, and the loss is the discounted shortfall from the expected value."""
    owner = loans.borrower
    bonds = Bonds(
        borrowers.grade[owner], loans.coupon, loans.maturity, loans.lgd, borrowers.correlation[owner]
    )
    values = value_bonds(bonds, matrix.probabilities, model)
    if not (np.isfinite(values.today) & (values.today > 1e-9)).all():
        raise InputError(
            "Some loans have no positive value today, so they cannot be marked to market. "
            "Check their maturity and LGD, the curve (betas in percent) and the Sharpe ratio."
        )
    held = loans.exposure / loans.exposure.sum() / np.where(loans.pd == 1, values.claim, values.today)
    horizon = np.column_stack([loans.total(held * column) for column in values.horizon.T])
    in_default = borrowers.pd == 1
    transitions = np.where(in_default[:, None], matrix.square[-1], matrix.probabilities[borrowers.grade])
    return MarketNames(
        losses=(transitions * horizon).sum(1, keepdims=True) - horizon,
        claims=loans.total(held * values.claim),
        lgd=loans.average(loans.lgd, held * values.claim),
        dispersion=model.lgd_dispersion,
        transitions=transitions,
        correlation=borrowers.correlation,
    )
