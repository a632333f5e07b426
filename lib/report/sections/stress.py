"""What the terminal and the report show of a stress test."""

from collections.abc import Callable, Sequence
from functools import partial

from ...formats import amount, level_label, number, percent
from ...stress.backtest import PastProjection
from ...stress.drivers import describe
from ...stress.projection import Band
from ...stress.provisions import REVERSION_YEARS, BookProjection
from ...stress.result import StressResult
from ...stress.reverse import NAME, Reverse
from ..blocks import Chart, Headline, Section, Table, Verdict
from . import stress_charts as charts
from .ecl import about_shortfall
from .reverse import odds

Show = Callable[[float], str]
_MEASURES = {
    "rates": "Sum of the rates",
    "counts": "Number of defaults",
    "defaults": "Share of today's cohort that defaults",
    "migrations": "Share of today's cohort that defaults, with migration",
}
_BOOK_ROWS = {
    "stage_1": "Stage 1 balance",
    "stage_2": "Stage 2 balance",
    "stage_3": "Stage 3 balance",
    "defaults": "New defaults",
    "loss": "Loss on new defaults",
    "charge": "Impairment charge",
    "write_offs": "Write-offs",
    "provisions": "Provisions",
    "rwa": "RWA at projected PDs",
}


def section(result: StressResult, reconciled: Sequence[Table] = ()) -> Section:
    show: Show = number if result.link.history.kind == "counts" else percent
    blocks: list[Table | Chart | Verdict] = []
    if result.reverse is not None:
        blocks += _reverse(result, result.reverse, amount if result.facts else show)
    books = {name: found.book for name, found in result.scenarios.items() if found.book is not None}
    if result.scenarios:
        shown, note = len(result.segments), "Lines are means, and bands hold 90% of the paths."
        note += f" The first {charts.MOST_PANELS} segments are shown." * (shown > charts.MOST_PANELS)
        blocks += [
            _cumulative(result, show),
            Chart(
                "Rates along each scenario", partial(charts.draw_rates, result), note, charts.height(shown)
            ),
            _years(result, show),
        ]
    if books:
        blocks += [_book(result, name, book, bool(reconciled)) for name, book in books.items()]
        blocks += [
            *reconciled,
            _distribution(result, books),
            Chart("The book along each scenario", partial(charts.draw_book, result)),
        ]
    blocks.append(_link(result))
    if result.scenarios:
        draw = partial(charts.draw_drivers, result)
        blocks.append(Chart("The drivers", draw, height=1.15 * charts.height(len(result.link.drivers))))
    blocks += [_backtest(past, show) for past in result.backtests]
    return Section(
        "Macro stress test", _headlines(result, show), blocks, result.warnings, _assumptions(result)
    )


def _headlines(result: StressResult, show: Show) -> list[Headline]:
    history, found = result.link.history, []
    over = f"{len(result.periods)} {'period' if history.unit == 'index' else history.unit}(s)"
    costs = {
        name: float(each.book.dates["charge"].to_numpy().sum() if each.book else each.projection.total.mean)
        for name, each in result.scenarios.items()
    }
    for name in sorted(costs, key=lambda name: -costs[name]):  # a run's summary shows the first
        if result.scenarios[name].book is not None:
            note = f"over {over} of that economy, with provisions for later losses; not a measure of capital"
            label, metric = f"Impairment charge, {name}", f"scenarios.{name}.book.charge"
            found.append(Headline(label, amount(costs[name]), note, metric))
        else:
            how = "total" if history.kind == "counts" else "mean of the segments"
            found.append(
                Headline(name, show(costs[name]), f"{how} over {over}", f"scenarios.{name}.total.mean")
            )
    for past in result.backtests:
        inside = f"{past.inside.sum()} of {len(past.segments)} in their bands"
        error = number(past.error(past.projected.mean), 2)
        found.append(
            Headline(
                f"Backtest error from {past.fitted_to}", error, inside, f"backtest.{past.fitted_to}.error"
            )
        )
    return found


def _banded(band: Band, show: Show, *index: int) -> str:
    return "{} ({} to {})".format(*map(show, band.at(*index).values()))


def _cumulative(result: StressResult, show: Show) -> Table:
    rows = [
        [segment, *(_banded(found.projection.cumulative, show, i) for found in result.scenarios.values())]
        for i, segment in enumerate(result.segments)
    ]
    title = f"{_MEASURES[result.link.history.kind]}, {result.labels[0]} to {result.labels[-1]}"
    return Table(title, ["Segment", *result.scenarios], rows, "The mean, and the range of 90% of the paths.")


def _years(result: StressResult, show: Show) -> Table:
    rows = [
        [name * (i == 0), segment, *map(show, found.projection.yearly.mean[:, i])]
        for name, found in result.scenarios.items()
        for i, segment in enumerate(result.segments)
    ]
    kind, header = result.link.history.kind, ["Scenario", "Segment", *result.years]
    note = "The chart's rates are of those in the segment at each date, so later ones may be far higher."
    note *= kind in ("defaults", "migrations")
    return Table(f"{_MEASURES[kind]}, by year", header, rows, note, detail=result.facts is not None)


