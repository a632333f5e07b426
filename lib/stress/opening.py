"""From the RWA and the ECL that other sections report for a book to the stress test's opening balances.

Each step changes one thing for every loan, and keeps the changes before it, so the steps sum to the gap.
"""

import numpy as np
import polars as pl

from ..credit.basel import Irb
from ..credit.irb import RWA_PER_CAPITAL
from ..credit.resolution import ResolvedBook
from ..numerics.arrays import Floats


def rwa_steps(opening: pl.DataFrame, facilities: pl.DataFrame, book: ResolvedBook) -> dict[str, float]:
    """`facilities` and `book` are capital's."""

    def rwa(lgds: pl.DataFrame) -> Floats:
        irb = Irb.of(book, opening["irb_pd"].to_numpy(), lgds["irb_lgd"].to_numpy())
        return RWA_PER_CAPITAL * irb.capital()

    ends = facilities["rwa"].to_numpy(), opening["rwa"].to_numpy()
    return _steps(start=ends[0], pd=rwa(facilities), lgd=rwa(opening), terms=ends[1])


def ecl_steps(opening: pl.DataFrame, loans: pl.DataFrame) -> dict[str, float]:
    """`loans` is valuation's table. ECL is taken as a PD times a loss per unit of it."""
    stage = loans["stage"].to_numpy()

    def in_stage(table: pl.DataFrame, figure: str) -> Floats:
        return np.where(stage == 1, table[f"{figure}_12m"], table[f"{figure}_lifetime"])

    theirs, ours = in_stage(loans, "pd"), in_stage(opening, "pd")
    start, unstaged = loans["ecl"].to_numpy(), in_stage(opening, "ecl")
    # A loan that had no PD had no LGD to speak of either.
    with_pds = np.where(theirs > 0, start * ours / np.maximum(theirs, 1e-300), unstaged)
    return _steps(start=start, pd=with_pds, lgd=unstaged, staging=opening["ecl"].to_numpy())


def _steps(**by_loan: Floats) -> dict[str, float]:
    """The first total, what each of the others adds, and the last as `end`."""
    totals = [float(values.sum()) for values in by_loan.values()]
    return dict(zip(by_loan, np.diff(totals, prepend=0.0).tolist(), strict=True)) | {"end": totals[-1]}
