"""Generated mortgages with a known fate. The parameters are invented, to resemble US prime loans.

Default hazards are proportional, in FICO, LTV and DTI, to a quarterly credit cycle with a crisis
around 2009. The same cycle and the same risk factors lower the sale price.
"""

import numpy as np
import polars as pl

from ..numerics.arrays import Floats
from ..numerics.chunks import seeded_rng
from .layouts import RECOVERIES
from .losses import SERVICING_FEE

TERM = 360
_NEVER = 30_000  # a month
_DEFAULT_HAZARD, _PREPAYMENT_HAZARD = 0.0009, 0.011  # per month, for an average loan
_STATES = ("AZ", "CA", "FL", "GA", "IL", "MI", "NY", "OH", "TX", "WA")
# What a loan that stops paying is bound for: its share, exit code and mean months of workout.
_FATES = {
    "foreclosure": (0.40, 9, 19),
    "short_sale": (0.14, 3, 9),
    "auction": (0.08, 2, 13),
    "note_sale": (0.03, 15, 24),
    "early_sale": (0.03, 3, 1),
    "repaid": (0.05, 1, 7),
    "repurchased": (0.02, 96, 8),
    "cured": (0.25, 1, 8),
}
_SALES = ["foreclosure", "short_sale", "auction", "note_sale", "early_sale"]


def scheduled_balance(age: pl.Expr) -> pl.Expr:
    """The balance of an annuity after `age` instalments."""
    growth = 1 + pl.col("note_rate") / 1200
    return (pl.col("amount") * (growth**TERM - growth**age) / (growth**TERM - 1)).round(2)


def balance_in(month: pl.Expr) -> pl.Expr:
    """The balance stands still in arrears, but for a part payment, and is on schedule again after a cure."""
    behind = (month > pl.col("last_paid")) & (month < pl.col("cure_month"))
    age = pl.when(behind).then("last_paid").otherwise(month) - pl.col("first_payment") + 1
    paid = pl.when(month >= pl.col("payment_month")).then("payment_share").otherwise(0.0)
    return (scheduled_balance(age) * (1 - paid)).round(2)


