"""Pairs of PD and LGD."""

from .base import TableSchema, column


class PairsSchema(TableSchema):
    """One row per loan."""

    pd: float = column("fraction", "probability_of_default", ge=0, le=1)
    lgd: float = column("fraction", "loss_given_default", ge=-1, le=2)  # costs and fees can pass 0 and 1
    segment: str | None = column("label", "class", "rating", "grade")
    period: int | None = column("period", "year", "quarter", "date", "vintage")
