"""Limits on a book."""

from .base import TableSchema, column


class LimitsSchema(TableSchema):
    """One row per limit on the loans whose column `by` holds `name`.

    `by` is `obligor` if blank, or `book` for all loans. A blank `name` sets the limit of every name that has
    none of its own. `measure` is `exposure`, as it is if blank, or `capital`.
    """

    by: str | None = column("text", "column", "dimension", "level", nullable=True)
    name: str | None = column("text", "value", "key", nullable=True)
    measure: str | None = column("text", "on", "metric", "type", nullable=True)
    limit: float = column("amount", "maximum", "max", ge=0, le=1e18)