def simulate_loans(
    count: int, seed: int, years: range, cut_off: int, price_drop: float = 0.1
) -> pl.DataFrame:
    """One row per loan, with its terms and all its events, also those after the month `cut_off`."""
    rng = seeded_rng(seed, "loans")
    start = 12 * years[0]
    months = np.arange(start, cut_off + TERM)
    cycle = _cycle(months, rng)
    origination = np.sort(rng.integers(start, 12 * (years[-1] + 1), count))
    fico = np.clip(np.round(805 - rng.gamma(2.6, 34, count)), 500, 850)
    ltv = np.clip(np.round(rng.normal(76, 12, count) + (720 - fico) / 25), 20, 97)
    dti = np.clip(np.round(rng.normal(35, 10, count)), 5, 65)
    amount = np.clip(np.round(rng.lognormal(np.log(175), 0.45, count)), 20, 729) * 1000
    risk = np.exp((720 - fico) / 85 + (ltv - 76) / 32 + (dti - 35) / 60)
    # The first missed instalment is where the cumulative hazard passes an exponential draw.
    hazard = np.cumsum(_DEFAULT_HAZARD * np.exp(cycle))
    missed = start + np.searchsorted(
        hazard, hazard[origination - start + 7] + rng.exponential(size=count) / risk
    )
    prepaid = origination + np.minimum(7 + rng.geometric(_PREPAYMENT_HAZARD, count), TERM)
    troubled = (missed < prepaid) & (missed < origination + TERM - 120)
    shares, codes, durations = map(np.array, zip(*_FATES.values(), strict=True))
    drawn = rng.choice(len(_FATES), count, p=shares)
    fate = np.where(troubled, np.array(list(_FATES))[drawn], "")
    default = np.where(troubled, missed + 5, _NEVER)
    end = default + np.clip(np.round(rng.gamma(2.5, durations[drawn] / 2.5)), 2, 90).astype(np.int64)
    end = np.where(fate == "early_sale", default - rng.integers(1, 4, count), end)
    cured = fate == "cured"
    after_cure = np.minimum(end + 6 + rng.geometric(0.02, count), origination + TERM)
    pays = np.isin(fate, _SALES[:4]) & (rng.random(count) < 0.2)
    stress = cycle[np.minimum(end - start, len(cycle) - 1)]
    price = (
        0.66 * (76 / ltv) ** 0.7 * (amount / 175e3) ** 0.2 * np.exp((fico - 720) / 900 - price_drop * stress)
    )
    loans = pl.DataFrame(
        {
            "origination": origination,
            "first_payment": origination + 1,
            "fico": fico.astype(np.int64),
            "ltv": ltv.astype(np.int64),
            "dti": dti.astype(np.int64),
            "insurance": np.where(ltv > 80, 12, 0),
            "amount": amount,
            "note_rate": np.round(8 * (rng.normal(5.9, 0.4, count) + (720 - fico) / 250)) / 8,
            "state": rng.choice(_STATES, count),
            "fate": fate,
            "last_paid": np.where(troubled, missed - 1, _NEVER),
            "slip_month": origination + 7 + rng.geometric(np.minimum(0.003 * risk, 1)),  # once 30 days late
            "default_month": np.minimum(default, end),
            "cure_month": np.where(cured, end, _NEVER),
            "reo_month": np.where(fate == "foreclosure", default + (2 * (end - default) + 1) // 3, _NEVER),
            "payment_month": np.where(pays, default + np.maximum((end - default) // 3, 1), _NEVER),
            "payment_share": rng.uniform(0.005, 0.04, count),
            "exit_month": np.select([cured, troubled], [after_cure, end], prepaid),
            "code": np.where(cured & (rng.random(count) < 0.2), 16, np.where(troubled, codes[drawn], 1)),
            "price": np.minimum(price * rng.lognormal(0, 0.25, count), 1.3),
            "cost": rng.gamma(4, 0.25, count),
            "refund": np.where(rng.random(count) < 0.4, rng.exponential(0.01, count), 0),
        }
    )
    return _with_losses(loans, cut_off)


def _cycle(months: np.ndarray, rng: np.random.Generator) -> Floats:
    """The log of the default hazard's multiplier."""
    quarters = rng.normal(0, 0.12, len(months) // 3 + 1)
    for quarter in range(1, len(quarters)):
        quarters[quarter] += 0.85 * quarters[quarter - 1]
    crisis = 1.2 * np.exp(-0.5 * ((months - 12 * 2009.5) / 15) ** 2)
    return np.asarray(quarters[(months - months[0]) // 3] + crisis)


def _with_losses(loans: pl.DataFrame, cut_off: int) -> pl.DataFrame:
    balance, unpaid = pl.col("removal_balance"), pl.col("exit_month") - pl.col("last_paid")
    # As in the real files, the losses of the last three months are not yet final.
    disclosed = pl.col("fate").is_in(_SALES) & (pl.col("exit_month") <= cut_off - 3)
    parts = {
        "interest": balance * (pl.col("note_rate") - SERVICING_FEE) / 1200 * unpaid,
        "proceeds": (balance * pl.col("price") / 100).round() * 100,  # as coarse as in the early releases
        "insurance_recoveries": balance * pl.col("insurance") / 100 * (pl.col("price") < 0.9),
        "other_recoveries": balance * pl.col("refund"),
        "expenses": (2000 + 0.003 * balance * unpaid) * pl.col("cost"),
    }
    recovered = pl.sum_horizontal(RECOVERIES)
    return (
        loans.with_columns(
            removal_balance=balance_in(pl.col("exit_month") - 1),
            ead=pl.when(pl.col("fate") != "").then(balance_in(pl.col("last_paid"))),
        )
        .with_columns(**{name: pl.when(disclosed).then(value.round(2)) for name, value in parts.items()})
        .with_columns(loss=(balance + pl.col("interest") + pl.col("expenses") - recovered).round(2))
        .drop("price", "cost", "refund")
    )
