"""Several rating histories of one obligor in one file: by agency, by type of rating, or by any column."""

import numpy as np
import polars as pl
from scipy.special import bdtrc

from ..credit.scales import WITHDRAWN, is_default, is_withdrawn, notch
from ..errors import InputError
from ..io.cells import Cells
from ..io.dates import read_date
from ..io.faults import listing
from ..io.keys import label_key, name_key
from ..io.table import Table
from ..numerics.sums import whole_sum

KEYED_ON = "obligors keyed on"  # in the form of the cells: the header of their identifiers

_AGENCIES = ("agency", "rating_agency", "rating_agency_name")
_TYPES = ("rating_type", "rating_sub_type", "rating_type_term")
_HAND_OVER = 31  # days between the end of one type of rating and the start of the next
_MOST_SERIES = 12


def _by_frequency(values: pl.Series) -> list[str]:
    counted = values.drop_nulls().alias("value").value_counts()
    return counted.sort("count", "value", descending=True)["value"].to_list()


def _varies(obligors: pl.Series, values: pl.Series) -> bool:
    pairs = pl.DataFrame({"obligor": obligors, "series": values.str.to_lowercase()}).drop_nulls().unique()
    return pairs["obligor"].is_duplicated().any()


def _mixed(cells: Cells, header: str, choice: str | None = None) -> str:
    usual = _by_frequency(cells.frame[header])
    return (
        f"mixes several rating histories of one obligor: {header!r} is {listing(usual)}. "
        f'Choose, as with --where "{header}={choice or usual[0]}".'
    )


def refuse_mixed_agencies(table: Table) -> None:
    cells = table.cells
    for header in () if cells.assumes("one-history") else filter(None, map(cells.find, _AGENCIES)):
        if _varies(table.frame["obligor"], cells.frame[header]):
            raise InputError(f"{cells.source.path} {_mixed(cells, header)}")


def rating_types(table: Table, obligors: pl.Series) -> pl.Series | None:
    """Each row's type of rating, numbered by preference, if obligors pass from one type to another.

    Moody's withdraws the issuer rating of a company that falls below Baa3, and rates its corporate family
    instead. Types that run side by side are followed only in the order in which `--where` lists them.
    """
    cells, rank = table.cells, None
    wanted = dict(zip(cells.where_headers, cells.source.where.values(), strict=True))
    for header in () if cells.assumes("one-history") else filter(None, map(cells.find, _TYPES)):
        values = cells.frame[header]
        if header in wanted:
            _warn_of_hidden_moves(table, header, wanted[header])
        if not _varies(obligors, values):
            continue
        spans = _spans(table.frame.with_columns(obligor=obligors, type=values))
        if header in wanted:
            order = wanted[header].split("|")
        elif _overlap(spans):
            raise InputError(f"{cells.source.path} {_mixed(cells, header, '|'.join(_chain(spans, values)))}")
        else:
            order = _by_frequency(values)
        places = {label_key(name): place for place, name in enumerate(order)}
        numbers = {value: places[label_key(value)] for value in values.drop_nulls().unique()}
        own = values.replace_strict(numbers, default=len(order), return_dtype=pl.Int64)
        rank = own if rank is None else rank * (len(order) + 1) + own
        cells.use(cells.read.used | {name_key(header): header})
        cells.warn("types-followed", f"Followed each obligor across the {header!r} {listing(order)}.")
    return None if rank is None else rank.rank("dense")


def _spans(actions: pl.DataFrame) -> pl.DataFrame:
    """For each obligor and long-term type: its first day, and its last if it was then withdrawn."""
    symbols = actions["rating"].unique().to_list()
    gone = [s for s in symbols if is_withdrawn(s)]
    short = [s for s in symbols if notch(s) is None and not is_default(s) and not s.startswith("withdrawn")]
    day, rating = pl.col("date").cast(pl.Int64), pl.col("rating")
    return (
        actions.drop_nulls("type")
        .with_columns(ends=rating.is_in(gone), short=rating.is_in([s for s in short if s not in gone]))
        .sort("date", "ends")
        .group_by("obligor", "type", maintain_order=True)
        .agg(
            start=day.first(),
            end=pl.when(pl.col("ends").last()).then(day.last()),
            short=pl.col("short").any(),
        )
    )


