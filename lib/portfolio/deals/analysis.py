"""The `[price]` analysis.

RAROC = ((margin - costs) * exposure - yearly EL) / capital
break-even margin = costs + (yearly EL + hurdle * capital) / exposure
"""

from dataclasses import replace

import numpy as np
import polars as pl

from ....schemas.settings.capital import CapitalSettings
from ....schemas.settings.price import PriceSettings
from ...analysis import Context
from ...credit.book import Book
from ...credit.book_file import read_portfolio
from ...credit.distribution import LossDistribution
from ...credit.irb import RWA_PER_CAPITAL
from ...credit.obligors import first_rows
from ...errors import InputError
from ...formats import level_label, percent
from ...io.periods import PER_YEAR
from ...io.table import Table
from ...notes import Note
from ...numerics.arrays import Bools, Floats, Ints, Singles
from .. import analysis as capital
from ..models.fitted import Fitted, FittedFactors
from ..result import CapitalResult
from ..snapshot import Snapshot, read_snapshot
from ..specification import LossModel
from .increments import increments
from .joining import is_guaranteed, joined, prepared
from .limits import limit_use, read_limits
from .result import PriceResult

_SAID_ALREADY = ("maturity-assumed", "partly-in-default")  # of the deals alone
_NOISY = 0.05  # the relative error of an added ES that is worth a warning


def analyse(settings: PriceSettings, context: Context) -> PriceResult:
    inputs = context.inputs
    if inputs.deals is None and inputs.limits is None:
        raise InputError("There is nothing to price or check. Give --deals FILE, or --limits FILE.")
    deals = None if inputs.deals is None else read_portfolio(inputs.deals)
    limits = None if inputs.limits is None else read_limits(inputs.limits)
    if settings.run is not None:
        return price(read_snapshot(settings.run.path), deals, limits, settings, context)
    result = context.result("capital", CapitalResult) or capital.analyse(CapitalSettings(), context)
    priced = price(result.snapshot(), deals, limits, settings, context)
    return replace(priced, warnings=(*result.warnings, *priced.warnings))


def price(
    run: Snapshot, deals: Book | None, limits: Table | None, settings: PriceSettings, context: Context
) -> PriceResult:
    specification, law, level = run.specification, run.distribution, run.level
    assert specification.book is not None
    notes: list[Note] = []
    table, deal, by_row = None, np.zeros(0, dtype=np.int64), np.zeros(0)
    if deals is not None:
        guaranteed, deals = is_guaranteed(deals), prepared(deals, specification, context)
        notes += deals.warnings
        deal = first_rows(deals.frame.select("obligor"))[1]
        table, by_row = _added(run, deals, deal, guaranteed, context, notes)
        table = _with_returns(table, settings, PER_YEAR[specification.period])
        if specification.period != "year":
            text = (
                f"RAROC sets a year's margin against capital for one {specification.period}, which is less "
                "than a year's. So RAROC is too high for a yearly hurdle, and the break-even margin too low."
            )
            notes.append(Note("short-horizon", f"{text} Fit the model with --every year."))
    use = limits and limit_use(limits, specification.book, run.capital, deals, deal, by_row)
    if use and table is not None:
        table = table.with_columns(
            fits=pl.Series([not broken for broken in use.broken]),
            breaks=pl.Series(["; ".join(broken) for broken in use.broken]),
            unchecked=pl.Series([", ".join(columns) for columns in use.unchecked]),
        )
    assumptions = [
        f"Each deal is added alone to the book, under {specification.model.title} over one "
        f"{specification.period}. Rows of one obligor are one deal.",
        f"Capital is the added {level_label(level)} VaR less the added expected loss. The added VaR is "
        "averaged over tail probabilities within 20% of that level's, since a quantile moves in jumps.",
        f"RAROC and the break-even margin are yearly and before tax, with a hurdle rate of "
        f"{percent(settings.hurdle, 1)} and costs of {percent(settings.costs)}. The margin is earned on the "
        "whole exposure, and capital earns nothing.",
    ]
    book = {"el": run.expected_loss, "capital": law.var(level) - run.expected_loss, "es": law.es(level)}
    return PriceResult(
        settings,
        level,
        specification.period,
        book | {"rwa": float(run.rwa.sum())},
        table,
        use.table if use else None,
        tuple(assumptions) if deals is not None else (),
        (*notes, *(use.warnings if use else ())),
    )


