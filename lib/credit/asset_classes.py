"""Basel's asset classes, kinds of collateral and of commitment, in the spellings that banks use."""

import re
from collections.abc import Mapping
from typing import get_args

import numpy as np

from ...schemas.settings.capital import AssetClass
from ..io.faults import listing
from ..notes import Note
from ..numerics.arrays import Bools, Ints
from .book import Book

ASSET_CLASSES: tuple[AssetClass, ...] = get_args(AssetClass)
RETAIL: tuple[AssetClass, ...] = ("mortgage", "qrre", "qrre-transactor", "other-retail")

# Case, punctuation, plurals and the order of the words do not matter.
_CLASS_SPELLINGS = {
    "corporate": "corp, large corporate, other corporate, general corporate, corporate non sme, "
    "specialised lending, specialized lending, project finance, object finance, commodities finance, ipre",
    "sme": "corporate sme, corp sme, small medium enterprise, small medium sized enterprise",
    "bank": "institution, credit institution, financial institution, fi, securities firm",
    "large-financial": "large financial institution, large bank, lfi, unregulated financial, "
    "unregulated financial institution, large unregulated financial, large financial sector entity",
    "sovereign": "sov, government, central government, central bank, central government bank",
    "hvcre": "high volatility commercial real estate, high volatility cre",
    "mortgage": "retail mortgage, residential mortgage, retail residential mortgage, residential, rre, home, "
    "residential real estate, retail secured real estate, retail secured immovable property",
    "qrre": "qualifying revolving, qualifying revolving retail, retail revolving, retail qrre, qrr, card, "
    "credit card, retail credit card, retail card, qrre revolver",
    "qrre-transactor": "transactor, credit card transactor",
    "other-retail": "retail, consumer, personal, auto, retail sme, other retail sme, other retail non sme",
}
_FILLERS = {"and", "or", "by", "to", "of", "exposure", "loan", "irb"}


def is_one_of(classes: Ints, *names: AssetClass) -> Bools:
    return np.asarray(np.isin(np.arange(len(ASSET_CLASSES)), [*map(ASSET_CLASSES.index, names)])[classes])


def asset_classes(book: Book) -> tuple[Ints, list[Note]]:
    """Each loan's position in `ASSET_CLASSES`."""
    spellings: dict[str, str] = {name: _CLASS_SPELLINGS[name] for name in ASSET_CLASSES}
    classes, notes = kinds_in(book, "asset_class", spellings, f"the {book.asset_class} formula")
    if book.has("asset_class"):
        blank = book.frame["asset_class"].is_null().to_numpy()
        notes += book.note("unknown-label", blank, f"with no asset_class get the {book.asset_class} formula")
    return np.where(classes < 0, ASSET_CLASSES.index(book.asset_class), classes), notes


def kinds_in(
    book: Book, column: str, spellings: Mapping[str, str], otherwise: str
) -> tuple[Ints, list[Note]]:
    """Each loan's position in `spellings`, or -1. A warning says that an unknown one gets `otherwise`."""
    if not book.has(column):
        return np.full(len(book), -1), []
    known = {
        _words(spelling): position
        for position, (name, others) in enumerate(spellings.items())
        for spelling in (name, *others.split(", "))
    }
    given = book.frame[column]
    found = {name: known.get(_words(name), -1) for name in given.drop_nulls().unique(maintain_order=True)}
    kinds = given.replace_strict(found, default=-1).to_numpy().astype(np.int64)
    if not (unknown := [name for name, position in found.items() if position < 0]):
        return kinds, []
    text = (
        f"The {column} {listing(unknown)} is not known, so {given.is_in(unknown).sum():,} loan(s) get "
        f"{otherwise}. Write one of {', '.join(spellings)}."
    )
    return kinds, [Note("unknown-label", text).about(book.path.name)]


def _words(name: str) -> frozenset[str]:
    words = (word.removesuffix("s") for word in re.findall(r"[^\W_]+", name.casefold()))
    return frozenset(words) - _FILLERS