def _pairs(spans: pl.DataFrame) -> pl.DataFrame:
    return spans.join(spans, on="obligor", suffix="_next").filter(pl.col("type") != pl.col("type_next"))


def _overlap(spans: pl.DataFrame) -> bool:
    later = _pairs(spans).filter(pl.col("start_next") >= pl.col("start"))
    return (later["end"].fill_null(2**40) > later["start_next"] + _HAND_OVER).any()


def _hand_overs(spans: pl.DataFrame) -> pl.DataFrame:
    """Where one type is withdrawn while another, of long-term ratings, begins or goes on."""
    goes_on = pl.col("end_next").fill_null(2**40) > pl.col("end") + _HAND_OVER
    short = spans.filter("short")["type"].unique().to_list()
    begun = pl.col("start_next") <= pl.col("end") + _HAND_OVER
    return _pairs(spans).filter(
        begun & goes_on & ~pl.col("type_next").is_in(short) & ~pl.col("type").is_in(short)
    )


def _chain(spans: pl.DataFrame, values: pl.Series) -> list[str]:
    """The commonest long-term type, and those that obligors pass to it from, or from it to."""
    usual, short = _by_frequency(values), set(spans.filter("short")["type"])
    links = _hand_overs(spans).select("type", "type_next").unique().rows()
    chain = {next((name for name in usual if name not in short), usual[0])}
    for _ in usual:
        chain |= {name for link in links if chain.intersection(link) for name in link}
    return [name for name in usual if name in chain]


def _warn_of_hidden_moves(table: Table, header: str, wanted: str) -> None:
    cells, rest = table.cells, table.cells.passed_over
    if rest is None:
        return
    for other, value in zip(cells.where_headers, cells.source.where.values(), strict=True):
        if other != header:
            rest = rest.filter(pl.col(other).str.to_lowercase().is_in(value.lower().split("|")))
    key = pl.coalesce(cells.form.get(KEYED_ON, table.headers["obligor"]), table.headers["obligor"])
    rest = (
        rest.with_columns(key.alias(table.headers["obligor"]))
        .select(**{name: pl.col(h) for name, h in table.headers.items()}, type=pl.col(header))
        .drop_nulls()
    )
    day_first = (cells.source.dates or cells.form.get("dates")) != "month-first"
    days = {text: read_date(text, day_first) for text in rest["date"].unique()}
    rest = rest.with_columns(
        pl.col("date").replace_strict(days, default=None, return_dtype=pl.Date)
    ).drop_nulls()
    kept = table.frame.select(*table.headers, type=cells.frame[header])
    kept = kept.with_columns(obligor=cells.frame.select(key).to_series())
    moves = _hand_overs(_spans(pl.concat([kept, rest.filter(pl.col("date") <= kept["date"].max())])))
    chosen = kept["type"].unique().to_list()
    moves = moves.filter(pl.col("type").is_in(chosen))
    followed = moves.filter(pl.col("type_next").is_in(chosen))["obligor"].to_list()
    moves = moves.filter(~pl.col("obligor").is_in(followed))
    if moves.height:
        following = _by_frequency(moves["type_next"])
        cells.warn(
            "moves-hidden",
            f"{moves['obligor'].n_unique():,} obligor(s) count as withdrawn, but go on under the {header!r} "
            f"{listing(following)}, so their moves are missed, such as falls to speculative grade. "
            f'Follow them with --where "{header}={wanted}|{following[0]}".',
        )


