"""The loan book."""

from .base import TableSchema, column


class PortfolioSchema(TableSchema):
    """One row per loan. Rows with the same obligor default together. `w_<sector>` columns may follow.

    The reader says which loans may leave `lgd`, `maturity` or `coupon` blank.
    """

    obligor: str = column("text", "obligor_id", "borrower", "counterparty", "id", "name")
    ead: float = column("number", "exposure", "exposure_at_default", ge=0, le=1e18)
    lgd: float | None = column("fraction", "loss_given_default", ge=0, le=1, nullable=True)
    pd: float | None = column("fraction", "probability_of_default", ge=0, le=1)
    rating: str | None = column("label", "grade", nullable=True)
    segment: str | None = column("label", nullable=True)
    sector: str | None = column("label", "industry")
    loading: float | None = column("fraction", ge=0, lt=1)
    omega: float | None = column("fraction", ge=0, le=1)
    pd_sd: float | None = column("fraction", ge=0)
    maturity: float | None = column("years", le=100, nullable=True)
    coupon: float | None = column("fraction", ge=0, le=1, nullable=True)
    ltv: float | None = column("fraction", "loan_to_value", gt=0, le=10, nullable=True)
    stage: int | None = column("count", isin=[1, 2, 3], nullable=True)
    schedule: str | None = column("label", "amortisation", "amortization", "repayment", nullable=True)
    origination_rating: str | None = column("label", "initial_rating", "original_rating", nullable=True)
    days_past_due: int | None = column("count", "dpd", ge=0, nullable=True)
