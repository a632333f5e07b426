"""Past forecasts with the losses that followed."""

from .base import TableSchema, column


class ForecastsSchema(TableSchema):
    """One row per period, with losses positive. Without a period column, rows are taken in their order."""

    period: int | None = column("period", "date", "quarter", "month", "year")
    loss: float = column("amount", "realised", "realized", "realised_loss", "realized_loss", "actual")
    var: float = column("amount", "value_at_risk")
    es: float | None = column("amount", "expected_shortfall", "cvar")
    sd: float | None = column("amount", "standard_deviation", "volatility", gt=0)
    breach_probability: float | None = column("fraction", ge=0, lt=1)