def across_types(frame: pl.DataFrame, default: int, same_day: str) -> pl.DataFrame:
    """One history per obligor: that of the most preferred `type` in force, and a default under any."""
    state, day = pl.col("state"), pl.col("date").cast(pl.Int64)
    several = pl.col("type").n_unique().over("obligor") > 1
    standing = {
        "worst": pl.when(state == WITHDRAWN).then(default + 1).otherwise(state),
        "first": -pl.col("row"),
        "last": pl.col("row"),
    }[same_day]

    def latest(value: pl.Expr, where: pl.Expr) -> pl.Expr:
        return pl.when(where).then(value).forward_fill().over("obligor")

    rated = latest(day, state.is_between(0, default - 1))
    in_force, defaulted = [], []
    for number in frame["type"].unique().sort():
        now, since = (latest(value, pl.col("type") == number) for value in (state, day))
        in_force.append(pl.when(now.is_between(0, default - 1)).then(now))
        # A default stands until the obligor is rated anew.
        defaulted.append(((now == default) & (rated.fill_null(0) <= since + _HAND_OVER)).fill_null(False))
    joint = pl.when(pl.any_horizontal(defaulted)).then(default).otherwise(pl.coalesce(*in_force, WITHDRAWN))
    rows = frame.filter(several).sort("obligor", "date", standing).with_columns(joint=joint)
    days = rows.group_by("obligor", "date", maintain_order=True).agg(
        state=pl.when((state == default).any()).then(default).otherwise(pl.col("joint").last()),
        row=pl.col("row").first(),
    )
    bridged = (state == WITHDRAWN) & ((day.shift(-1) - day).over("obligor") <= _HAND_OVER).fill_null(False)
    names = ["date", "obligor", "state", "row"]
    return pl.concat(
        [frame.filter(~several).select(names), days.filter(~bridged).select(names)], how="vertical_relaxed"
    )


def refuse_interleaved(table: Table, frame: pl.DataFrame, default: int) -> None:
    """Refuse a column under each of whose values an obligor has a history of its own.

    In one history, a rating is nearer to the last one than to any before it. In two that are interleaved,
    it is nearer to the last one with the same value in that column.
    """
    cells = table.cells
    for header in () if cells.assumes("one-history") else table.other_headers:
        if not 1 < cells.frame[header].n_unique() <= _MOST_SERIES:
            continue
        rows = frame.with_columns(series=cells.frame[header]).filter(
            pl.col("state").is_between(0, default - 1)
        )
        nearer, further, moves, describes = _returns(rows.drop_nulls().sort("obligor", "date", "row"))
        chance = bdtrc(nearer - 1, nearer + further, 0.5) if nearer else 1.0
        # A column such as "upgrade or downgrade" gives some of that pattern in a single history too.
        # Agencies follow each other closely, so their margin is small and takes a long file to show.
        margin = 1.25 if chance < 1e-5 else 3
        is_clear = nearer >= 0.85 * moves and not further if describes else nearer >= margin * further
        if is_clear and chance < (0.02 if describes else 0.001):
            raise InputError(
                f"{cells.source.path} {_mixed(cells, header)} Ratings keep returning to the last one with "
                "the same value there. If it is all one history, give --assume one-history."
            )
        if (is_clear and chance < 0.13) if describes else (nearer >= 2 * further and chance < 0.05):
            cells.warn("possible-series", f"The file perhaps {_mixed(cells, header)}")


def _returns(rows: pl.DataFrame) -> tuple[int, int, int, bool]:
    """How many ratings are nearer to their series' last than to the obligor's last, how many further, how
    many moves could have been either, and whether the series follows from the move or from the rating."""
    state = pl.col("state")
    rows = rows.with_columns(
        last=state.shift(1).over("obligor"), own=state.shift(1).over("obligor", "series")
    )
    moves = rows.filter(state != pl.col("last")).with_columns(down=state > pl.col("last"))
    lead = (
        rows.select((state - pl.col("last")).abs() - (state - pl.col("own")).abs()).to_series().drop_nulls()
    )

    def follows(frame: pl.DataFrame, given: str, outcome: str) -> bool:
        best = frame.group_by(given, outcome).len().group_by(given).agg(pl.col("len").max())
        return bool(best.select(whole_sum(pl.col("len"))).item() >= 0.95 * frame.height)

    states, held = rows["state"].n_unique(), rows.n_unique(["obligor", "state"])
    if states > 2 and held < states * rows["obligor"].n_unique() and follows(rows, "series", "state"):
        return 0, 0, 0, True  # the rating in another form, such as its PD
    describes = follows(moves, "series", "down") or follows(rows, "state", "series")
    signs = np.sign(lead.to_numpy())
    return int((signs > 0).sum()), int((signs < 0).sum()), moves["own"].count(), describes
