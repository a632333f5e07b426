"""Dated recoveries on defaulted loans, and an expert's prior for them."""

from datetime import date as Date

from .base import TableSchema, column


class RecoveriesSchema(TableSchema):
    """One row per payment, or one without date and amount for a loan that has paid nothing.

    What describes the loan may be repeated on each of its rows, or given on one.
    """

    loan: str = column("text", "loan_id", "obligor", "account", "facility", "borrower", "id")
    default_date: Date = column("date", "defaulted", "default", "date_of_default", nullable=True)
    ead: float = column("amount", "exposure", "exposure_at_default", gt=0, nullable=True)
    date: Date = column("date", "recovery_date", "payment_date", nullable=True)
    amount: float = column("amount", "recovery", "recovered", "payment", "cash_flow", nullable=True)
    cost: float | None = column("amount", "costs", "expenses", ge=0, nullable=True)
    close_date: Date | None = column("date", "closed", "closed_date", "end_date", "resolved", nullable=True)
    status: str | None = column("label", nullable=True)
    segment: str | None = column("label", "class", nullable=True)
    fico: float | None = column("number", "credit_score", "score", gt=0, nullable=True)


class ExpertPriorSchema(TableSchema):
    """One row per move: a workout that has `recovered` so much waits `months`, then goes to `next`."""

    recovered: float = column("fraction", "from", ge=0, le=1)
    months: int = column("count", ge=0, le=600)
    months_to: int | None = column("count", ge=0, le=600, nullable=True)  # makes the wait a range
    next: float = column("fraction", "to", ge=0, le=1, nullable=True)  # empty: the workout closes
    weight: float | None = column("number", "probability", gt=0)
