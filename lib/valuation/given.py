"""PD term structures that are given and not fitted: from a one-year transition matrix, or as a table.

What is given is the long-run outlook. A scenario's stress s is the one factor of the Basel formula in its
year: the chance p of default, or of ending in a grade or worse, becomes

    Phi((Phi^-1(p) + sqrt(R) s) / sqrt(1 - R)).
"""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import ndtr

from ...schemas.settings.base import Source
from ...schemas.settings.valuation import CollateralSettings, MacroScenario
from ..credit.irb import basel_correlation, stressed_pd
from ..credit.matrices import TransitionMatrix
from ..credit.resolution import PdScale
from ..errors import InputError
from ..io.cells import Cells, name_key, read_cells
from ..io.faults import listing
from ..io.numbers import parse_fractions
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from .collateral import log_price_mean, log_price_variance
from .ecl import TermStructures, imposed_prices, marginal_pds_of

_YEAR = re.compile(r"(?:y|years?)?_?(\d{1,3})(?:_0)?_?(?:y|years?)?")
HEADER_HINTS = ("rating", "grade", "segment", "from")


@dataclass(frozen=True)
class GivenPds:
    grades: tuple[str, ...]
    matrices: Floats  # (years, grades, grades + 1); the last serves all later years
    name: str  # "matrix" or "term structure"
    warnings: Notes = ()

    @classmethod
    def of(cls, matrix: TransitionMatrix) -> "GivenPds":
        return cls(matrix.grades, matrix.probabilities[None], "matrix", matrix.warnings)

    @property
    def scale(self) -> PdScale:
        return PdScale(self.grades, self.matrices[0, :, -1], f"the {self.name}", f"the {self.name}'s PDs")

    def notes(self, years: int) -> Notes:
        text = (
            f"The term structure ends after {len(self.matrices)} year(s), and loans run for up to {years}. "
            "Its last year's PD given survival serves the later ones."
        )
        short = self.name != "matrix" and years > len(self.matrices)
        return (*self.warnings, *[Note("curve-extended", text)] * short)


@dataclass(frozen=True)
class GivenEclModel:
    """As `EclModel`, by years."""

    pds: GivenPds
    collateral: CollateralSettings
    periods: int
    periods_per_year: int = 1

    @property
    def grades(self) -> tuple[str, ...]:
        return self.pds.grades

    def long_run(self) -> Floats:
        return marginal_pds_of(self._yearly())

    def term_structures(self, scenario: MacroScenario) -> TermStructures:
        matrices, collateral = self._yearly(), self.collateral
        for year, stress in enumerate(scenario.stress[: self.periods]):
            matrices[year] = self._stressed(matrices[year], stress)
        imposed = imposed_prices(scenario, 1, self.periods)
        mean = log_price_mean(collateral, self.periods, collateral.last_return) + imposed
        variance = np.broadcast_to(
            log_price_variance(collateral, self.periods), (len(self.grades), self.periods)
        )
        return TermStructures(marginal_pds_of(matrices), mean + np.zeros_like(variance), variance, imposed)

    def _yearly(self) -> Floats:
        return self.pds.matrices[np.minimum(np.arange(self.periods), len(self.pds.matrices) - 1)]

    def _stressed(self, matrix: Floats, stress: float) -> Floats:
        tails = np.minimum(matrix[:, ::-1].cumsum(axis=1)[:, ::-1], 1.0)
        tails[tails >= tails[:, :1]] = 1.0  # a sum that rounding left just below 1 would open a move
        tails = stressed_pd(tails, ndtr(stress), basel_correlation(self.pds.scale.pd)[:, None])
        return -np.diff(tails, axis=1, append=0.0)


def read_pd_curves(source: Source) -> GivenPds:
    """A row per grade, best first, and a column of cumulative PDs for each year from 1."""
    return pd_curves_from(read_cells(source, HEADER_HINTS))


def pd_curves_from(cells: Cells) -> GivenPds:
    label = cells.find(*HEADER_HINTS) or cells.frame.columns[0]
    others = [header for header in cells.frame.columns if header not in (label, *cells.where_headers)]
    years = [int(found[1]) if (found := _YEAR.fullmatch(name_key(h))) else 0 for h in others]
    if not others or years != list(range(1, len(others) + 1)):
        raise InputError(
            f"{cells.source.path} has the columns {listing(cells.frame.columns)}. A PD term structure has "
            "the rating, and then cumulative PDs under 1, 2, 3 and so on, for every year."
        )
    cells.use({"rating": label} | {f"year {year}": header for year, header in enumerate(others, 1)})
    names = cells.frame[label]
    cells.refuse(label, names.is_null(), "the row has no rating. Fill it in.")
    cells.refuse(label, ~names.str.to_lowercase().is_first_distinct(), "an earlier row has this rating.")
    cumulative = np.zeros((len(others) + 1, len(names)))
    for year, header in enumerate(others, 1):
        pd = parse_fractions(cells, header, "all")
        cells.refuse(header, pd.is_null(), "the PD is missing. Fill it in.")
        cells.refuse(
            header, (pd < 0) | (pd > 1), "a PD lies from 0 to 1. For percentages, give --percent all."
        )
        cumulative[year] = pd.to_numpy()
        falls = pl.Series(cumulative[year] < cumulative[year - 1])
        cells.refuse(header, falls, "below the year before. Give cumulative PDs, not those of single years.")
    yearly = (np.diff(cumulative, axis=0) / np.maximum(1 - cumulative[:-1], 1e-300))[..., None]
    matrices = np.concatenate([(1 - yearly) * np.eye(len(names)), yearly], axis=-1)
    return GivenPds(tuple(names), matrices, "term structure", cells.notes())
