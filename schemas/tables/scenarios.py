"""Macro scenarios, and histories of rates."""

from .base import TableSchema, column

_PERIOD = ("year", "quarter", "month", "date", "observation_date")


class ScenarioSchema(TableSchema):
    """One row per scenario and period, and one further column per variable."""

    scenario: str | None = column("label", "scenario_name")
    period: int = column("period", *_PERIOD)

    @classmethod
    def further_names(cls) -> str:
        return ".+"


class WideRatesSchema(TableSchema):
    """One row per period, and one further column of rates per segment."""

    period: int = column("period", *_PERIOD)

    @classmethod
    def further_names(cls) -> str:
        return ".+"


class LongRatesSchema(TableSchema):
    """One row per period and segment. A net charge-off rate may be negative."""

    period: int = column("period", *_PERIOD)
    segment: str | None = column("label", "sector", "rating", "grade", "industry", "loan_type", "portfolio")
    rate: float = column("number", "default_rate", "loss_rate", "charge_off_rate", "pd", nullable=True)
