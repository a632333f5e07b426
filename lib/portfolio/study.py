"""What a study's inputs, settings and fitted results come to: the specification to simulate."""

from dataclasses import replace

from ...schemas.settings.capital import CapitalSettings
from ..analysis import Context
from ..credit.book import Book, HoldsBook
from ..credit.book_file import read_portfolio
from ..credit.correlation import SectorCorrelation, read_correlation
from ..credit.curves import read_curves
from ..credit.lgd import BetaLgd, FitsLgd, LgdLaw
from ..credit.matrices import read_transition_matrix
from ..credit.models import CountModel, CreditModel, FitsModel
from ..errors import InputError
from .models.copula import Copula
from .models.creditrisk import CreditRiskPlus
from .models.fitted import Fitted, fit_to
from .specification import PortfolioModel, Specification


def specification_of(settings: CapitalSettings, context: Context) -> Specification:
    inputs, lgd = context.inputs, _lgd(settings, context)
    book = _book(context, lgd)
    if book is not None:
        book = context.restated(replace(book, asset_class=settings.irb or book.asset_class))
    model = _model(settings, context, book)
    migration = inputs.curves is not None if settings.migration is None else settings.migration
    curves = read_curves(context.source("curves")) if migration else None
    matrix = None
    # The matrix may be there for another section, which a fitted model or `migration = false` shows.
    wanted = book is not None and (settings.migration is not False or not book.has("pd"))
    if inputs.matrix is not None and wanted and not isinstance(model, Fitted):
        matrix = read_transition_matrix(inputs.matrix)
    return Specification(book, model, lgd, matrix, curves, settings.lgd, context.book)


def _book(context: Context, lgd: BetaLgd | LgdLaw | None) -> Book | None:
    """The portfolio file, or else the book of `[loans]`."""
    if context.inputs.portfolio is not None:
        return read_portfolio(context.inputs.portfolio)
    loans = context.result("loans", HoldsBook)
    if loans is None or loans.portfolio is None:
        return None
    book = replace(loans.portfolio, asset_class="mortgage")
    if lgd is not None and lgd is _fitted_law(context, "recovery"):
        # The loan files' own lgd is an undiscounted mean of the same workouts that the law was fitted to.
        return replace(book, frame=book.frame.drop("lgd", strict=False))
    if isinstance(lgd, LgdLaw) and lgd.observed_mean and book.has("lgd"):
        # It is a mean over defaults, which crowd into bad periods. Left so, the link would count twice.
        return book.with_numbers("lgd", (book.numbers("lgd") * lgd.mean / lgd.observed_mean).clip(0, 1))
    return book


def _model(settings: CapitalSettings, context: Context, book: Book | None) -> PortfolioModel:
    source = context.inputs.correlation
    correlation = None if source is None or book is None else read_correlation(source)
    fitted = fitted_models(context)

    def suits(name: str) -> float:
        return isinstance(fitted[name], CountModel) if book is None else fit_to(book, fitted[name])

    best = max(fitted, key=suits, default="gaussian")
    name = settings.model or best
    if name in ("calibrate", "defaults") and name not in fitted:
        raise InputError(f'capital.model is "{name}", but the study has no model fitted by [{name}]. Add it.')
    if name in fitted:
        return Fitted.of(fitted[name], correlation, settings, name)
    return named_model(settings, correlation)


def fitted_models(context: Context) -> dict[str, CreditModel]:
    """By the section that fitted each."""
    return {
        name: result.model
        for name in ("calibrate", "defaults")
        if (result := context.result(name, FitsModel)) is not None
    }


def named_model(settings: CapitalSettings, correlation: SectorCorrelation | None) -> Copula | CreditRiskPlus:
    """A model that needs no fit."""
    if settings.through_the_cycle or settings.correlation_floor:
        key = "through_the_cycle" if settings.through_the_cycle else "correlation_floor"
        raise InputError(f"{key} adjusts a fitted model, and this one takes the book as it is. Leave it out.")
    if settings.model == "creditrisk-plus":
        return CreditRiskPlus(correlation, settings.factor_variance)
    return Copula(correlation, settings.degrees_of_freedom if settings.model == "t" else None)


def _lgd(settings: CapitalSettings, context: Context) -> BetaLgd | LgdLaw | None:
    if settings.lgd_dispersion is not None:
        return BetaLgd(dispersion=settings.lgd_dispersion) if settings.lgd_dispersion else None
    if (name := settings.lgd_law) is None:
        return _fitted_law(context, "dependence") or _fitted_law(context, "recovery")
    if (law := _fitted_law(context, name)) is None:
        raise InputError(f'capital.lgd_law is "{name}", but the study has no [{name}] section. Add it.')
    return law


def _fitted_law(context: Context, section: str) -> LgdLaw | None:
    result = context.result(section, FitsLgd)
    return None if result is None else result.lgd_law
