"""Ratings with the defaults that followed."""

from .base import TableSchema, column


class OutcomesSchema(TableSchema):
    """One row per loan with `default`, or one per grade with `obligors` and `defaults`."""

    rating: str = column("label", "grade", "rating_grade", "rating_class")
    default: str | None = column("label", "defaulted", "default_flag", "is_default")
    obligors: int | None = column("count", "n_obligors", "cohort_size", "issuers", "loans", ge=0)
    defaults: int | None = column("count", "default_count", "n_defaults", "number_of_defaults", ge=0)
    pd: float | None = column("fraction", "probability_of_default", ge=0, le=1)
    period: int | None = column("period", "year", "quarter", "month", "date")
    obligor: str | None = column("text", "obligor_id", "borrower", "counterparty", "id")
