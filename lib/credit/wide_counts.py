"""What each column of a wide default history is: a segment's defaults, its cohort size, or neither."""

import re
from collections import Counter, defaultdict

import numpy as np
import polars as pl
from scipy.special import chdtr, stdtr

from ..errors import InputError
from ..io.cells import Cells
from ..io.faults import listing
from ..io.keys import label_key, name_key, words
from ..io.matrix import parse_block
from ..io.table import Table
from ..io.totals import column_sums, is_named_total
from ..io.units import amount_unit
from ..numerics.arrays import Floats, Ints

_PAIRED = re.compile(r"(defaults|obligors)[\W_]*(.+)|(.+?)[\s_.:]*(defaults|obligors)[\W\d]*", re.IGNORECASE)
_SAYS_DEFAULT = re.compile(
    r"(?i)default|(?<![a-z])(def|dflt)s?(?![a-z])|ausf[aä]ll|d[ée]faut|impago|incumpl|insolven|bankrupt|failure"
)
_SAYS_RATE = re.compile(
    r"(?i)(?<![a-z])(?<!fixed.)(?<!floating.)(?<!variable.)(rates?|ratio|quote|taux|tasa)(?![a-z])"
)
_BOUNDARY = re.compile(
    r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=[A-Z])(?=[a-z]{3})|(?=(?i:defaults?)$)"
)
_SAYS_ROW = re.compile(r"(?i)(n[or°]?|#|id|index|obs|row|t|trend)\.?")
_BAND = re.compile(r"[<>≤≥]|\d\s*(-|\u2013|to)\s*\d")
_LEAST_AMOUNT = 1000  # in plain units of a currency
_RARE = 8  # a cohort is at least so many times its defaults, where no name says which is which

Columns = dict[str, Floats]  # by header, oldest period first
Roles = dict[str, dict[str, str]]  # segment -> "defaults" or "obligors" -> header


def wide_counts(table: Table, headers: list[str]) -> pl.DataFrame:
    """One column per segment, or two: its defaults and its cohort size."""
    cells, order = table.cells, table.frame["period"].arg_sort().to_numpy()
    values = _counts(cells, headers)
    if not values:
        raise InputError(f"{cells.source.path} has no counts beside its periods. Add a column of defaults.")
    if not cells.assumes("counts"):
        values = _without_running(table, values, order)
    found = _named_roles(cells, {header: table.further.get(header, header) for header in values})
    if not any("obligors" in roles for roles in found.values()) and not cells.assumes("counts"):
        found = _with_sizes(cells, found, {header: column[order] for header, column in values.items()})
    cells.use(table.headers | {f"{name} {role}": h for name in found for role, h in found[name].items()})
    wanted = {"defaults"}.union(*found.values())
    parts = []
    for segment, roles in found.items():
        for role in sorted(wanted - set(roles)):
            raise InputError(
                f"{cells.source.path} has no column of {role} for {segment!r}. Add it, name it with "
                f'--columns "{segment} {role}=NAME", or give --ignore "{next(iter(roles.values()))}".'
            )
        part = pl.DataFrame({role: values[roles[role]] for role in sorted(wanted)}).fill_nan(None)
        if "obligors" in roles:
            short = (part["obligors"].fill_null(-1) < part["defaults"]).fill_null(False)
            cells.refuse(roles["obligors"], short, "missing, or fewer than the defaults. Correct it.")
        parts.append(part.with_columns(table.frame["period"], segment=pl.lit(segment)))
    return pl.concat(parts)


