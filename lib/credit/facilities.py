"""A book restated for analysis: exposures in one currency, and maturities in years from the as-of date.

exposure = (drawn + ccf * undrawn) * rate, or ead * rate where the row has its own.
"""

from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from ...schemas.settings.book import BookSettings
from ..errors import InputError
from ..formats import amount
from ..io.faults import listing
from ..notes import Note
from ..numerics.arrays import Bools, Floats
from .asset_classes import kinds_in
from .book import Book, Ledger
from .facility_columns import DUE, EAD_SOURCE, MONEY_COLUMNS, USUAL_CCF
from .fx import FxRates, currency_codes

# The currencies that share a sign. It means the first, unless the book's only currency is one of them.
_SIGNS = {
    "$": ["USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "CLP", "COP", "ARS", "BRL"],
    "¥": ["JPY", "CNY", "RMB"],
}
# The standard conversion factors (CRE20), with other names for each kind.
_COMMITMENTS = {
    "credit-substitute": (1.0, "direct credit substitute, financial guarantee, standby letter of credit"),
    "transaction-related": (0.5, "transaction related contingent, performance bond, bid bond"),
    "commitment": (USUAL_CCF, "committed, other commitment"),
    "trade-letter-of-credit": (0.2, "trade, trade lc, short trade letter of credit"),
    "cancellable": (0.1, "unconditionally cancellable, unconditionally cancellable commitment, ucc"),
}


def restated(book: Book, rules: BookSettings, as_of: date | None = None, fx: FxRates | None = None) -> Book:
    """A book that has been restated stays as it is."""
    if book.ledger is not None:
        return book
    notes: list[Note] = []
    stated = _stated(book, rules)
    codes = _currencies(book, stated.get("ead"), notes)
    currency, rate, rates = _rates(book, codes, rules, fx, notes)
    for name, code in stated.items():
        if "ead" not in stated and rates:  # into each row's currency, like the amounts beside it
            if code not in rates:
                raise InputError(
                    f"{book.path} has its {name} in {code}, which has no exchange rate. Add one."
                )
            book = book.with_numbers(name, book.numbers(name) * rates[code] / rate)
    book = _with_maturities(_with_exposures(book, rules, notes), as_of, notes)
    if rules.pd is not None:
        book = book.with_numbers("pd", np.where(book.numbers("pd", 0.0) == 1, 1.0, rules.pd))
    ledger = Ledger(currency, _lines(book, codes, rate))
    if (rate != 1).any():
        for name in filter(book.has, MONEY_COLUMNS):
            book = book.with_numbers(name, book.numbers(name) * rate)
        book = replace(book, money=replace(book.money, currency=currency))
    return replace(book, ledger=ledger, stated={}, warnings=(*book.warnings, *notes))


def standard_ccf(book: Book) -> tuple[Floats, Bools, list[Note]]:
    """Each facility's, and whether its `commitment_type` says so."""
    spellings = {name: others for name, (_, others) in _COMMITMENTS.items()}
    kinds, notes = kinds_in(book, "commitment_type", spellings, f"a standard ccf of {USUAL_CCF:.0%}")
    return np.array([*(ccf for ccf, _ in _COMMITMENTS.values()), USUAL_CCF])[kinds], kinds >= 0, notes


def _is_drawn(book: Book) -> Bools:
    if not book.has(EAD_SOURCE):
        return np.zeros(len(book), dtype=bool)
    return (book.frame[EAD_SOURCE] == "drawn").to_numpy()


def _with_exposures(book: Book, rules: BookSettings, notes: list[Note]) -> Book:
    if not (derived := _is_drawn(book)).any():
        if rules.ccf is not None:
            notes.append(Note("idle-setting", "--ccf has no effect, since the book has every ead."))
        return book
    drawn, undrawn = (np.nan_to_num(book.numbers(name)) for name in ("drawn", "undrawn"))
    own, (standard, is_typed, unknown) = book.numbers("ccf", np.nan), standard_ccf(book)
    ccf = np.where(np.isnan(own), np.where(is_typed | (rules.ccf is None), standard, rules.ccf or 0.0), own)
    assumed = derived & np.isnan(own) & ~is_typed & (undrawn > 0) & (rules.ccf is None)
    what = f"have {amount(undrawn[assumed].sum())} undrawn and no ccf, so Basel's {USUAL_CCF:.0%} applies"
    notes += [*unknown, *book.note("ccf-assumed", assumed, what, "Add a ccf column, or give one with --ccf.")]
    book = book.with_numbers("ccf", np.where(derived, ccf, own))
    return book.with_numbers("ead", np.where(derived, drawn + ccf * undrawn, book.numbers("ead")))


def _with_maturities(book: Book, as_of: date | None, notes: list[Note]) -> Book:
    if book.has("maturity") or not book.has("maturity_date"):
        return book
    if as_of is None:
        text = "Its maturities are dates, and need the day to count from. Give it with --as-of DATE."
        if not book.needs_as_of:
            notes.append(
                Note("maturity-dates", f"{text} Until then they are not used.").about(book.path.name)
            )
            return book
        raise InputError(f"{book.path}: {text}")
    years = _years_until(book.frame["maturity_date"], as_of)
    due = (years <= 0) & (book.numbers("ead") > 0)
    notes += book.note(
        "due-now", due, f"with exposure left have matured by {as_of}, and count as due in a day"
    )
    book.refuse("maturity_date", years > 100, "more than 100 years away. Correct it, or leave it blank.")
    return book.with_numbers("maturity", np.where(years <= 0, DUE, years))


def _years_until(dates: pl.Series, start: date) -> Floats:
    """By calendar months, so that an anniversary is a whole year away. NaN for a blank."""

    def months(days: pl.Series) -> Floats:
        part = days.dt.day().to_numpy() / days.dt.month_end().dt.day().to_numpy()
        return np.asarray(12.0 * days.dt.year().to_numpy() + days.dt.month().to_numpy() + part)

    return (months(dates) - months(pl.Series([start]))) / 12


def _stated(book: Book, rules: BookSettings) -> dict[str, str]:
    """The columns of amounts that state their currency."""
    own = {*filter(None, [rules.currency])}
    if book.has("currency"):
        own = {*currency_codes(book.frame["currency"]).drop_nulls()}
    shared = {sign for sign, codes in _SIGNS.items() if len(own) <= 1 and own <= {*codes}}
    return {name: _SIGNS.get(code, [code])[0] for name, code in book.stated.items() if code not in shared}


def _currencies(book: Book, stated: str | None, notes: list[Note]) -> pl.Series | None:
    """Of each row's amounts. Beside `EAD (EUR)`, a currency column only says in what a loan was made."""
    codes = currency_codes(book.frame["currency"]) if book.has("currency") else None
    if stated is None:
        return codes
    if codes is not None and (codes != stated).any():
        text = (
            f"The exposures are marked as {stated}, so all amounts count as {stated}, and the currency "
            "column is only a label. If each row is in its own currency, remove the mark."
        )
        notes.append(Note("currency-stated", text).about(book.path.name))
    return pl.repeat(stated, len(book), eager=True)


def _rates(
    book: Book, codes: pl.Series | None, rules: BookSettings, fx: FxRates | None, notes: list[Note]
) -> tuple[str | None, Floats, dict[str, float]]:
    """The reporting currency if it is known, each row's rate into it, and the rates in use."""
    wanted, ones = rules.currency, np.ones(len(book))
    if codes is None:
        if fx is not None:
            text = "The exchange rates are not used, since the book has no currency column."
            notes.append(Note("idle-setting", f"{text} --columns currency=NAME names it."))
        return wanted, ones, {}
    found = codes.drop_nulls().unique(maintain_order=True).to_list()
    if fx is None:
        if len({*found, *filter(None, [wanted])}) <= 1:
            return wanted or next(iter(found), None), ones, {}
        remedy = "Give a table of currency and rate with --fx FILE"
        if wanted or _is_drawn(book).any():
            into = f"converted into {wanted}" if wanted else "added up"
            raise InputError(
                f"{book.path} has amounts in {listing(found)}, which cannot be {into} "
                f"without rates. {remedy}."
            )
        text = (
            f"Exposures in {listing(found)} are added up as they stand. "
            f"{remedy}, unless ead is converted already."
        )
        notes.append(Note("several-currencies", text).about(book.path.name))
        return None, ones, {}
    currency, rates, about_rates = fx.into(wanted)
    notes += about_rates
    rate = codes.replace_strict(rates, default=None, return_dtype=pl.Float64).to_numpy()
    lacking = np.isnan(rate) & (sum(np.nan_to_num(book.numbers(name, 0.0)) for name in MONEY_COLUMNS) > 0)
    if lacking.any() and not (book.has("currency") and codes.equals(currency_codes(book.frame["currency"]))):
        raise InputError(f"{book.path} is in {found[0]}, and {fx.path.name} has no rate for it. Add one.")
    book.refuse("currency", lacking & codes.is_null().to_numpy(), "the currency is missing. Fill it in.")
    book.refuse(
        "currency",
        lacking,
        f"{fx.path.name} has no rate for it. Add one, or name it with --currency if you report in it.",
    )
    return currency, np.nan_to_num(rate, nan=1.0), rates


def _lines(book: Book, codes: pl.Series | None, rate: Floats) -> tuple[dict[str, Any], ...]:
    """From the file's totals to the exposure, a line for each currency."""
    derived, ead = _is_drawn(book), book.numbers("ead")
    drawn, undrawn = (np.nan_to_num(book.numbers(name, 0.0)) * derived for name in ("drawn", "undrawn"))
    parts = {
        "ead": ead * ~derived,
        "drawn": drawn,
        "undrawn": undrawn,
        "converted_undrawn": (ead - drawn) * derived,
    }
    groups = [("", np.ones(len(book), dtype=bool))]
    if codes is not None:
        codes = codes.fill_null("")
        groups = [(code, (codes == code).to_numpy()) for code in codes.unique().sort()]
    return tuple(
        {"currency": code or None, "facilities": int(rows.sum())}
        | {name: float(values[rows].sum()) for name, values in parts.items()}
        | {"rate": float(rate[rows][0]), "exposure": float((ead * rate)[rows].sum())}
        for code, rows in groups
    )
