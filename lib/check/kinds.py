"""Every kind of table that a command reads, with the reader that the command uses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ...schemas.settings.base import Source
from ...schemas.tables.base import TableSchema
from ...schemas.tables.defaults import DefaultCountsSchema, DefaultEventsSchema, PeriodSeriesSchema
from ...schemas.tables.forecasts import ForecastsSchema
from ...schemas.tables.limits import LimitsSchema
from ...schemas.tables.outcomes import OutcomesSchema
from ...schemas.tables.pairs import PairsSchema
from ...schemas.tables.points import PointsSchema
from ...schemas.tables.portfolio import FxSchema, PortfolioSchema
from ...schemas.tables.ratings import MigrationCountsSchema, RatingActionsSchema
from ...schemas.tables.realised import RealisedSchema
from ...schemas.tables.recoveries import ExpertPriorSchema, RecoveriesSchema
from ...schemas.tables.scenarios import LongRatesSchema, ScenarioSchema
from ..backtest.forecasts import forecasts_from
from ..backtest.ratings.outcomes import outcomes_from
from ..climate.points_file import points_from
from ..credit.book_file import book_in
from ..credit.correlation import correlation_from
from ..credit.covariates import covariates_from
from ..credit.curves import curves_from
from ..credit.default_counts import history_from
from ..credit.fx import fx_from
from ..credit.matrices import HEADER_HINTS, transition_matrix_from
from ..credit.scenarios import scenarios_from
from ..io.cells import Cells, read_cells
from ..io.table import column_names, read_table
from ..migration.reading import migrations_from
from ..portfolio.deals.limits import read_limits
from ..recovery.dependence.pairs import pairs_from
from ..recovery.workouts.table import workouts_from
from ..stress.history import rates_from
from ..valuation.given import pd_curves_from


@dataclass(frozen=True)
class Kind:
    schema: type[TableSchema] | None  # None where the headers are grades, sectors or years
    read: Callable[[Cells], object]
    keys: tuple[str, ...] = ()  # of a study, under which a file is of this kind whatever the settings


def _table(schema: type[TableSchema], build: Callable[[Any], object] | None, *keys: str) -> Kind:
    return Kind(schema, lambda cells: (build or id)(read_table(cells, schema)), keys)


# Where a file has the columns of several kinds, the earlier one wins.
KINDS: Mapping[str, Kind] = {
    "recoveries": _table(RecoveriesSchema, workouts_from, "recoveries"),
    "portfolio": Kind(PortfolioSchema, book_in, ("portfolio", "deals", "new_loans")),
    "forecasts": _table(ForecastsSchema, forecasts_from, "forecasts"),
    "sst points": Kind(PointsSchema, points_from, ("points",)),
    "pd-lgd pairs": _table(PairsSchema, pairs_from, "pairs"),
    "migration counts": Kind(MigrationCountsSchema, migrations_from),
    "default counts": Kind(DefaultCountsSchema, history_from),
    "rating actions": Kind(RatingActionsSchema, migrations_from),
    "realised losses": _table(RealisedSchema, None, "realised"),
    "default events": _table(DefaultEventsSchema, None),
    "covariates": Kind(PeriodSeriesSchema, covariates_from, ("covariates",)),
    "rating outcomes": _table(OutcomesSchema, outcomes_from, "outcomes"),
    "fx": _table(FxSchema, fx_from, "fx"),
    "rates": Kind(LongRatesSchema, rates_from),
    "expert prior": _table(ExpertPriorSchema, None, "expert"),
    "limits": Kind(LimitsSchema, read_limits, ("limits",)),
    "scenarios": Kind(ScenarioSchema, scenarios_from, ("scenario",)),
    "yearly matrices": Kind(None, migrations_from),
    "transition matrix": Kind(None, transition_matrix_from, ("matrix",)),
    "correlation matrix": Kind(None, correlation_from, ("correlation",)),
    "curves": Kind(None, curves_from, ("curves",)),
    "pd curves": Kind(None, pd_curves_from, ("pd_curves",)),
}
KIND_OF_KEY: Mapping[str, str] = {key: name for name, kind in KINDS.items() for key in kind.keys}


def open_any(source: Source) -> Cells:
    schemas = [kind.schema for kind in KINDS.values() if kind.schema]
    hints = [name for schema in schemas for names in column_names(schema).values() for name in names]
    return read_cells(source, [*hints, *HEADER_HINTS])