def _counts(cells: Cells, headers: list[str]) -> Columns:
    """Rates and amounts beside the counts are left out. Alone, they are refused."""
    values = dict(zip(headers, parse_block(cells, headers, whole=True).T, strict=True))
    broken = {
        header: (
            pl.Series(np.nan_to_num(column) % 1 != 0) | cells.frame[header].str.ends_with("%")
        ).fill_null(False)
        for header, column in values.items()
    }
    others = [
        header
        for header, column in values.items()
        if 2 * broken[header].sum() > max(2, (column > 0).sum())
        or _is_amount(header, column)
        or (_SAYS_RATE.search(header) and (broken[header].any() or _SAYS_DEFAULT.search(header)))
    ]
    counts = {header: column for header, column in values.items() if header not in others}
    if others and any((c > 0).sum() > 2 or _SAYS_DEFAULT.search(header) for header, c in counts.items()):
        cells.warn("unused-column", f"Left out {listing(others)}: rates or amounts, not counts of defaults.")
        values = counts
    for header, column in values.items():
        cells.refuse(
            header,
            broken[header] & (broken[header].cum_sum() == 1),
            "the file holds default rates, and a count model needs the numbers of defaults and of obligors "
            "behind them. Give a file with the columns period, segment, defaults and obligors.",
        )
        cells.refuse(header, pl.Series(np.nan_to_num(column) < 0), "a count is at least 0. Correct it.")
    return values


def _without_running(table: Table, values: Columns, order: Ints) -> Columns:
    """Less the columns that number the rows, or that add up others from the first period on."""
    block = np.nan_to_num(np.column_stack([*values.values()]))[order]
    cells, kept, place = table.cells, dict(values), table.cells.frame.columns.index
    for at, (header, column) in enumerate(zip(values, block.T, strict=True)):
        steps, others = np.diff(column), np.delete(block, at, axis=1)[1:]
        if len(kept) == 1 or len(steps) < 4:
            break
        sources = np.column_stack([others, others.sum(axis=1)])
        is_counter = values[header][0] <= 1 and (np.diff(values[header]) == 1).all()
        if is_counter and (place(header) < place(table.headers["period"]) or _SAYS_ROW.fullmatch(header)):
            what = "only numbers the rows"
        elif (steps > 0).sum() > 3 and (sources == steps[:, None]).all(axis=0).any():
            what = "is a running total"
        else:
            continue
        cells.warn("unused-column", f"Left out {header!r}, which {what}. --assume counts keeps it.")
        del kept[header]
    return kept


def _is_amount(header: str, column: Floats) -> bool:
    """Loss (EUR m) is one. Bonds (USD) with small whole numbers is a segment, and so is SME (< EUR 50 m)."""
    power = amount_unit(header).power
    if power is None or _PAIRED.fullmatch(header) or not re.search(r"[(\[%]", header) or _BAND.search(header):
        return False
    return bool(power or np.nan_to_num(column).max() >= _LEAST_AMOUNT)


def _named_roles(cells: Cells, names: dict[str, str]) -> Roles:
    """From names such as `BB defaults` and `BB obligors`. Any other is that of a segment."""
    found: Roles = {}
    spelling: dict[str, str] = {}
    stems = Counter(match.groups() for name in names.values() if (match := _PAIRED.fullmatch(name)))
    for header, name in names.items():
        match = _PAIRED.fullmatch(name)
        match = match if match and stems[match.groups()] == 1 else None  # as in Pool defaults 1 and 2
        segment = (match[2] or match[3]) if match else name
        role = name_key(match[1] or match[4]) if match else "defaults"
        roles = found.setdefault(spelling.setdefault(label_key(segment), segment), {})
        if match and role == "defaults" and role in roles and not _PAIRED.fullmatch(names[roles[role]]):
            roles["obligors"] = roles.pop(role)  # as in BB, BB defaults
        elif not match and role in roles and _PAIRED.fullmatch(names[roles[role]]):
            role = "obligors"
        if roles.setdefault(role, header) != header:
            raise InputError(
                f"{cells.source.path}: {listing([roles[role], header])} are one segment. Keep one."
            )
    return found


