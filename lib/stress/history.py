"""Any history as rates per period and segment: default counts, migrations, or rates with no cohort sizes."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from ...schemas.settings.base import Source
from ...schemas.settings.calibrate import CalibrateSettings
from ...schemas.settings.stress import StressSettings
from ...schemas.tables.scenarios import LongRatesSchema, WideRatesSchema
from ..credit.default_counts import MOST_SEGMENTS, history_from, series_headers
from ..credit.history import DefaultHistory
from ..errors import InputError
from ..formats import percent
from ..io.cells import Cells, name_key
from ..io.held import read_once
from ..io.numbers import parse_fractions
from ..io.periods import PER_YEAR, PeriodUnit, last_known, period_label
from ..io.table import Table, column_names, fits, read_table
from ..migration.history import MigrationHistory
from ..migration.reading import layout, migrations_from, open_ratings
from ..notes import Notes
from ..numerics.arrays import Floats, Ints

MOST_PERIODS = 1200
_NOMINAL_COHORT = 100  # times the greatest count, for counts that come without their cohorts
_FRACTIONAL, _THOUSANDS = r"%$|^-?\d*[.,]0*[1-9]\d*$|\d[eE]-\d", r"^[1-9]\d{0,2}[.,]\d{3}$"
_DOUBTFUL_RATE = 0.25  # a year, on average


@dataclass(frozen=True)
class RateHistory:
    periods: Ints  # consecutive
    unit: PeriodUnit
    segments: tuple[str, ...]
    kind: Literal["rates", "defaults", "counts", "migrations"]  # `counts` have no cohort sizes
    rates: Floats  # (periods, segments), each for one period; NaN where missing
    sizes: Floats | None = None  # the cohorts, where the rates come from counts
    moves: Floats | None = None  # (periods, grades, grades + 1)
    warnings: Notes = ()

    @classmethod
    def of(cls, given: DefaultHistory | MigrationHistory) -> "RateHistory":
        if isinstance(given, MigrationHistory):
            held = given.occupied()
            return replace(cls.of(held.defaults()), kind="migrations", moves=held.counts)
        nominal = _NOMINAL_COHORT * np.fmax(np.nanmax(given.defaults, axis=0), 1)
        sizes = given.observed * (nominal if given.obligors is None else np.nan_to_num(given.obligors))
        rates = given.defaults / np.where(sizes > 0, sizes, np.nan)
        kind: Literal["counts", "defaults"] = "counts" if given.obligors is None else "defaults"
        return cls(given.periods, given.unit, given.segments, kind, rates, sizes, None, given.warnings)

    @property
    def per_year(self) -> int:
        return PER_YEAR.get(self.unit, 1)

    @property
    def cohorts(self) -> Floats:
        """Each segment's latest size, or 1 without sizes."""
        if self.sizes is None:
            return np.ones(len(self.segments))
        last = len(self.sizes) - 1 - (self.sizes > 0)[::-1].argmax(axis=0)
        return np.asarray(self.sizes[last, np.arange(len(last))])

    @property
    def scale(self) -> Floats:
        """What turns a rate into the figure that is shown."""
        return self.cohorts if self.kind == "counts" else np.ones(len(self.segments))

    def label(self, period: int) -> str:
        return period_label(int(period), self.unit)

    def between(self, first: float, last: float) -> "RateHistory":
        keep = (self.periods >= first) & (self.periods <= last)
        sizes, moves = (None if values is None else values[keep] for values in (self.sizes, self.moves))
        return replace(self, periods=self.periods[keep], rates=self.rates[keep], sizes=sizes, moves=moves)

    def until(self, as_of: date | None) -> "RateHistory":
        return self if as_of is None else self.between(-np.inf, last_known(as_of, self.unit))


@read_once
def read_history(source: Source, settings: StressSettings, as_of: date | None = None) -> RateHistory:
    """The layout says which kind of history the file holds."""
    cells = open_ratings(source)
    if _holds_rates(cells, settings):
        history = rates_from(cells, settings.annualised)
        if settings.every not in (None, history.unit):
            raise InputError(f"{source.path} has rates per {history.unit}. Leave --every out.")
        return history.until(as_of)
    if settings.annualised or settings.rates:
        raise InputError(f"{source.path} holds counts and no rates. Leave out --annualised and --rates.")
    if layout(cells) in ("defaults", None):
        return RateHistory.of(history_from(cells, settings.every).until(as_of))
    return RateHistory.of(migrations_from(cells, CalibrateSettings(every=settings.every), as_of))


