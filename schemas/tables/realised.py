"""What a book really lost."""

from .base import TableSchema, column


class RealisedSchema(TableSchema):
    period: int = column("period", "year", "quarter", "month", "date")
    loss: float = column("amount", "realised", "realized", "realised_loss", "realized_loss")