def _with_sizes(cells: Cells, found: Roles, values: Columns) -> Roles:
    """Cohort sizes under any other name are larger than the defaults, and far steadier."""
    segments = {roles["defaults"]: segment for segment, roles in found.items()}
    named = [header for header in values if _SAYS_DEFAULT.search(header)]
    pairs = _paired_by_stem(values, named) or _paired_in_order(values, named, segments)
    if not pairs and (totals := _totals(values)) and not cells.assumes("no-totals"):
        pairs = _paired_by_stem({h: column for h, column in values.items() if h not in totals}, named)
        if pairs:
            cells.warn("total-left-out", f"Left out the totals {listing(totals)}.")
    remedy = "If every column counts defaults, give --assume counts."
    if pairs:
        read = ", ".join(f"{size!r} for {defaults!r}" for defaults, size in [*pairs.values()][:8])
        cells.warn("cohort-sizes", f"Took as cohort sizes, not as defaults: {read}. {remedy}")
        return {segment: {"defaults": d, "obligors": size} for segment, (d, size) in pairs.items()}
    least = {header: np.nansum(column) / _RARE for header, column in values.items()}
    sizes = [h for h in values if h not in named and _is_steady(values[h]) and np.nanmedian(values[h]) >= 50]
    rest = [header for header in values if header not in sizes]
    sizes = [header for header in sizes if rest and all(np.nansum(values[r]) <= least[header] for r in rest)]
    if sizes:
        mapping = f'"{segments[rest[0]]} obligors={sizes[0]}"' if len(sizes) == len(rest) else None
        pairing = f'"defaults={rest[0]},obligors={sizes[0]}"' if len(values) == 2 else mapping
        text = (
            f"{listing(sizes)} may hold cohort sizes, being large and steady. "
            + (f"Name each, as with --columns {pairing}, or leave" if pairing else "Leave")
            + f' it out, as with --ignore "{sizes[0]}". {remedy}'
        )
        defaults = np.nansum([values[header] for header in rest], axis=0)
        hinted = set(rest) <= set(named)
        if any(_is_too_steady(values[h]) or (hinted and _is_stock(values[h], defaults)) for h in sizes):
            raise InputError(f"{cells.source.path}: {text}")
        cells.warn("possible-sizes", f"Counted as defaults, though {text}")
    return found


def _totals(values: Columns) -> list[str]:
    sums = {found.at for found in column_sums(np.column_stack([*values.values()])) if found.chance < 1e-4}
    return [
        header for at, header in enumerate(values) if at in sums or is_named_total(" ".join(words(header)))
    ]


def _change(column: Floats) -> float:
    """The typical relative change from one period to the next."""
    known = column[np.isfinite(column)]
    return float(np.median(np.abs(np.diff(np.log1p(known))))) if len(known) > 2 else np.inf


def _is_steady(column: Floats) -> bool:
    return _change(column) <= 0.12


def _is_too_steady(column: Floats) -> bool:
    """Whether it moves less than counts of independent events would even at a constant rate."""
    known = column[np.isfinite(column) & (column > 0)]
    steps = np.diff(known) ** 2 / (known[1:] + known[:-1])
    return len(steps) > 3 and bool(chdtr(len(steps), steps.sum()) < 0.001)


def _shares_cycle(column: Floats, defaults: Floats) -> bool:
    """Whether it rises and falls with the defaults, as those of another segment do."""
    steps = np.diff(np.log1p([column, defaults]))
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    if (freedom := steps.shape[1] - 2) < 3 or not np.ptp(steps, axis=1).all():
        return False
    r = np.corrcoef(steps)[0, 1].clip(-0.999, 0.999)
    return bool(stdtr(freedom, -r * np.sqrt(freedom / (1 - r**2))) < 0.01)


def _is_stock(column: Floats, defaults: Floats) -> bool:
    """Whether it moves as a cohort does: by little or smoothly, and not with the defaults."""
    known = column[np.isfinite(column)]
    is_smooth = len(known) > 3 and np.mean(np.diff(known) ** 2) < np.var(known) / 2
    is_calm = is_smooth or _change(column) <= 0.02
    return _is_too_steady(column) or bool(is_calm and not _shares_cycle(column, defaults))


