"""The `[concentration]` section: how much VaR and ES owe to a book's having few, large borrowers."""

import numpy as np
import polars as pl
from scipy.special import ndtri

from ...schemas.settings.concentration import ConcentrationSettings
from ..analysis import Context
from ..credit.book import Book
from ..credit.book_file import read_portfolio
from ..credit.matrices import TransitionMatrix, read_transition_matrix
from ..credit.models import FitsModel
from ..credit.resolution import PdScale
from ..errors import InputError
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from .book import Borrowers, book_from
from .exact import Solution, Tail, fine_grained, smooth_var, solve
from .first_order import first_order, gordy_luetkebohmert
from .loans import by_borrower
from .names import ActuarialNames, Names
from .neural.network import read_network, shipped_network
from .result import Concentration
from .simulation import simulate_tail, usual_scenarios
from .transitions import fitted_matrix, sovereign_matrix
from .what_if import CHANGES, Effects, Problem, what_if, with_new_loans

_MOST_NEW_LOANS = 10_000
_MARKET_KEYS = ("sharpe_ratio", "rate", "svensson", "coupons_per_year", "coupon", "maturity")


def analyse(settings: ConcentrationSettings, context: Context) -> Concentration:
    portfolio = read_portfolio(context.source("portfolio"))
    matrix, origin = None, ""
    if context.inputs.matrix is not None:
        if settings.fitted_matrix:
            raise InputError("Both fitted_matrix and a matrix file are given. Remove one of them.")
        matrix, origin = read_transition_matrix(context.inputs.matrix), context.inputs.matrix.path.name
    elif settings.fitted_matrix:
        calibration = context.result("calibrate", FitsModel)
        matrix, origin = (
            fitted_matrix(calibration and calibration.model),
            "the calibrated model, as next period's mean over a year",
        )
    return measure(portfolio, matrix, origin, settings, context)


def measure(
    portfolio: Book,
    matrix: TransitionMatrix | None,
    origin: str,
    settings: ConcentrationSettings,
    context: Context,
) -> Concentration:
    portfolio = context.restated(portfolio)
    notices = _idle_settings(portfolio, settings)
    own_pds = settings.model == "actuarial" and portfolio.has("pd")
    pds = "fitted PDs" if settings.fitted_matrix else "the matrix's PDs"
    if matrix is None:
        matrix, origin = sovereign_matrix(), "S&P's sovereign ratings of 1975-2021, which are built in"
        pds = "S&P's sovereign PDs"
        if not own_pds:
            notices.append(
                Note(
                    "sovereign-pds", f"PDs come from {origin}. For borrowers of another kind, give --matrix."
                )
            )
    elif own_pds:
        given = "The setting fitted_matrix" if settings.fitted_matrix else "The transition matrix"
        notices.append(
            Note(
                "idle-setting",
                f"{given} has no effect on the book's VaR, ES or adjustment, since the book has its own PDs. "
                "To use the matrix's, remove the pd column.",
            )
        )
    role = ", which serves only for grades and downgrades," if own_pds else ""
    scale = PdScale(matrix.grades, matrix.pd, pds=pds)
    book = book_from(portfolio, scale, settings, context.book)
    problem = Problem(book.loans, matrix, settings)
    names, level = problem.names(), settings.level
    solution, limit = solve(names, level, settings.tolerance, context.executor), fine_grained(names, level)
    exact = solution.tail.less(limit)
    neural, neural_error, about_network = _neural(problem, names, exact.var)
    new_loans, about_new = _new_loans(problem, book, scale, exact.var, context)

    sampled, scenarios = None, 0
    if "importance_sampling" in settings.methods:
        scenarios = settings.scenarios or usual_scenarios(len(names))
        sampled = simulate_tail(names, level, scenarios, context.seed, context.executor).less(limit)
    effects = what_if(problem, names, solution, context.executor)
    diagnostics = _diagnostics(exact, sampled, effects, settings.tolerance)
    return Concentration(
        settings=settings,
        pds=book.book.pds,
        book=book.book.facts(),
        fine_grained=limit,
        exact=exact,
        first_order=first_order(names, level),
        simplified=gordy_luetkebohmert(names, level, True) if isinstance(names, ActuarialNames) else None,
        sampled=sampled,
        scenarios=scenarios,
        neural=neural,
        neural_error=neural_error,
        borrowers=_borrower_table(problem, book, effects),
        what_if_error=effects.error,
        new_loans=new_loans,
        tail=_tail_curves(names, solution, level),
        warnings=(*book.warnings, *matrix.warnings, *notices, *about_new, *diagnostics, *about_network),
        assumptions=(*book.assumptions, f"The transition matrix{role} comes from {origin}."),
    )


def _idle_settings(portfolio: Book, settings: ConcentrationSettings) -> list[Note]:
    """A warning for each setting that was changed to no effect."""
    if settings.model == "mtm":
        reasons = {"factor_precision": "it belongs to the actuarial model"}
        if settings.new_loans is None:
            reasons |= {
                key: "the book has that column" for key in ("coupon", "maturity") if portfolio.has(key)
            }
        if settings.svensson is not None:
            reasons["rate"] = "the Svensson curve replaces it"
    else:
        reasons = dict.fromkeys(_MARKET_KEYS, "it needs --model mtm")
    if "importance_sampling" not in settings.methods:
        reasons["scenarios"] = "it needs --methods importance-sampling"
    usual = ConcentrationSettings()
    return [
        Note("idle-setting", f"--{key.replace('_', '-')} has no effect, since {reason}.")
        for key, reason in reasons.items()
        if getattr(settings, key) != getattr(usual, key)
    ]


