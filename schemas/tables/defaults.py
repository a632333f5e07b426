"""Default histories and macro series."""

import datetime

from .base import TableSchema, column

_PERIOD = ("year", "quarter", "month", "date", "observation_date")
_SEGMENT = ("sector", "rating", "grade", "industry", "division", "sic_division")


class DefaultCountsSchema(TableSchema):
    """One row per period and segment. An empty `defaults` cell is a missing count, not a zero."""

    period: int = column("period", *_PERIOD)
    segment: str | None = column("label", *_SEGMENT)
    defaults: int = column("count", "default_count", "n_defaults", "number_of_defaults", ge=0, nullable=True)
    obligors: int | None = column(
        "count", "cohort", "cohort_size", "n_obligors", "issuers", ge=0, nullable=True
    )


class DefaultEventsSchema(TableSchema):
    """One row per default."""

    date: datetime.date = column("date", "default_date", "filing_date")
    segment: str | None = column("label", *_SEGMENT)


class PeriodSeriesSchema(TableSchema):
    """One row per period, and one further column per series: wide default counts, or macro covariates."""

    period: int = column("period", *_PERIOD)

    @classmethod
    def further_names(cls) -> str:
        return ".+"