def _added(
    run: Snapshot, deals: Book, deal: Ints, guaranteed: Bools, context: Context, notes: list[Note]
) -> tuple[pl.DataFrame, Floats]:
    """A row per deal, and the added capital per row of `deals`."""
    specification, before = run.specification, run.specification.build()
    if isinstance(specification.model, Fitted) and isinstance(before.factors, FittedFactors):
        specification = replace(
            specification, model=replace(specification.model, stretch=before.factors.stretch)
        )
    after = joined(specification, deals).build()
    old, new = before.default_risk, after.default_risk
    assert old is not None and new is not None
    rows, first = slice(len(old.obligors.book), None), np.unique(deal, return_index=True)[1]
    owners, ead = new.obligors.owner[rows][first], deals.numbers("ead")
    known = owners < len(old.obligors)
    said = {note.partition(": ")[2] for note in (*old.obligors.book.warnings, *old.warnings)}
    notes += [
        note
        for note in (*new.obligors.book.warnings, *new.warnings)
        if note.partition(": ")[2] not in said and note.code not in _SAID_ALREADY
    ]
    if old.ties.covers is not None:
        is_party = known & old.ties.covers.is_party[np.where(known, owners, 0)]
        what = "are for obligors that give or have guarantees, which their added capital leaves out"
        notes += deals.note("guarantees-ignored", is_party[deal], what)
        guaranteed = guaranteed | is_party[deal]

    var, var_se, es, es_se = increments(before, after, owners, *_scenarios(run, context, notes), run.level).T
    el = after.expected[owners] - _of_known(before, owners, known)
    noisy = es_se > _NOISY * np.abs(es)
    what = f"have an error above {_NOISY:.0%} of their added ES"
    notes += deals.note("few-tail-scenarios", noisy[deal], what, "Run the book with more --scenarios.")
    exposure, sizes = np.bincount(deal, ead), np.maximum(ead * new.lgd[rows], 1e-300)
    table = pl.DataFrame(
        {
            "obligor": deals.frame["obligor"].gather(first),
            "in_book": known,
            "ead": exposure,
            "el": el,
            "el_se": np.zeros(len(el)),
            "capital": var - el,
            "capital_se": var_se,
            "es": es,
            "es_se": es_se,
            "rwa": RWA_PER_CAPITAL * np.bincount(deal, new.irb.capital()[rows]),
            "margin": np.bincount(deal, ead * deals.numbers("margin", np.nan)) / exposure,
            "guarantees_ignored": np.bincount(deal, guaranteed) > 0,
        },
        nan_to_null=True,
    )
    return table, (var - el)[deal] * sizes / np.bincount(deal, sizes)[deal]


def _of_known(before: LossModel, owners: Ints, known: Bools) -> Floats:
    return np.where(known, before.expected[np.where(known, owners, 0)], 0.0)


def _scenarios(run: Snapshot, context: Context, notes: list[Note]) -> tuple[LossDistribution, Singles]:
    if run.normals is None:
        text = "The book's law is exact and has no scenarios, so it was simulated once to price the deals."
        notes.append(Note("simulated-for-pricing", text))
        brief = {"exact": False, "contributions": False, "stress": (), "contribution_level": run.level}
        settings = run.settings.model_copy(update=brief | {"reverse": None})
        run = capital.capital(run.specification, settings, replace(context, seed=run.seed)).snapshot()
    law, normals = run.distribution, run.normals
    assert normals is not None
    if (kept := len(normals)) < len(law):
        law = LossDistribution.from_samples(law.losses[:kept], law.weights[:kept] * len(law), law.block)
    return law, normals


def _with_returns(table: pl.DataFrame, settings: PriceSettings, per_year: int) -> pl.DataFrame:
    """A deal that adds no capital has no RAROC."""
    ead, el, held = pl.col("ead"), pl.col("el") * per_year, pl.col("capital")
    return table.with_columns(
        raroc=pl.when(held > 0).then(((pl.col("margin") - settings.costs) * ead - el) / held),
        break_even_margin=settings.costs + (el + settings.hurdle * held) / ead,
    )
