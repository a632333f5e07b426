"""The loss distribution of a book, and what follows from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import polars as pl

from obligor.api.conventions import (
    Day,
    Table,
    announced,
    public,
    read_if_given,
    running,
    settings_from,
)
from obligor.lib.analysis import Context, Result
from obligor.lib.credit import book_file, matrices
from obligor.lib.credit import correlation as correlations
from obligor.lib.credit import curves as curve_files
from obligor.lib.credit.book import Book
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.curves import Curves
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.lgd import BetaLgd, LgdLaw
from obligor.lib.credit.matrices import TransitionMatrix
from obligor.lib.credit.models import CreditModel, FitsModel
from obligor.lib.errors import InputError
from obligor.lib.portfolio import analysis
from obligor.lib.portfolio.bridge import analysis as bridging
from obligor.lib.portfolio.bridge.result import BridgeResult
from obligor.lib.portfolio.models.fitted import Fitted
from obligor.lib.portfolio.result import CapitalResult
from obligor.lib.portfolio.specification import PortfolioModel, Specification
from obligor.lib.portfolio.study import named_model
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.bridge import BridgeSettings
from obligor.schemas.settings.capital import AssetClass, CapitalSettings

Model = PortfolioModel | CreditModel | FitsModel | Literal["gaussian", "t", "creditrisk-plus"]
_ABOUT = {
    "portfolio": "The loan book: a frame, a file, or the result of `read_portfolio`. With None and a model "
    "of default counts, each default counts as one.",
    "model": '"gaussian", "t", "creditrisk-plus", a Copula, a CreditRiskPlus, a fit, or any CreditModel.',
    "lgd": "The mean LGD of every loan, or a law around the book's `lgd`: a `BetaLgd`, or a fit's `lgd_law`.",
}


@public(CapitalSettings, BookSettings, **_ABOUT)
def capital(
    portfolio: Book | Table | None,
    model: Model = "gaussian",
    *,
    correlation: SectorCorrelation | Table | None = None,
    matrix: TransitionMatrix | Table | None = None,
    curves: Curves | Table | None = None,
    lgd: float | BetaLgd | LgdLaw | None = None,
    scenarios: int | None = None,
    levels: Sequence[float] | None = None,
    plain: bool | None = None,
    conditional: bool | None = None,
    relative_error: float | None = None,
    max_scenarios: int | None = None,
    exact: bool | None = None,
    degrees_of_freedom: float | None = None,
    factor_variance: float | None = None,
    book_pds: bool | None = None,
    through_the_cycle: bool | None = None,
    correlation_floor: float | Literal["basel"] | None = None,
    sector_split: Literal["copies", "keep-variance"] | None = None,
    lgd_dispersion: float | None = None,
    irb: AssetClass | None = None,
    model_risk: bool | None = None,
    contributions: bool | None = None,
    contribution_level: float | None = None,
    by: Sequence[str] | None = None,
    stress: Sequence[Mapping[str, Any]] | None = None,
    reverse: float | None = None,
    past_due_limit: int | None = None,
    performing_ratings: Sequence[str] | None = None,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    group_correlation: float | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> CapitalResult:
    """VaR, ES, IRB capital, contributions and stresses over one period of `model`."""
    return _capital(locals())


@public(CapitalSettings, BookSettings, **_ABOUT)
def simulate(
    portfolio: Book | Table | None,
    model: Model = "gaussian",
    scenarios: int | None = None,
    seed: int = 1,
    levels: float | Sequence[float] = (0.99, 0.999),
    *,
    lgd: float | BetaLgd | LgdLaw | None = None,
    matrix: TransitionMatrix | Table | None = None,
    curves: Curves | Table | None = None,
    plain: bool = False,
    conditional: bool = True,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    group_correlation: float | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    executor: Executor | None = None,
) -> LossDistribution:
    """The loss over one period, most accurate at `levels`. Without `scenarios`, CreditRisk+ is exact."""
    return _capital(
        locals() | {"contributions": False, "model_risk": False, "exact": scenarios is None}
    ).distribution


@public(
    CapitalSettings,
    BookSettings,
    **_ABOUT,
    level="The confidence level.",
    by="A column of the book, or two as `sector:rating`. By default, obligors.",
)
def risk_contributions(
    portfolio: Book | Table | None,
    model: Model = "gaussian",
    scenarios: int | None = None,
    seed: int = 1,
    level: float = 0.999,
    by: str | None = None,
    *,
    lgd: float | BetaLgd | LgdLaw | None = None,
    matrix: TransitionMatrix | Table | None = None,
    curves: Curves | Table | None = None,
    plain: bool = False,
    conditional: bool = True,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    group_correlation: float | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """Euler contributions to VaR and ES, largest first."""
    result = _capital(
        locals() | {"model_risk": False, "levels": level, "by": [by or "obligor"], "exact": scenarios is None}
    )
    return list(result.contributions.values())[-1]


@public(BridgeSettings, CapitalSettings, BookSettings, **_ABOUT)
def bridge(
    portfolio: Book | Table,
    model: Model = "gaussian",
    *,
    correlation: SectorCorrelation | Table | None = None,
    matrix: TransitionMatrix | Table | None = None,
    curves: Curves | Table | None = None,
    lgd: float | BetaLgd | LgdLaw | None = None,
    level: float | None = None,
    scenarios: int | None = None,
    degrees_of_freedom: float | None = None,
    factor_variance: float | None = None,
    book_pds: bool | None = None,
    through_the_cycle: bool | None = None,
    correlation_floor: float | Literal["basel"] | None = None,
    sector_split: Literal["copies", "keep-variance"] | None = None,
    lgd_dispersion: float | None = None,
    irb: AssetClass | None = None,
    past_due_limit: int | None = None,
    performing_ratings: Sequence[str] | None = None,
    fx: Table | None = None,
    currency: str | None = None,
    rules: Literal["none", "basel3"] | None = None,
    group_correlation: float | None = None,
    ccf: float | None = None,
    pd: float | None = None,
    as_of: Day = None,
    seed: int = 1,
    executor: Executor | None = None,
) -> BridgeResult:
    """From the book's Basel IRB capital to its VaR and ES under `model`, one assumption at a time."""
    arguments = dict(locals())
    with running(arguments) as context:
        specification, _ = _specified(arguments, context)
        return announced(
            bridging.bridge(specification, None, settings_from(BridgeSettings, arguments), context)
        )


