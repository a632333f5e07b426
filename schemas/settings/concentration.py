"""The `[concentration]` section, and the settings of `obligor train`."""

from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from .base import Fraction, Level, Settings, Source

Method = Literal["exact", "first_order", "importance_sampling", "neural"]


def _spell_methods(given: Any) -> Any:
    listed = given if isinstance(given, list | tuple) else [given]
    names = [str(name).strip().lower().replace("-", "_") for name in listed]
    return get_args(Method) if "all" in names else names


def _check_level(level: float) -> float:
    if not 0.9 <= level <= 0.999999:
        raise ValueError(f"the adjustment is a tail figure: give a level from 0.9 to 0.999999, not {level:g}")
    return level


def _check_curve(given: Any) -> Any:
    if isinstance(given, list | tuple) and len(given) != 6:
        raise ValueError(f"a Svensson curve is six numbers, four betas and two taus, not {len(given)}")
    return given


_Beta = Annotated[float, Field(ge=-1e4, le=1e4)]
_Decay = Annotated[float, Field(gt=0, le=1000)]
_Curve = Annotated[tuple[_Beta, _Beta, _Beta, _Beta, _Decay, _Decay], BeforeValidator(_check_curve)]


class LossModel(Settings):
    """What an adjustment depends on beside the book and the transition matrix."""

    model: Literal["actuarial", "mtm"] = "actuarial"
    """Losses from default alone (CreditRisk+), or marked to market after rating moves (CreditMetrics)."""
    level: Annotated[Level, AfterValidator(_check_level)] = 0.999
    """The confidence level of VaR and ES, over one year."""
    lgd_dispersion: float = Field(default=0.25, ge=0, le=0.99)
    """The variance of LGD as a share of its greatest possible value, lgd * (1 - lgd). 0 fixes the LGD."""
    factor_precision: float = Field(default=0.25, ge=0.05, le=100)
    """Actuarial: one over the variance of the gamma factor."""
    sharpe_ratio: float = Field(default=0.4, ge=0, le=3)
    """Mark to market: the market price of risk, which turns PDs into risk-neutral ones."""
    rate: float = Field(default=0.04, ge=-0.1, le=0.5)
    """Mark to market: the flat risk-free rate, continuously compounded, as a fraction."""
    svensson: _Curve | None = None
    """Mark to market: a curve in place of `rate`, as four betas in percent and two taus in years."""
    coupons_per_year: int = Field(default=2, ge=1, le=12)
    """Mark to market: how often coupons are paid."""


class ConcentrationSettings(LossModel):
    methods: Annotated[tuple[Method, ...], BeforeValidator(_spell_methods), Field(min_length=1)] = (
        "exact",
        "first_order",
    )
    """`exact` and `first_order` always run. Add `importance_sampling` or `neural`, or give `all`."""
    lgd: Fraction | None = None
    """The mean LGD of every loan. By default the book's `lgd` column, or 0.45 if it has none."""
    coupon: Fraction = 0.01
    """Mark to market: the yearly coupon rate, where the book has no `coupon` column."""
    maturity: float = Field(default=1.0, ge=1, le=100)
    """Mark to market: years to maturity, where the book has no `maturity` column."""
    unrated: str = "B-"
    """The grade of a borrower with neither a rating nor a PD."""
    fitted_matrix: bool = False
    """Use the transition matrix of `[calibrate]` in place of the built-in sovereign one."""
    tolerance: float = Field(default=5e-5, ge=1e-8, le=0.01)
    """The exact method refines its grid until its error is below this share of total exposure."""
    scenarios: int | None = Field(default=None, ge=1000, le=20_000_000)
    """Of importance sampling. By default 100,000, and fewer for books of over 100 borrowers."""
    network: Source | None = None
    """Weights from `obligor train`, in place of the shipped ones."""
    what_if: int = Field(default=100, ge=0, le=100_000)
    """How many of the largest borrowers to downgrade, raise and remove, one at a time. 0 for none."""
    increase: float = Field(default=0.01, gt=0, le=10)
    """The share by which the what-if table raises a borrower's exposure."""
    new_loans: Source | None = None
    """Proposed loans, laid out like the book. Each is added alone, and then all together."""


class TrainingSettings(LossModel):
    """The defaults rebuild the shipped weights."""

    architecture: Literal["order-free", "padded"] = "order-free"
    """A 3x128 network on features of the whole book, or the paper's 5x512 one on zero-padded lists."""
    sampler: Literal["paper", "broad"] = "broad"
    """The paper's books alone, or every other one from a wider family of sizes, LGDs and ratings."""
    portfolios: int = Field(default=20_000, ge=50, le=2_000_000)
    """How many generated books to label and train on."""
    test_portfolios: int = Field(default=1000, ge=10, le=100_000)
    """How many fresh books from the paper's sampler measure the error."""
    epochs: int = Field(default=200, ge=4, le=100_000)
    """Passes over the training books."""
    seed: int = Field(default=1, ge=0, lt=2**63)
    """Of the books and of the network's first weights."""
