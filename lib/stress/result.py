"""The outcome of `[stress]`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...schemas.settings.stress import StressSettings
from ..analysis import Result
from ..credit.covariates import Covariates
from ..io.periods import period_label
from ..notes import Notes
from ..numerics.arrays import Floats, Ints
from .backtest import PastProjection
from .drivers import describe
from .link import Link
from .projection import Band, Projection
from .provisions import FLOWS, BookProjection
from .reverse import NAME, Reverse

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class ScenarioResult:
    economy: Covariates  # the scenario's own periods
    drivers: Floats  # (periods, drivers)
    projection: Projection
    book: BookProjection | None


@dataclass(frozen=True)
class StressResult(Result):
    settings: StressSettings
    link: Link
    periods: Ints
    year_ends: Ints
    scenarios: dict[str, ScenarioResult]
    reverse: Reverse | None
    backtests: tuple[PastProjection, ...]
    facts: dict[str, Any] | None  # as `ResolvedBook.facts`
    warnings: Notes = ()
    opening: pl.DataFrame | None = None  # each loan's stage, ECL and RWA today

    @property
    def segments(self) -> tuple[str, ...]:
        return self.link.history.segments

    @property
    def labels(self) -> list[str]:
        return [self.link.history.label(period) for period in self.periods]

    @property
    def years(self) -> list[str]:
        """A calendar year by its number, and any other by its first and last period."""
        year, labels, found = self.link.history.per_year, self.labels, []
        for start, end in zip((0, *self.year_ends), self.year_ends, strict=False):
            if end - start == year > 1 and self.periods[start] % year == 0:
                found.append(str(self.periods[start] // year))
            else:
                found.append(labels[start] + f" to {labels[end - 1]}" * int(end - start > 1))
        return found

    def by_year(self, book: BookProjection) -> pl.DataFrame:
        """Today's row, and then each year's flows and closing balances."""
        ends = np.append(0, self.year_ends)
        flows = {name: np.diff(book.dates[name].to_numpy().cumsum()[ends], prepend=0.0) for name in FLOWS}
        return book.dates[ends].with_columns(
            period=pl.Series([book.dates["period"][0], *self.years]), **flows
        )

    def figures(self) -> dict[str, Any]:
        link, effects = self.link, Band.of(self.link.coefficients)
        figures = {
            "history": link.history.kind,
            "fitted_to": link.history.label(link.last),
            "periods": self.labels,
            "drivers": [describe(driver) for driver in link.drivers],
            "coefficients": {
                series: {describe(driver): effects.at(i, j) for j, driver in enumerate(link.drivers)}
                for i, series in enumerate(link.series)
            },
            "scenarios": {name: self._scenario(found) for name, found in self.scenarios.items()},
        }
        if self.facts is not None:
            figures |= {"book": self.facts, "shortfall": self.settings.shortfall}
        if self.reverse is not None:
            figures["reverse"] = vars(self.reverse) | {"probability": self.reverse.probability}
        if self.backtests:
            figures["backtest"] = {past.fitted_to: past.figures() for past in self.backtests}
        return figures

    def _scenario(self, found: ScenarioResult) -> dict[str, Any]:
        projection, segments = found.projection, list(enumerate(self.segments))
        figures = {
            "cumulative": {name: projection.cumulative.at(i) for i, name in segments},
            "total": projection.total.at(),
            "path": {name: projection.rates.at(slice(None), i) for i, name in segments},
        }
        if (book := found.book) is not None:
            sums = {name: float(book.dates[name].to_numpy().sum()) for name in FLOWS}
            figures["book"] = sums | {
                "provisions": book.dates["provisions"][-1],
                "rwa": book.dates["rwa"][-1],
                "distribution": book.distribution.summary(self.settings.levels),
                "path": book.dates.to_dict(as_series=False),
                "years": self.by_year(book).to_dict(as_series=False),
            }
        return figures

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        link, found = self.link, list(self.scenarios.values())
        labels = {
            "series": link.series,
            "driver": [describe(d) for d in link.drivers],
            "segment": self.segments,
        }
        arrays: dict[str, Any] = {"coefficient": (("draw", "series", "driver"), link.coefficients)}
        for name in ("inertia", "persistence", "spread"):
            arrays[name] = (
                ("draw", "series"),
                np.column_stack([getattr(draws, name) for draws in link.draws]),
            )

        def add(name: str, dimensions: tuple[str, ...], values: list[Any]) -> None:
            if values:
                arrays[name] = (("scenario", *dimensions), np.array(values))

        labels |= (
            {"scenario": list(self.scenarios), "period": self.labels, "band": ("mean", "low", "high")}
            if found
            else {}
        )
        add("drivers", ("period", "driver"), [each.drivers for each in found])
        add(
            "rate", ("band", "period", "segment"), [[*vars(each.projection.rates).values()] for each in found]
        )
        add(
            "cumulative",
            ("band", "segment"),
            [[*vars(each.projection.cumulative).values()] for each in found],
        )
        add("total", ("path",), [each.projection.totals for each in found])
        add(
            "matrix",
            ("period", "segment", "to"),
            [m for each in found if (m := each.projection.matrices) is not None],
        )
        if books := [each.book for each in found if each.book is not None]:
            labels["date"] = books[0].dates["period"].to_list()
            add("book_loss", ("path",), [book.distribution.losses for book in books])
            for name in books[0].dates.columns[1:]:
                add(name, ("date",), [book.dates[name].to_numpy() for book in books])
        coordinates = {name: np.array(values, dtype=object) for name, values in labels.items()}
        return xr.Dataset(arrays, coordinates, {"history": link.history.kind, "unit": link.history.unit})

    def exports(self) -> Mapping[str, pl.DataFrame]:
        parts: dict[str, list[pl.DataFrame]] = {}

        def add(table: str, scenario: str, frame: pl.DataFrame) -> None:
            parts.setdefault(table, []).append(frame.select(pl.lit(scenario).alias("scenario"), pl.all()))

        def rows(periods: list[str], columns: Mapping[str, Floats]) -> pl.DataFrame:
            keys = {
                "period": np.repeat(periods, len(self.segments)),
                "segment": np.tile(self.segments, len(periods)),
            }
            return pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

        for name, found in self.scenarios.items():
            add("stress_path", name, rows(self.labels, vars(found.projection.rates)))
            add("stress_years", name, rows(self.years, vars(found.projection.yearly)))
            if (matrices := found.projection.matrices) is not None:
                ends = (f"to {grade}" for grade in (*self.segments, "default"))
                add(
                    "stress_migration",
                    name,
                    rows(self.labels, dict(zip(ends, matrices.transpose(2, 0, 1), strict=True))),
                )
            if found.book is not None:
                add("stress_book", name, found.book.dates)
        if self.reverse is not None:  # in the layout that `--scenario` reads
            path = self.scenarios[NAME].economy
            periods = [period_label(int(period), path.unit) for period in path.periods]
            add(
                "reverse_scenario",
                NAME,
                pl.DataFrame({"period": periods, **dict(zip(path.names, path.values.T, strict=True))}),
            )
        tables = {table: pl.concat(frames) for table, frames in parts.items()}
        return tables if self.opening is None else tables | {"stress_opening": self.opening}
