"""IRB capital for each facility of a book, with the floors of Basel III on request (CRE32)."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..notes import Notes
from ..numerics.arrays import Bools, Floats
from .asset_classes import ASSET_CLASSES, RETAIL, is_one_of
from .facilities import standard_ccf
from .foundation import lgd_floor
from .irb import IRB_LEVEL, RWA_PER_CAPITAL, USUAL_MATURITY, basel_correlation, irb_capital
from .resolution import ResolvedBook

_PD_FLOOR, _REVOLVER_PD_FLOOR = 0.0005, 0.001


@dataclass(frozen=True)
class Irb:
    """What goes into the formula, loan by loan, after any floors."""

    book: ResolvedBook
    pd: Floats
    lgd: Floats
    ead: Floats
    maturity: Floats
    floors: dict[str, Bools]  # where each of "pd", "lgd" and "ead" binds
    warnings: Notes = ()

    @classmethod
    def of(cls, book: ResolvedBook, pd: Floats, lgd: Floats, floored: bool | None = None) -> "Irb":
        """`pd` is over a year. By default the floors apply if the book's rules are Basel III."""
        ead, classes = book.numbers("ead"), book.classes
        maturity = np.where(book.on_foundation, USUAL_MATURITY, book.maturity)
        if not (book.rules.rules == "basel3" if floored is None else floored):
            return cls(book, pd, lgd, ead, maturity, {})
        has_floors = ~is_one_of(classes, "sovereign")
        drawn, undrawn = (np.nan_to_num(book.numbers(name, 0.0)) for name in ("drawn", "undrawn"))
        standard, _, about_ccf = standard_ccf(book)
        least_ead = (drawn + 0.5 * standard * undrawn) * has_floors
        least_lgd, about_lgd = lgd_floor(book, classes, np.maximum(ead, least_ead))
        least = {
            "pd": (pd, np.where(is_one_of(classes, "qrre"), _REVOLVER_PD_FLOOR, _PD_FLOOR) * has_floors),
            "lgd": (lgd, least_lgd * ~book.on_foundation),
            "ead": (ead, least_ead),
        }
        floors = {name: own < floor * (1 - 1e-12) for name, (own, floor) in least.items()}
        pd, lgd, ead = (np.where(floors[name], floor, own) for name, (own, floor) in least.items())
        return cls(book, pd, lgd, ead, maturity, floors, (*about_ccf, *about_lgd))

    @property
    def correlation(self) -> Floats:
        return basel_correlation(self.pd, self.book.classes, self.book.turnover)

    @property
    def el_rate(self) -> Floats:
        """In default it is the best estimate, `elbe`, or else the LGD."""
        best = self.book.numbers("elbe", np.nan)
        return np.where(
            self.book.in_default & ~self.book.on_foundation & ~np.isnan(best), best, self.pd * self.lgd
        )

    def k(self, level: float = IRB_LEVEL, maturity: float | None = None) -> Floats:
        years, book = self.maturity if maturity is None else maturity, self.book
        performing = irb_capital(self.pd, self.lgd, years, level, book.classes, book.turnover)
        return np.where(book.in_default, np.maximum(self.lgd - self.el_rate, 0.0), performing)

    def capital(self, level: float = IRB_LEVEL) -> Floats:
        return self.ead * self.k(level)

    def rwa_by_class(self) -> dict[str, float]:
        rwa, classes = RWA_PER_CAPITAL * self.capital(), self.book.classes
        return {ASSET_CLASSES[i]: float(rwa[classes == i].sum()) for i in np.unique(classes)}

    def table(self) -> pl.DataFrame:
        k, classes = self.k(), self.book.classes
        binding = [pl.when(pl.Series(binds)).then(pl.lit(name)) for name, binds in self.floors.items()]
        floor = pl.concat_str(binding, separator=", ", ignore_nulls=True) if binding else pl.lit("")
        columns = {
            "irb_class": pl.Series(ASSET_CLASSES)[classes],
            "irb_pd": self.pd,
            "irb_lgd": self.lgd,
            "irb_ead": self.ead,
            "irb_maturity": np.where(is_one_of(classes, *RETAIL), np.nan, np.clip(self.maturity, 1.0, 5.0)),
            "correlation": self.correlation,
            "k": k,
            "irb": k * self.ead,
            "rwa": RWA_PER_CAPITAL * k * self.ead,
            "irb_el": self.el_rate * self.ead,
            "foundation": self.book.on_foundation,
        }
        return pl.DataFrame(columns, nan_to_null=True).with_columns(floor=floor.replace("", None))
