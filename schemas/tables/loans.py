"""The fields of Freddie Mac's files that are kept, once typed. Months count from January of year 0."""

import pandera.polars as pa
import polars as pl

FIRST_MONTH, LAST_MONTH = 12 * 1950, 12 * 2100 + 11
UNKNOWN_STATUS, REO_STATUS = -1, 1000  # beside the number of months late
EXIT_CODES = (1, 2, 3, 6, 9, 15, 16, 96)


class OriginationSchema(pa.DataFrameModel):
    """One row per loan. Ratios and the rate are in percent, as in the files."""

    loan: str
    fico: float = pa.Field(ge=300, le=850, nullable=True)
    first_payment: pl.Int16 = pa.Field(ge=FIRST_MONTH, le=LAST_MONTH)
    maturity: pl.Int16 = pa.Field(ge=FIRST_MONTH, le=LAST_MONTH, nullable=True)
    insurance: float = pa.Field(ge=0, le=100, nullable=True)
    dti: float = pa.Field(ge=0, le=100, nullable=True)
    amount: float = pa.Field(gt=0, le=1e8)
    ltv: float = pa.Field(gt=0, le=998, nullable=True)
    note_rate: float = pa.Field(ge=0, le=50, nullable=True)
    state: str = pa.Field(nullable=True)


class PerformanceSchema(pa.DataFrameModel):
    """One row per loan and month."""

    position: pl.Int32  # of the loan in the origination file; -1 if it is not there
    month: pl.Int16 = pa.Field(ge=FIRST_MONTH, le=LAST_MONTH)
    balance: float = pa.Field(ge=0, le=1e8)  # 0 where it is not given
    status: pl.Int16 = pa.Field(ge=UNKNOWN_STATUS, le=REO_STATUS)
    age: pl.Int16
    modified: bool
    exits: bool
    rate: float = pa.Field(ge=0, le=50)  # 0 where it is not given


class ExitSchema(pa.DataFrameModel):
    """The last row of a loan. In every layout, recoveries, expenses and a loss are made positive."""

    position: pl.Int32
    month: pl.Int16
    defect: bool
    code: float = pa.Field(isin=EXIT_CODES)
    exit_month: pl.Int16 = pa.Field(ge=FIRST_MONTH, le=LAST_MONTH, nullable=True)
    deferred: float = pa.Field(nullable=True)
    last_paid: pl.Int16 = pa.Field(ge=FIRST_MONTH, le=LAST_MONTH, nullable=True)
    insurance_recoveries: float = pa.Field(nullable=True)
    proceeds: float = pa.Field(nullable=True)
    withheld: bool  # the proceeds are given as covered or unknown
    other_recoveries: float = pa.Field(nullable=True)
    expenses: float = pa.Field(nullable=True)
    reported_loss: float = pa.Field(nullable=True)
    removal_balance: float = pa.Field(ge=0, nullable=True)
    interest: float = pa.Field(nullable=True)
