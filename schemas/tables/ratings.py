"""Rating actions and migration counts."""

import datetime

from .base import TableSchema, column


class RatingActionsSchema(TableSchema):
    """One row per rating action, in any order. The other names include the SEC Rule 17g-7 columns."""

    obligor: str = column(
        "text",
        "obligor_name",
        "obligor_id",
        "borrower",
        "counterparty",
        "issuer",
        "issuer_name",
        "entity",
        "id",
        "name",
        "obligor_identifier",
    )
    date: datetime.date = column("date", "rating_action_date", "action_date", "rating_date")
    rating: str = column("label", "grade", nullable=True)


class MigrationCountsSchema(TableSchema):
    """One row per period and move. A move without a row did not occur."""

    period: int | None = column("period", "year", "quarter", "month", "date")
    origin: str = column("label", "from_rating", "rating_from", "from_grade", alias="from")
    to: str = column("label", "to_rating", "rating_to", "to_grade")
    count: int = column("count", "obligors", "migrations", "n", "number", ge=0)
