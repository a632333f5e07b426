"""A book's `w_<sector>` weights, as the copulas and CreditRisk+ read them."""

from ...credit.correlation import SectorCorrelation
from ...credit.obligors import Obligors
from ...errors import InputError
from ...io.cells import name_key
from ...io.faults import listing

ONE_FACTOR = "economy"  # the factor's name where there are no sectors


def weight_columns(obligors: Obligors) -> list[str]:
    return [name for name in obligors.book.frame.columns if name.startswith("w_") and name != "w_specific"]


def unused_sectors(obligors: Obligors) -> list[str]:
    """What to say of a book with sectors that runs on one factor."""
    book = obligors.book
    if weight_columns(obligors) or (book.has("sector") and book.frame["sector"].n_unique() > 1):
        return ["Without a correlation file, the book's sectors move as one and do not diversify it."]
    return []


def weighted_sectors(columns: list[str], correlation: SectorCorrelation) -> list[int]:
    """The matrix's row for each `w_<sector>` column."""
    keys = [f"w_{name_key(sector)}" for sector in correlation.sectors]
    unknown = [column for column in columns if column not in keys]
    if unknown:
        raise InputError(
            f"The book has the weights {listing(unknown)}, but {correlation.name} has no such sector. "
            f"Its sectors are {listing(correlation.sectors, 25)}."
        )
    return [keys.index(column) for column in columns]
