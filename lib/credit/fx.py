"""Exchange rates into the reporting currency."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ...schemas.settings.base import Source
from ...schemas.tables.portfolio import FxSchema
from ..errors import InputError
from ..io.held import read_once
from ..io.table import Table, read_table
from ..notes import Note, Notes

# No unit of the first has ever been worth one of the second, so such a table is upside down.
_SMALL_UNITS = ("JPY", "KRW", "HUF", "IDR", "INR", "CNY", "CZK", "SEK", "NOK", "DKK", "HKD", "PLN", "ZAR")
_LARGE_UNITS = ("EUR", "USD", "GBP", "CHF")


@dataclass(frozen=True)
class FxRates:
    rates: dict[str, float]  # the worth of one unit of each currency
    path: Path = Path("fx")
    warnings: Notes = ()

    def into(self, currency: str | None) -> tuple[str | None, dict[str, float], Notes]:
        """The reporting currency, which is by default the one with a rate of 1, and the rates into it."""
        if currency is None:
            at_par = [name for name, rate in self.rates.items() if rate == 1]
            currency = at_par[0] if len(at_par) == 1 else None
        if currency is None:
            return None, self.rates, self.warnings
        base = self.rates.get(currency, 1.0)
        rates = {name: rate / base for name, rate in self.rates.items()} | {currency: 1.0}
        notes = []
        if base != 1:
            text = f"{currency} has a rate of {base:g}, so every rate is divided by that to report in it."
            notes.append(Note("cross-rates", text))
        elif currency not in self.rates and (at_par := [n for n, rate in self.rates.items() if rate == 1]):
            raise InputError(
                f"{self.path} has no rate for {currency}, and its rates seem to be in {at_par[0]}. "
                f"Add a row for {currency}, or give --currency {at_par[0]}."
            )
        pairs = [(a, b) for a in _SMALL_UNITS for b in _LARGE_UNITS if a in rates and b in rates]
        for small, large in [(a, b) for a, b in pairs if rates[a] > rates[b]][:1]:
            text = (
                f"One {small} counts as {rates[small] / rates[large]:.4g} {large}, so the rates look "
                "inverted. A rate is the worth of one unit in the reporting currency."
            )
            notes.append(Note("inverted-rates", text))
        return currency, rates, (*self.warnings, *(note.about(self.path.name) for note in notes))


@read_once
def read_fx(source: Source) -> FxRates:
    return fx_from(read_table(source, FxSchema))


def fx_from(table: Table) -> FxRates:
    codes = currency_codes(table.frame["currency"])
    repeated = ~codes.is_first_distinct()
    table.refuse(
        "currency",
        repeated,
        "an earlier row has a rate for this currency. Keep one row for each.",
    )
    rates = dict(zip(codes, table.frame["rate"], strict=True))
    return FxRates(rates, table.cells.source.path, tuple(table.warnings))


def currency_codes(names: pl.Series) -> pl.Series:
    return names.str.to_uppercase().replace({"€": "EUR", "EURO": "EUR", "£": "GBP", "US$": "USD"})