def _neural(problem: Problem, names: Names, exact: float) -> tuple[float | None, float | None, list[Note]]:
    """The adjustment, the network's error on its test books, and any warning."""
    settings = problem.settings
    if "neural" not in settings.methods and settings.network is None:
        return None, None, []
    network = read_network(settings.network.path) if settings.network else shipped_network(settings.model)
    value = network.adjustment(problem.loans, names, settings)
    warnings = []
    if diagnostics := network.diagnostics(problem.loans, problem.matrix, settings):
        warnings.append(
            Note(
                "network-out-of-range",
                f"The network was not trained for this, so do not rely on it: {'; '.join(diagnostics)}.",
            )
        )
    elif abs(value - exact) > max(5 * network.test_error, 0.1 * abs(exact)):
        warnings.append(
            Note(
                "network-out-of-range",
                "The network is far from the exact value. It saw few books like this one.",
            )
        )
    return value, network.test_error, warnings


def _diagnostics(exact: Tail, sampled: Tail | None, effects: Effects, tolerance: float) -> list[Note]:
    diagnostics = []
    if exact.error > tolerance:
        diagnostics.append(
            Note(
                "tolerance-missed",
                f"The exact method reached an error of {exact.error:.1g} of exposure on its finest grid, "
                f"not the tolerance of {tolerance:g}.",
            )
        )
    if effects.error > max(tolerance, exact.error):
        diagnostics.append(
            Note(
                "lumpy-loss",
                "The loss has few possible values near VaR, so VaR moves in jumps. Contributions and small "
                "what-if changes are rough; a larger --increase smooths them.",
            )
        )
    if sampled and (
        abs(sampled.var - exact.var) > 4 * sampled.var_error + 2 * exact.var_error + tolerance
        or abs(sampled.es - exact.es) > 4 * sampled.es_error + 2 * exact.es_error + tolerance
    ):
        diagnostics.append(
            Note(
                "sampling-disagrees",
                "Importance sampling is over four standard errors from the exact VaR or ES, as when it draws "
                "too few defaults of a large, well-rated borrower. Rely on the exact value, or raise "
                "--scenarios.",
            )
        )
    return diagnostics


def _borrower_table(problem: Problem, book: Borrowers, effects: Effects) -> pl.DataFrame:
    """Ranked by their contribution to the adjustment. Those that were not tried follow by size."""
    borrowers = by_borrower(problem.loans, problem.settings)
    changes = np.full((len(book.labels), 1 + len(CHANGES)), np.nan)
    changes[effects.borrowers] = np.column_stack([effects.contributions, effects.changes])
    is_market = problem.settings.model == "mtm"
    columns = {
        "obligor": book.labels,
        "grade": [problem.matrix.grades[grade] for grade in borrowers.grade],
        "exposure": borrowers.exposure,
        "share": borrowers.exposure / borrowers.exposure.sum(),
        "pd": np.where(is_market & (borrowers.pd < 1), problem.matrix.pd[borrowers.grade], borrowers.pd),
        "lgd": borrowers.lgd,
        **({"correlation": borrowers.correlation} if is_market else {"omega": borrowers.omega}),
        **dict(zip(("contribution", *CHANGES), changes.T, strict=True)),
    }
    table = pl.DataFrame(columns, nan_to_null=True)
    return table.sort("contribution", "share", "obligor", descending=[True, True, False], nulls_last=True)


def _new_loans(
    problem: Problem, book: Borrowers, scale: PdScale, adjustment: float, context: Context
) -> tuple[pl.DataFrame | None, Notes]:
    source = problem.settings.new_loans
    if source is None:
        return None, ()
    proposed = read_portfolio(source).in_unit_of(book.book)
    offered = book_from(context.restated(proposed), scale, problem.settings, context.book, book)
    loans = offered.loans
    if len(loans.borrower) > _MOST_NEW_LOANS:
        raise InputError(f"{source.path} has more than {_MOST_NEW_LOANS:,} new loans. Split the file.")
    values = with_new_loans(problem, loans, context.executor)
    # The last row, which has no obligor, is for all the loans together.
    table = {
        "obligor": [*(offered.labels[borrower] for borrower in loans.borrower), None][: len(values)],
        "exposure": np.append(loans.exposure, loans.exposure.sum())[: len(values)],
        "ga": values,
        "change": values - adjustment,
    }
    return pl.DataFrame(table), offered.warnings


def _tail_curves(names: Names, solution: Solution, level: float) -> Floats:
    """(3, points): chances either side of the level's, and the losses exceeded so often with and without
    concentration. The grid is not made for losses further away."""
    chances = np.geomspace(min(10 * (1 - level), 0.3), (1 - level) / 10, 41)
    losses = [smooth_var(solution.law, 1 - chance, solution.grid.step) for chance in chances]
    return np.stack([chances, losses, names.moments(-ndtri(chances))[0]])