def _capital(arguments: Mapping[str, Any]) -> CapitalResult:
    with running(arguments) as context:
        if isinstance(fitted := arguments["model"], Result):  # for a stress in natural units
            context = replace(context, results={"calibrate": fitted})
        return announced(analysis.capital(*_specified(arguments, context), context))


def _specified(arguments: Mapping[str, Any], context: Context) -> tuple[Specification, CapitalSettings]:
    model, lgd = arguments["model"], arguments["lgd"]
    law = lgd if isinstance(lgd, BetaLgd | LgdLaw) else None
    name = model if isinstance(model, str) and model in ("gaussian", "t", "creditrisk-plus") else None
    settings = settings_from(CapitalSettings, arguments, model=name, lgd=None if law else lgd)
    if settings.lgd_dispersion:
        if law is not None:
            raise InputError("lgd and lgd_dispersion each give LGD a law. Leave one of them out.")
        law = BetaLgd(dispersion=settings.lgd_dispersion)
    book = read_if_given("portfolio", arguments["portfolio"], Book, book_file.read_portfolio)
    if book is not None:
        book = context.restated(replace(book, asset_class=settings.irb or book.asset_class))
    sectors = read_if_given(
        "correlation", arguments.get("correlation"), SectorCorrelation, correlations.read_correlation
    )
    matrix = read_if_given("matrix", arguments["matrix"], TransitionMatrix, matrices.read_transition_matrix)
    curves = read_if_given("curves", arguments["curves"], Curves, curve_files.read_curves)
    chosen = named_model(settings, sectors) if name else _given_model(model, sectors, settings)
    return Specification(book, chosen, law, matrix, curves, settings.lgd, context.book), settings


def _given_model(
    model: object, sectors: SectorCorrelation | None, settings: CapitalSettings
) -> PortfolioModel:
    if isinstance(model, PortfolioModel):
        return replace(model, correlation=sectors) if sectors else model
    if not isinstance(model, CreditModel) and isinstance(model, FitsModel):
        model = model.model
    if not isinstance(model, CreditModel):
        raise InputError(f"{model!r:.60} is no credit model. Give {_ABOUT['model']}")
    return Fitted.of(model, sectors, settings)
