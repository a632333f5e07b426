"""Basel's own values of LGD: those of the foundation approach, and the floors under a bank's estimates.

Both weigh a secured and an unsecured value by the share of the exposure that collateral covers after its
haircut (CRE32.10, 32.17).
"""

import numpy as np

from ..notes import Note
from ..numerics.arrays import Floats, Ints
from .asset_classes import RETAIL, is_one_of, kinds_in
from .book import Book

# The haircut, the foundation LGD and the floor of each kind of collateral, and its other names.
_COLLATERAL = {
    "financial": (0.0, 0.0, 0.0, "cash, deposit, securities, gold, financial collateral"),
    "receivables": (0.4, 0.20, 0.10, "trade receivables, accounts receivable"),
    "real-estate": (0.4, 0.20, 0.10, "property, cre, rre, commercial real estate, residential real estate"),
    "other-physical": (0.4, 0.25, 0.15, "physical, equipment, machinery, vehicle, inventory, ship, aircraft"),
    "none": (1.0, 0.0, 0.0, "unsecured, no"),
}
_SENIORITY = {
    "senior": "senior unsecured, senior secured, unsubordinated, secured, unsecured, first lien, snr, sr",
    "subordinated": "sub, junior, mezzanine, subordinate, junior subordinated, senior subordinated",
}


def foundation_lgd(book: Book, classes: Ints) -> tuple[Floats, list[Note]]:
    """NaN for retail, which has none."""
    rank, notes = kinds_in(book, "seniority", _SENIORITY, "the LGD of a senior claim")
    senior = np.where(is_one_of(classes, "sovereign", "bank", "large-financial"), 0.45, 0.40)
    share, (secured, _), unusable = _cover(book, book.numbers("ead"))
    lgd = share * secured + (1 - share) * np.where(rank == 1, 0.75, senior)
    return np.where(is_one_of(classes, *RETAIL), np.nan, lgd), notes + unusable


def lgd_floor(book: Book, classes: Ints, ead: Floats) -> tuple[Floats, list[Note]]:
    share, (_, secured), notes = _cover(book, ead)
    floor = share * secured + (1 - share) * np.where(is_one_of(classes, "other-retail"), 0.30, 0.25)
    kinds = [
        is_one_of(classes, "sovereign"),
        is_one_of(classes, "mortgage"),
        is_one_of(classes, "qrre", "qrre-transactor"),
    ]
    return np.select(kinds, [0.0, 0.05, 0.50], floor), notes


def _cover(book: Book, ead: Floats) -> tuple[Floats, Floats, list[Note]]:
    """The secured share of each exposure, and (2, loans): the foundation LGD and the floor of that share."""
    spellings = {name: row[3] for name, row in _COLLATERAL.items()}
    kinds, notes = kinds_in(book, "collateral_type", spellings, "no credit for collateral")
    haircut, *values = np.array([row[:3] for row in _COLLATERAL.values()])[kinds].T
    worth = book.numbers("collateral", np.nan)
    untyped = book.frame["collateral_type"].is_null().to_numpy() if book.has("collateral_type") else True
    notes += book.note(
        "unusable-collateral",
        (worth > 0) & untyped,
        "with collateral but no collateral_type count as unsecured",
    )
    notes += book.note(
        "unusable-collateral",
        np.isnan(worth) & (haircut < 1),
        "with a collateral_type but no collateral amount count as unsecured",
    )
    share = np.minimum(np.nan_to_num(worth) * (1 - haircut), ead) / np.maximum(ead, 1e-300)
    return share, np.array(values), notes
