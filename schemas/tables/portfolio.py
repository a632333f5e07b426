"""The loan book."""

from datetime import date

from .base import TableSchema, column


class PortfolioSchema(TableSchema):
    """One row per loan. Rows with the same obligor default together. `w_<sector>` columns may follow.

    The reader says which loans may leave `lgd`, `maturity` or `coupon` blank. `drawn` may replace `ead`.
    """

    obligor: str = column("text", "obligor_id", "borrower", "counterparty", "id", "name")
    ead: float = column("amount", "exposure", "exposure_at_default", ge=0, le=1e18)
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
    origination_pd: float | None = column("fraction", "initial_pd", "original_pd", ge=0, le=1, nullable=True)
    days_past_due: int | None = column("count", "dpd", ge=0, nullable=True)

    facility: str | None = column(
        "text", "facility_id", "loan_id", "account_id", "facility_number", "loan_number", nullable=True
    )
    drawn: float | None = column("amount", "drawn_amount", "drawn_balance", ge=0, le=1e18, nullable=True)
    undrawn: float | None = column(
        "amount", "undrawn_amount", "undrawn_commitment", ge=0, le=1e18, nullable=True
    )
    ccf: float | None = column(
        "fraction", "credit_conversion_factor", "conversion_factor", ge=0, le=2, nullable=True
    )
    commitment_type: str | None = column("label", nullable=True)
    currency: str | None = column("label", "ccy", "currency_code", nullable=True)
    maturity_date: date | None = column("date", "final_maturity_date", "expiry_date", nullable=True)
    accounts: int | None = column(
        "count", "n_accounts", "number_of_accounts", "num_accounts", "n_loans", ge=0, le=10**9, nullable=True
    )
    asset_class: str | None = column("label", "exposure_class", "basel_class", nullable=True)
    turnover: float | None = column("millions", "annual_sales", "annual_turnover", ge=0, nullable=True)
    seniority: str | None = column("label", nullable=True)
    collateral: float | None = column("amount", "collateral_value", ge=0, le=1e18, nullable=True)
    collateral_type: str | None = column("label", nullable=True)
    elbe: float | None = column("fraction", "el_best_estimate", ge=0, le=1, nullable=True)
    group: str | None = column("text", "group_id", "parent_group", "ultimate_parent", nullable=True)
    guarantor: str | None = column("text", "guarantor_id", nullable=True)
    guaranteed: float | None = column("amount", "guaranteed_amount", ge=0, le=1e18, nullable=True)
    margin: float | None = column("fraction", ge=-1, le=1, nullable=True)

    @classmethod
    def further_names(cls) -> str:
        return "w_.+"

    @classmethod
    def dispensable(cls) -> tuple[str, ...]:
        names = tuple(cls.to_schema().columns)
        return names[names.index("facility") :]


class FxSchema(TableSchema):
    """One row per currency. `rate` is the worth of one unit of it in the reporting currency."""

    currency: str = column("label", "ccy", "currency_code")
    rate: float = column("number", "fx_rate", "exchange_rate", gt=0, le=1e9)
