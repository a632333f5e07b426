"""The Gaussian and Student t copulas (CreditMetrics, 1997; Frey and McNeil, 2003).

An obligor with loading a defaults if (a Y + sqrt(1 - a^2) e) / W falls below the quantile of its PD.
Y is its sector's factor, e its own noise, and W is 1 or the root of a chi-square over its degrees of freedom.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtri, stdtrit

from ...credit.correlation import SectorCorrelation, require_correlation
from ...credit.obligors import Obligors
from ...errors import InputError, require
from ...numerics.arrays import Floats, Ints
from ...numerics.gamma import log_unit_gamma
from ..hazards import CERTAIN, Hazards
from ..kernels import Drivers
from .sectors import ONE_FACTOR, unused_sectors, weight_columns, weighted_sectors


@dataclass(frozen=True)
class CopulaFactors:
    sectors: tuple[str, ...]
    root: Floats  # (sectors, sectors)
    mixes: Floats  # (drivers, sectors): each driver's factor in terms of the draws
    degrees_of_freedom: float | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.sectors if self.degrees_of_freedom is None else (*self.sectors, "tail")

    @property
    def axes(self) -> Floats:
        axes = np.eye(len(self.names))
        axes[: len(self.root), : len(self.root)] = self.root
        return axes

    def drivers(self, normals: Floats) -> Drivers:
        values = -self.mixes @ normals[:, : len(self.root)].T
        if self.degrees_of_freedom is None:
            return Drivers(values, np.ones(len(normals)))
        log_variance = log_unit_gamma(self.degrees_of_freedom / 2, normals[:, len(self.root)])
        return Drivers(values, np.exp(log_variance / 2))

    def quantile(self, probability: Floats) -> Floats:
        """Of an obligor's asset value."""
        inner = np.clip(probability, 1e-300, 1 - 1e-16)
        value = ndtri(inner) if self.degrees_of_freedom is None else stdtrit(self.degrees_of_freedom, inner)
        return np.where(probability <= 0, -CERTAIN, np.where(probability >= 1, CERTAIN, value))


@dataclass(frozen=True)
class Copula:
    """Gaussian, or Student t if `degrees_of_freedom` is given. Without `correlation` there is one factor."""

    correlation: SectorCorrelation | None = None
    degrees_of_freedom: float | None = None

    def __post_init__(self) -> None:
        require_correlation(self.correlation)
        require(self.degrees_of_freedom, (Real, type(None)), "degrees_of_freedom", "a number")
        if self.degrees_of_freedom is not None and not 2 <= self.degrees_of_freedom <= 1000:
            raise InputError(
                f"The t copula takes 2 to 1,000 degrees of freedom, not {self.degrees_of_freedom:g}."
            )

    @property
    def name(self) -> str:
        return "gaussian" if self.degrees_of_freedom is None else "t"

    @property
    def title(self) -> str:
        return f"the {'Gaussian' if self.degrees_of_freedom is None else 'Student t'} copula"

    def hazards(self, obligors: Obligors, pd_scale: float = 1.0) -> Hazards:
        kind = "Gaussian copula"
        if self.degrees_of_freedom is not None:
            kind = f"Student t copula with {self.degrees_of_freedom:g} degrees of freedom"
        if self.correlation is None:
            sectors, root = (ONE_FACTOR,), np.ones((1, 1))
            mixes, driver = root, np.zeros(len(obligors), dtype=np.int64)
            factors = CopulaFactors(sectors, root, mixes, self.degrees_of_freedom)
            assumptions = [f"{kind}, in which all obligors share one factor.", *unused_sectors(obligors)]
        else:
            mixes, driver = _sector_mixes(obligors, self.correlation)
            factors = CopulaFactors(
                self.correlation.sectors, self.correlation.root(), mixes, self.degrees_of_freedom
            )
            assumptions = [f"{kind}, with {len(factors.sectors)} correlated sector factors."]
        pd = obligors.pd
        if obligors.book.has("loading"):
            loading = obligors.numbers("loading")
        else:
            loading = np.sqrt(obligors.basel_correlation())
            formula = obligors.book.formula
            assumptions.append(
                f"The book has no loading column, so each PD gets its Basel {formula} correlation."
            )
        pd, own = obligors.scaled(pd, pd_scale), np.sqrt(1 - loading**2)
        distinct, position = np.unique(pd, return_inverse=True)
        threshold = factors.quantile(distinct)[position] / own
        owner, steady = np.arange(len(obligors)), self.degrees_of_freedom is None
        return Hazards(
            factors, "probit", owner, driver, threshold, loading / own, pd, tuple(assumptions), steady
        )


def _sector_mixes(obligors: Obligors, correlation: SectorCorrelation) -> tuple[Floats, Ints]:
    """The distinct factors of the book, each with variance 1, and which of them each obligor has."""
    columns = weight_columns(obligors)
    if not columns:
        return correlation.root(), obligors.codes("sector", correlation.sectors, correlation.name)
    weights, driver = np.unique(
        np.column_stack([*map(obligors.numbers, columns)]), axis=0, return_inverse=True
    )
    mixes = weights @ correlation.root()[weighted_sectors(columns, correlation)]
    sizes = np.linalg.norm(mixes, axis=1)
    problem = "this obligor's sector weights come to no factor at all. Give it a weight above 0."
    obligors.book.refuse(columns[0], (sizes < 1e-9)[driver][obligors.owner], problem)
    return mixes / sizes[:, None], driver