def _can_hold(sizes: Floats, defaults: Floats) -> bool:
    return not (np.nan_to_num(sizes, nan=-1) < defaults).any()


def _are_sizes(pairs: list[tuple[str, str]], values: Columns, named: list[str], marked: bool = False) -> bool:
    """`marked` says that the headers pair as a segment's two columns do, and as two segments would not."""
    if not all(_can_hold(values[size], values[defaults]) for defaults, size in pairs):
        return False
    defaults, sizes = (
        np.nansum([values[header] for header in side], axis=0) for side in zip(*pairs, strict=True)
    )
    if all(d in named and size not in named for d, size in pairs):
        return bool(sizes.sum() >= 2 * defaults.sum())
    if sizes.sum() < _RARE * defaults.sum() or _change(sizes) > min(0.12, _change(defaults) / 2):
        return False
    # Corporate loans and Retail loans pair by a word too, so the figures must tell.
    return marked or (_is_stock(sizes, defaults) if len(pairs) > 1 else _is_too_steady(sizes))


def _paired_by_stem(values: Columns, named: list[str]) -> dict[str, tuple[str, str]]:
    """Two families of headers that name the same segments, as Farm_D, Shop_D and N Farm, N Shop do."""
    if len(values) == 2 and not named and all(header.isalpha() and header.istitle() for header in values):
        return {}  # Corporate and Consumer share no more than an initial
    families: dict[str, dict[str, tuple[str, str]]] = defaultdict(dict)  # affix -> key -> stem, header
    for header in values:
        families[""][name_key(header)] = header, header
        for cut in _BOUNDARY.finditer(header):
            left, right = header[: cut.start()].rstrip(" _"), header[cut.end() :].rstrip(")] ")
            if left and right:
                families[f"{label_key(left)}-"][label_key(right)] = right, header
                families[f"-{label_key(right)}"][label_key(left)] = left, header
    plain = {label_key(header): (header, header) for header in values}
    halves = {affix: family for affix, family in families.items() if affix and 2 * len(family) == len(values)}
    for affix, one in halves.items():
        bare = {key: plain[key] for key in one if key in plain}
        for other_affix, other in (
            pair for pair in (halves | {"": bare}).items() if pair[1].keys() == one.keys()
        ):
            marked = min(len(affix), len(other_affix)) <= 2  # by a letter, or by an addition to one name
            for defaults, sizes in ((one, other), (other, one)):
                pairs = {stem: (header, sizes[key][1]) for key, (stem, header) in defaults.items()}
                covered = {header for pair in pairs.values() for header in pair}
                if len(covered) == len(values) and _are_sizes([*pairs.values()], values, named, marked):
                    return pairs
    return {}


def _paired_in_order(
    values: Columns, named: list[str], segments: dict[str, str]
) -> dict[str, tuple[str, str]]:
    """One column that is named for defaults, and one that is not and holds them steadily."""
    others = [header for header in values if header not in named]
    if not (len(named) == len(others) == 1 and _is_steady(values[others[0]])):
        return {}
    (defaults,), (size,) = named, others
    # Beside Corporate defaults or Bankruptcies, the other may be a segment too, such as Retail or Arrears.
    is_alone = len(words(defaults)) == 1 and not re.search("(?i)insolven|bankrupt|failure", defaults)
    are_akin = not {word[:4] for word in words(defaults)}.isdisjoint(word[:4] for word in words(size))
    is_rare = np.nansum(values[size]) >= _RARE * np.nansum(values[defaults])
    is_clear = is_alone or are_akin or (is_rare and _is_stock(values[size], values[defaults]))
    is_pair = is_clear and _are_sizes([(defaults, size)], values, named)
    return {segments[defaults]: (defaults, size)} if is_pair else {}