def _holds_rates(cells: Cells, settings: StressSettings) -> bool:
    names = column_names(LongRatesSchema)
    if cells.find("defaults", "from", "obligor") or not cells.find(*names["period"]):
        return False
    if cells.find(*names["segment"]):
        return fits(cells, LongRatesSchema)
    if settings.annualised or settings.rates or cells.source.percent or cells.source.fraction:
        return True
    others = cells.frame.drop(str(cells.find(*names["period"])))
    return any(
        (column.str.contains(_FRACTIONAL) & ~column.str.contains(_THOUSANDS)).any() for column in others
    )


def rates_from(cells: Cells, annualised: bool = False) -> RateHistory:
    """A column of rates per segment, or the columns period, segment and rate.

    `--percent all` names them all.
    """
    source = cells.source
    if "rate" in map(name_key, source.percent):  # our name for the long layout's one column of rates
        source = source.model_copy(update={"percent": ("all",)})
    is_long = bool(cells.find(*column_names(LongRatesSchema)["segment"]))
    # The table reader knows only single columns, and the rates are parsed apart from it.
    bare = replace(cells, source=source.model_copy(update={"percent": (), "fraction": ()}))
    table = read_table(bare, LongRatesSchema if is_long else WideRatesSchema)
    if is_long and "segment" not in table.frame.columns:
        raise InputError(f"{source.path}: the column of segments is empty. Fill it in, or remove it.")
    table.refuse_repeats("period", *["segment"] * is_long)
    cells, path = replace(cells, source=source), source.path
    headers = [table.headers["rate"]] if is_long else series_headers(table)
    for option in ("percent", "fraction"):
        for name in set(getattr(source, option)) - {"all"}:
            cells.header(name, f"--{option}")
    if table.unit is None or table.unit == "day":
        raise InputError(f"{path}: the dates do not mark years, quarters or months. Write them like 2024Q1.")
    per_year = PER_YEAR.get(table.unit, 1)
    parts = per_year if annualised else 1
    columns = {table.further.get(header, header): _rates_in(cells, header) / parts for header in headers}
    periods, segments, rates = _arranged(table, columns, is_long)

    used = (rates > 0).any(axis=0)
    for name in np.array(segments)[~used]:
        cells.warn("unused-column", f"Left out {str(name)!r}, which has no rate above zero.")
    if not used.any():
        raise InputError(f"{path} has no rate above zero. Give a column of rates for each segment.")
    rates, segments = rates[:, used], tuple(np.array(segments)[used].tolist())
    if missing := int(np.isnan(rates).sum()):
        cells.warn("missing-rates", f"{missing:,} rate(s) are missing, and are not taken as zero.")
    if negative := int((rates < 0).sum()):
        cells.warn("negative-rates", f"{negative:,} rate(s) are below zero, and are fitted as zero.")
    yearly = np.nanmean(rates, axis=0) * per_year
    if yearly.max() > _DOUBTFUL_RATE and not source.percent and not source.fraction:
        cells.warn(
            "rates-high",
            f"{segments[yearly.argmax()]!r} averages {percent(yearly.max(), 0)} a year. If the rates are "
            "percentages, give --percent all.",
        )
    if per_year > 1 and not annualised:
        cells.warn(
            "rates-per-period",
            f"Each rate is taken as that of one {table.unit}. If it is at a yearly rate, as the Federal "
            "Reserve's are, give --annualised.",
        )
    return RateHistory(periods, table.unit, segments, "rates", rates, warnings=cells.notes())


def _rates_in(cells: Cells, header: str) -> Floats:
    rates = parse_fractions(cells, header, "all")
    beyond = (rates.abs() > 1).fill_null(False)
    problem = "a rate is at most 1. If the rates are percentages, give --percent all."
    cells.refuse(header, beyond & (beyond.cum_sum() == 1), problem)
    return rates.fill_null(np.nan).to_numpy()


def _arranged(
    table: Table, columns: dict[str, Floats], is_long: bool
) -> tuple[Ints, tuple[str, ...], Floats]:
    period = table.frame["period"].to_numpy()
    names: pl.Series = table.frame["segment"] if is_long else pl.Series(list(columns), dtype=pl.String)
    segments, span = tuple(names.unique(maintain_order=True)), int(np.ptp(period)) + 1
    if span > MOST_PERIODS or len(segments) > MOST_SEGMENTS:
        raise InputError(
            f"{table.cells.source.path} spans {span:,} periods and {len(segments):,} segments; the limits "
            f"are {MOST_PERIODS:,} and {MOST_SEGMENTS}. Check which columns are read as period and segment."
        )
    rates, row = np.full((span, len(segments)), np.nan), period - period.min()
    for position, values in enumerate(columns.values()):
        rates[
            row, names.replace_strict(segments, range(len(segments))).to_numpy() if is_long else position
        ] = values
    filled = np.flatnonzero(~np.isnan(rates).all(axis=1))
    kept = slice(filled[0], filled[-1] + 1) if len(filled) else slice(0)
    return (np.arange(span) + period.min())[kept], segments, rates[kept]
