"""Which obligors of a book belong to one group, and which guarantee the loans of others."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..notes import Note
from ..numerics.arrays import Bools, Floats, Ints
from .obligors import Obligors


@dataclass(frozen=True)
class Guarantees:
    """A cover is all that one guarantor guarantees of one borrower's loans."""

    borrower: Ints  # per cover, as obligors are numbered
    guarantor: Ints
    cover: Ints  # per loan; -1 where it has none
    amount: Floats  # per loan: the part of its exposure that is lost only if both default

    def __len__(self) -> int:
        return len(self.borrower)

    def total(self, per_loan: Floats) -> Floats:
        return np.asarray(np.bincount(self.cover + 1, per_loan, len(self) + 1)[1:], dtype=np.float64)


def groups_of(obligors: Obligors) -> tuple[Ints | None, list[Note]]:
    """Each obligor's group, or -1 if it has no performing fellow. None where groups play no part."""
    book = obligors.book
    if book.rules.group_correlation is None or "groups" in book.policy.ignores:
        return None, []
    if not book.has("group"):
        text = "--group-correlation has no effect, since the book has no group column."
        return None, [Note("idle-setting", text)]
    named = book.frame.select(pl.col("group").drop_nulls().first().over("obligor")).to_series()
    book.refuse(
        "group",
        (book.frame["group"] != named).fill_null(False).to_numpy(),
        "an earlier loan of this obligor is in another group. Give its loans one group.",
    )
    group = named.rank("dense").cast(pl.Int64).fill_null(0).to_numpy()
    pooled = (group > 0) & (book.accounts > 1)
    notes = book.note("groups-ignored", pooled, "are pools, whose accounts stay independent of their group")
    group = (group * ~pooled * ~book.in_default)[obligors.first]
    group = np.where(np.bincount(group)[group] > 1, group - 1, -1)
    return group if book.rules.group_correlation and (group >= 0).any() else None, notes


def guarantees_of(obligors: Obligors) -> tuple[Guarantees | None, list[Note]]:
    """A guarantee that cannot count brings a warning, and leaves its loan unguaranteed."""
    book, ead = obligors.book, obligors.book.numbers("ead")
    if not book.has("guarantor") or "guarantees" in book.policy.ignores:
        return None, []
    named, given = book.frame["guarantor"], book.numbers("guaranteed", np.nan)
    able = ~book.in_default & (book.accounts == 1)
    owners = dict(zip(book.frame["obligor"].filter(able), obligors.owner[able].tolist(), strict=True))
    guarantor = named.replace_strict(owners, default=-1, return_dtype=pl.Int64).to_numpy()
    is_own = (named == book.frame["obligor"]).fill_null(False).to_numpy()
    is_named, is_listed = named.is_not_null().to_numpy(), named.is_in(book.frame["obligor"].implode())
    faults: dict[str, Bools] = {
        "name a guarantor but no guaranteed amount": is_named & ~is_own & np.isnan(given),
        "have a guaranteed amount but no guarantor": ~is_named & (given > 0),
        "are guaranteed by their own borrower": is_own & (given > 0),
        "have a guarantor that is no obligor of the book (add it as a row with no exposure)": (
            ~is_listed.fill_null(True).to_numpy() & (given > 0)
        ),
        "have a guarantor that is in default or is a pool": (
            is_listed.fill_null(False).to_numpy() & ~is_own & (guarantor < 0) & (given > 0)
        ),
    }
    notes = [
        note
        for what, loans in faults.items()
        for note in book.note("guarantee-unused", loans & (ead > 0), f"{what}, and count as unguaranteed")
    ]
    covered = (guarantor >= 0) & ~is_own & (given > 0) & (ead > 0)
    if not covered.any():
        return None, notes
    if given[covered].max() <= 1 and np.median(ead[covered]) > 100:
        text = "No guaranteed amount is above 1. That column holds amounts, and not shares of the exposure."
        notes.append(Note("guarantee-unused", text).about(book.path.name))
    pairs, position = np.unique(
        np.column_stack([obligors.owner, guarantor])[covered], axis=0, return_inverse=True
    )
    cover = np.full(len(book), -1)
    cover[covered] = position
    return Guarantees(pairs[:, 0], pairs[:, 1], cover, np.where(covered, np.fmin(given, ead), 0.0)), notes