def _book(result: StressResult, name: str, book: BookProjection, reconciled: bool) -> Table:
    years = result.by_year(book)
    rows = [[label, *map(amount, years[column])] for column, label in _BOOK_ROWS.items()]
    note = "Expected values. Provisions are those of the year before, plus the charge, less write-offs."
    note += " The opening figures are reconciled with the other sections' below." * reconciled
    return Table(f"The book by year: {name}", ["", "Opening", *result.years], rows, note)


def _distribution(result: StressResult, books: dict[str, BookProjection]) -> Table:
    levels, top = result.settings.levels, result.settings.levels[-1]
    rows = [
        [name, *map(amount, (book.losses.mean.sum(), *map(law.var, levels), law.var_se(top), law.es(top)))]
        for name, book in books.items()
        for law in [book.distribution]
    ]
    header = [
        "Scenario",
        "Mean",
        *(f"VaR {level_label(q)}" for q in levels),
        "Its error",
        f"ES {level_label(top)}",
    ]
    note = (
        "With single-name risk. These VaRs take the scenario's economy as certain, and span all its periods. "
        "Capital's VaR is over every economy and one period, so the two cannot be compared."
    )
    return Table("Loss on new defaults over all periods", header, rows, note)


def _link(result: StressResult) -> Table:
    link = result.link
    effects = link.coefficients * link.past.std(axis=0)
    if len(link.series) > 1:
        rows = [
            [describe(driver), driver.sign, *(f"{f(effects[..., j].mean(axis=0)):+.3f}" for f in (min, max))]
            for j, driver in enumerate(link.drivers)
        ]
        header = ["Driver", "Sign", "Lowest effect", "Highest effect"]
    else:
        band = Band.of(effects)
        rows = [
            [describe(d), d.sign, _banded(band, "{:+.3f}".format, 0, j)] for j, d in enumerate(link.drivers)
        ]
        header = ["Driver", "Sign", "Effect"]
    note = "The lasting shift of the probit for one standard deviation. The summary has it by segment."
    if result.settings.pooling and link.cutoffs is None and len(link.series) > 1:
        note += " Segments share their mix of drivers as far as the history shows them to be alike."
    return Table(
        "The link to the economy" + ", as chosen by default" * (not result.settings.drivers),
        header,
        rows,
        note,
    )


def _reverse(result: StressResult, reverse: Reverse, show: Show) -> list[Table | Verdict]:
    path = result.exports()["reverse_scenario"].drop("scenario")
    text = (
        f"The most plausible economy with an expected loss of {show(reverse.target)} lies "
        f"{abs(reverse.distance):.2f} standard deviations from its expected path. With normal shocks the "
        f"chance of one as bad is {odds(reverse.probability)}."
    )
    rows = [[period, *map(number, values)] for period, *values in path.iter_rows()]
    return [Verdict(text), Table(f"The scenario {NAME!r}", ["Period", *path.columns[1:]], rows)]


def _backtest(past: PastProjection, show: Show) -> Table:
    rows = [
        [name, _banded(past.projected, show, i), show(past.actual[i]), "yes" if past.inside[i] else "no"]
        for i, name in enumerate(past.segments)
    ]
    note = (
        f"Sums over {past.periods} period(s). The mean absolute log ratio is "
        f"{number(past.error(past.projected.mean), 2)}, against {number(past.error(past.unchanged), 2)} if "
        "the last year's rates are held."
    )
    return Table(
        f"Backtest: fitted to {past.fitted_to}", ["Segment", "Projected", "Actual", "In the band"], rows, note
    )


def _assumptions(result: StressResult) -> list[str]:
    history, settings = result.link.history, result.settings
    lines = [
        f"The link is fitted to {history.label(history.periods[0])} to "
        f"{history.label(history.periods[-1])}. Bands carry its parameters and the factor that the economy "
        "leaves unexplained, but no break in the link itself."
    ]
    if result.facts is not None:
        static = settings.balance_sheet == "static"
        lines += [
            f"PDs come from {result.facts['pds']}.",
            (
                "Loans that repay are replaced by their like."
                if static
                else "Loans repay on schedule and are not replaced."
            )
            + " No loan in default cures or is replaced.",
            "Opening provisions know no scenario. Later ones foresee it, so the first period bears that "
            f"news. Beyond it PDs return to their long-run level over {REVERSION_YEARS} years.",
            about_shortfall(settings),
            "RWA takes the coming twelve months' PD at each date, so it moves more than on "
            "through-the-cycle PDs. A loan with no asset_class has the corporate formula. Collateral can "
            "raise the LGD in RWA above the book's lgd, but never lower it.",
            *result.facts["policies"].values(),
        ]
    return lines
