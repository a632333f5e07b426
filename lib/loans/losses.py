"""Realised losses and the outcome of each default.

With all amounts positive, as the reader leaves them,

    loss = balance at removal + accrued interest + expenses - sale proceeds - MI and other recoveries

(Freddie Mac, Single-Family Loan-Level Dataset General User Guide). The file's own loss column is
used wherever it has a figure, and is reconciled with this sum.
"""

import polars as pl

from ..errors import InputError
from .layouts import RECOVERIES, SIGNS_FLIPPED
from .vintages import LoanFile

PREPAID, NOTE_SALE, REPERFORMING_SALE = 1, 15, 16
DISPOSALS = (2, 3, 9, NOTE_SALE)  # third-party sale, short sale or charge-off, REO sale
SERVICING_FEE = 0.35  # percent a year, which earns no interest for the investor
_HAS_REMOVAL_FIELDS, _HAS_EXACT_PROCEEDS = 24, 28  # releases, as far as widths tell them

OUTCOMES = {
    "sold": "Sold or charged off",
    "early_sale": "Sold with no workout",
    "repaid": "Repaid in full",
    "cured": "Cured",
    "repurchased": "Repurchased by the seller",
    "open": "Still open",
}


def with_losses(loans: pl.DataFrame, file: LoanFile) -> pl.DataFrame:
    """Add `loss`, which is null unless disclosed, and `unreconciled`, to loans joined with their exits."""
    balance = pl.col("removal_balance").replace(0, None).fill_null(pl.col("balance"))
    unpaid_months = (pl.col("exit_month") - pl.col("last_paid")).clip(0)
    monthly_rate = (pl.col("rate") - SERVICING_FEE).clip(0) / 1200
    estimate = (balance - pl.col("deferred").fill_null(0)) * monthly_rate * unpaid_months
    recovered = pl.sum_horizontal(RECOVERIES)
    loans = loans.with_columns(
        removal_balance=balance,
        interest=pl.col("interest").fill_null(estimate.round(2)).fill_null(0),
        shortfall=balance + pl.col("expenses").fill_null(0) - recovered,
    )
    reported, tolerance = pl.col("reported_loss"), _tolerance(file.layout.release)

    def agree(one: pl.Expr, other: pl.Expr) -> pl.Expr:
        return ((one - other).abs() <= tolerance).fill_null(False)

    # Sources differ on the sign of the interest from Release 47, so the loss column settles it.
    negated = (pl.col("interest") < 0) & ~agree(pl.col("shortfall") + pl.col("interest"), reported)
    loans = loans.with_columns(interest=pl.when(negated).then(-pl.col("interest")).otherwise("interest"))
    computed = (pl.col("shortfall") + pl.col("interest")).round(2)
    reconciled = agree(computed, reported)
    # A zero or a blank stands for a loss that is covered, unknown, repaid by the seller or not yet final.
    covered = (pl.col("proceeds") - pl.col("removal_balance") - pl.col("interest")).abs() < 0.015
    blank = reported.is_null() & pl.col("proceeds").is_null() | (reported == 0) & ~reconciled
    no_figure = reported.fill_null(0) == 0
    all_zero = (recovered == 0) & (pl.col("expenses").fill_null(0) == 0)
    hidden = pl.col("withheld") | no_figure & pl.any_horizontal(pl.col("defect"), covered, blank, all_zero)
    disclosed = pl.col("code").is_in(DISPOSALS) & ~hidden.fill_null(False)
    trusted = reported.is_not_null() & (reconciled | ~agree(computed, -reported))
    loans = loans.with_columns(
        loss=pl.when(disclosed).then(pl.when(trusted).then(reported).otherwise(computed)),
        reconciled=(disclosed & reconciled).fill_null(False),
        unreconciled=(disclosed & reported.is_not_null() & ~reconciled).fill_null(False),
    )
    _check_signs(loans.filter(disclosed & (pl.col("proceeds") != 0)), file)
    return loans


def _tolerance(release: int) -> pl.Expr:
    if release < _HAS_REMOVAL_FIELDS:
        return 100 + 0.01 * pl.col("removal_balance")  # the interest is then an estimate
    return pl.lit(100.0 if release < _HAS_EXACT_PROCEEDS else 0.025)


def _check_signs(sales: pl.DataFrame, file: LoanFile) -> None:
    contrary = sales.filter((pl.col("proceeds") < 0) & ~pl.col("reconciled")).height
    if 2 * contrary > sales.height:
        sign = "negative" if file.layout.release >= SIGNS_FLIPPED else "positive"
        raise InputError(
            f"{file.name} has an unknown layout: with {file.layout.width} fields, sale proceeds are {sign}, "
            f"but {contrary:,} of {sales.height:,} are not, and their losses do not add up. "
            "Use the file as it was downloaded or, if it is from a later release, upgrade obligor."
        )


def with_outcomes(loans: pl.DataFrame) -> pl.DataFrame:
    """Add each default's `outcome`, and `end_month`, in which its workout ended or was last seen."""
    code, cured = pl.col("code"), pl.col("cure_month").is_not_null()
    # Releases 20 to 34 give sales of reperforming loans the code of a note sale.
    reperforming = (code == NOTE_SALE) & (pl.col("status") == 0) & pl.col("loss").is_null()
    sold = (code.is_in(DISPOSALS) & ~reperforming).fill_null(False)
    early = sold & (pl.col("default_month").is_null() | (pl.col("default_month") == pl.col("exit_row_month")))
    outcome = (
        pl.when(early).then(pl.lit("early_sale"))
        .when(pl.col("default_month").is_null()).then(None)
        .when(sold).then(pl.lit("sold"))
        .when(cured | reperforming | (code == REPERFORMING_SALE)).then(pl.lit("cured"))
        .when(code == PREPAID).then(pl.lit("repaid"))
        .when(code.is_not_null()).then(pl.lit("repurchased"))
        .otherwise(pl.lit("open"))
    )  # fmt: skip
    loans = loans.with_columns(
        outcome=outcome.cast(pl.Enum(list(OUTCOMES))),
        default_month=pl.when(early).then("exit_month").otherwise("default_month"),
        ead=pl.when(early).then("removal_balance").otherwise("ead"),
    )
    end = pl.coalesce(pl.when(pl.col("outcome") == "cured").then("cure_month"), "exit_month", "last_month")
    return loans.with_columns(end_month=pl.max_horizontal(end, "default_month"))
