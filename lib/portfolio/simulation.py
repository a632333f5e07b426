"""The engine's Python interface."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Literal, TypedDict, Unpack

import numpy as np
import polars as pl

from ...schemas.settings.capital import CapitalSettings
from ..analysis import Context, Result
from ..credit.book import Book
from ..credit.curves import Curves
from ..credit.distribution import LossDistribution
from ..credit.lgd import BetaLgd, LgdLaw
from ..credit.matrices import TransitionMatrix
from ..credit.models import CreditModel
from ..errors import InputError, ObligorWarning, require, require_seed
from ..io.settings import validated
from ..numerics.chunks import core_count
from .analysis import capital
from .models.copula import Copula
from .models.creditrisk import CreditRiskPlus
from .models.fitted import Fitted
from .result import CapitalResult
from .specification import UNUSED_MATRIX, PortfolioModel, Specification

Model = PortfolioModel | CreditModel | Result | Literal["gaussian", "t", "creditrisk-plus"]


class Options(TypedDict, total=False):
    lgd: float | BetaLgd | LgdLaw | None  # a number fixes every loan's; None keeps the book's
    matrix: TransitionMatrix | None  # with `curves`, for migration mode in a copula
    curves: Curves | None
    plain: bool  # no importance sampling
    executor: Executor | None  # by default, a thread for each core


def simulate(
    portfolio: Book | None,
    model: Model = "gaussian",
    scenarios: int | None = None,
    seed: int = 1,
    levels: Sequence[float] = (0.99, 0.999),
    **options: Unpack[Options],
) -> LossDistribution:
    """The loss distribution of a book over one period of `model`, sampled to be most accurate at `levels`.

    `model` is a `Copula`, `CreditRiskPlus` or any fitted model. With a model of default counts and no
    portfolio, each default counts as one. Without `scenarios`, CreditRisk+ is exact. Doubts about the
    figures are issued as `ObligorWarning`.
    """
    settings = {"scenarios": scenarios, "levels": np.ravel(levels).tolist(), "contributions": False}
    return _capital(portfolio, model, seed, settings, options).distribution


def risk_contributions(
    portfolio: Book | None,
    model: Model = "gaussian",
    scenarios: int | None = None,
    seed: int = 1,
    level: float = 0.999,
    by: str | None = None,
    **options: Unpack[Options],
) -> pl.DataFrame:
    """Euler contributions to VaR and ES by obligor, or `by` a column of the book, largest first."""
    settings = {"scenarios": scenarios, "levels": level, "by": [by or "obligor"]}
    return list(_capital(portfolio, model, seed, settings, options).contributions.values())[-1]


def _capital(
    portfolio: Book | None, model: Model, seed: int, given: Mapping[str, object], options: Options
) -> CapitalResult:
    if unknown := options.keys() - Options.__annotations__:
        raise TypeError(f"unexpected argument {min(unknown)!r}")
    for name, value, kind, source in (
        ("portfolio", portfolio, Book, "the result of read_portfolio"),
        ("matrix", options.get("matrix"), TransitionMatrix, "the result of read_transition_matrix"),
        ("curves", options.get("curves"), Curves, "the result of read_curves"),
        ("executor", options.get("executor"), Executor, "a concurrent.futures executor"),
    ):
        require(value, (kind, type(None)), name, source)
    require_seed(seed)
    lgd = options.get("lgd")
    law = lgd if isinstance(lgd, BetaLgd | LgdLaw) else None
    extra = {"plain": options.get("plain", False), "exact": given["scenarios"] is None}
    settings = validated(CapitalSettings, {**given, **extra, "lgd": None if law else lgd})
    specification = Specification(
        portfolio, _portfolio_model(model), law, options.get("matrix"), options.get("curves"), settings.lgd
    )
    diagnostics = specification.file_warnings
    if specification.matrix is not None and not specification.uses_matrix:
        is_fitted = isinstance(specification.model, Fitted)
        diagnostics.append(
            "The transition matrix is not used with a fitted model." if is_fitted else UNUSED_MATRIX
        )
    with ThreadPoolExecutor(core_count()) as threads:
        context = Context(seed=seed, executor=options.get("executor") or threads)
        result = capital(specification, settings, context, diagnostics)
    for text in result.warnings:
        warnings.warn(text, ObligorWarning, stacklevel=3)
    return result


def _portfolio_model(model: Model) -> PortfolioModel:
    if isinstance(model, PortfolioModel):
        return model
    if isinstance(model, str):
        named: dict[str, PortfolioModel] = {
            "gaussian": Copula(),
            "t": Copula(degrees_of_freedom=CapitalSettings().degrees_of_freedom),
            "creditrisk-plus": CreditRiskPlus(),
        }
        if model in named:
            return named[model]
    fitted = model if isinstance(model, CreditModel) else getattr(model, "model", None)
    if not isinstance(fitted, CreditModel):
        raise InputError(
            f'{model!r:.60} is no credit model. Give "gaussian", "t", "creditrisk-plus", a Copula, '
            "a CreditRiskPlus or a fitted model."
        )
    return Fitted(fitted)
