"""How often the readers' arithmetic checks misfire on sound generated files, and how often they find a fault.

python benchmarks/reader_false_alarms.py [FILES_OF_EACH_KIND [KIND]]
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.credit.scales import LETTERS
from obligor.lib.errors import InputError
from obligor.lib.migration.actions import actions_from
from obligor.lib.migration.reading import open_ratings
from obligor.schemas.settings.base import Source
from obligor.schemas.settings.calibrate import CalibrateSettings

ALARMS = {
    *("possible-total", "total-left-out", "repeated-loans", "stacked-books", "cohort-sizes"),
    *("possible-sizes", "possible-series", "footnotes", "two-row-header", "unused-column"),
}
Rows = list[list[Any]]
Random = np.random.Generator


def word(rng: Random) -> str:
    return "".join(rng.choice(list("bdklmnprvaeiou"), 7)).title()


def book(rng: Random, fault: bool) -> Rows:
    """3 to 300 loans, in cents, whole numbers or round lots. An obligor may have several, or be Total SA."""
    size = int(np.exp(rng.uniform(np.log(6 if fault else 3), np.log(300))))
    lot = rng.choice([0.01, 1, 50])
    amounts = (np.ceil(rng.lognormal(5, rng.uniform(0.3, 2), size) / lot) * lot).round(2)
    names = [word(rng) for _ in range(size)] if rng.random() < 0.7 else [f"C{i}" for i in range(size)]
    names = rng.choice(names, size).tolist() if rng.random() < 0.4 else names
    if rng.random() < 0.2:
        names[rng.integers(size)] = "Total SA"
    pds, sectors = rng.choice([0.001, 0.004, 0.01, 0.03, 0.08], size), np.sort(rng.integers(3, size=size))
    rows = [
        [
            name,
            amount,
            0.45,
            pd,
            f"S{sector}",
            f"{rng.integers(2021, 2024)}-06-30",
            rng.choice(["Term", "RCF"]),
        ]
        for name, amount, pd, sector in zip(names, amounts, pds, sectors, strict=True)
    ]

    def total(of: Rows) -> list[Any]:  # under a name that says nothing
        ead, pd = np.array([[row[1], row[3]] for row in of]).T
        return [word(rng), round(ead.sum(), 2), 0.45, round(ead @ pd / ead.sum(), 4), *of[0][4:]]

    if fault and rng.random() < 0.5:
        groups = [[row for row in rows if row[4] == f"S{sector}"] for sector in np.unique(sectors)]
        rows = [row for group in groups for row in (*group, total(group))]
    elif fault:
        rows.append(total(rows))
    return [["obligor", "ead", "lgd", "pd", "sector", "booked", "product"], *rows[:: rng.choice([1, -1])]]


def repeating_book(rng: Random, fault: bool) -> Rows:
    """4 to 200 loans with ids, branches and periods, whose obligors recur. The fault is a copy or a snapshot.

    A sound one has two equal tranches and no ids, or a round loan at one end that is half of the book.
    """
    size, lot = int(np.exp(rng.uniform(np.log(4), np.log(200)))), rng.choice([0.01, 1, 50])
    names = [word(rng) for _ in range(max(3, int(size * rng.uniform(0.3, 1))))]
    amounts = (np.ceil(rng.lognormal(5, rng.uniform(0.3, 2), size) / lot) * lot).round(2)
    branches, first = (
        dict(zip(names, rng.integers(100, 400, len(names)), strict=True)),
        rng.integers(2018, 2023),
    )
    rows = [
        [
            f"K-{1000 + i}",
            name,
            amount,
            rng.choice([0.004, 0.01, 0.03]),
            f"B{branches[name]}",
            rng.integers(first, 2024),
        ]
        for i, (name, amount) in enumerate(zip(rng.choice(names, size), amounts, strict=True))
    ]
    header, way = [word(rng), "obligor", "ead", "pd", "branch", "period"], rng.random() < 0.5
    if fault and way:
        return [header, *rows, *rows[: rng.integers(1, size + 1)]]
    if fault:
        later = [[*row[:2], round(row[2] * rng.uniform(0.9, 1), 2), *row[3:5], 2024] for row in rows]
        return [header, *([*row[:5], 2023] for row in rows), *later[size // 10 :]]
    if way:
        return [row[1:] for row in (header, rows[0], *rows)]
    half = float(f"{1.1 * amounts.sum():.1e}")
    rows[0][2] = round(rows[0][2] + half - amounts.sum(), 2)
    return [header, *[*rows, ["K-999", word(rng), half, 0.01, "B1", 2023]][:: rng.choice([1, -1])]]


def default_history(rng: Random, fault: bool) -> Rows:
    """2 to 8 segments over 5 to 40 years, with 0.3 to 100 defaults a year and a common cycle."""
    years, count = int(rng.integers(5, 41)), int(rng.integers(2, 9))
    means = np.exp(rng.uniform(np.log(0.3), np.log(100), count))
    counts = rng.poisson(means * rng.lognormal(0, rng.uniform(0.1, 0.8), (years, 1)))
    names = [word(rng) for _ in range(count)]
    if fault and rng.random() < 0.5:
        counts, names = np.column_stack([counts.sum(axis=1), counts]), [word(rng), *names]
    elif fault:
        sizes = (50 * means + 50) * np.exp(rng.normal(0.02, 0.05, (years, count)).cumsum(axis=0))
        counts = np.column_stack([counts, sizes.astype(int)])
        names = [f"{name}_{mark}" for mark in "XY" for name in names]
    return [["year", *names], *([1980 + year, *row] for year, row in enumerate(counts))]


def rating_history(rng: Random, fault: bool) -> Rows:
    """5 to 60 obligors whose ratings walk, with an outlook, the kind of each action and a PD beside them."""
    rows: Rows = [["obligor", "date", "rating", "outlook", "action", "basis", "pd"]]
    for obligor in range(rng.integers(5, 61)):
        start = int(rng.integers(1, 5))
        for basis in range(1 + fault):
            grade, day, move = start + basis * int(rng.integers(3)), date(2005, 1, 1), 0
            for number in range(rng.integers(2, 9)):
                day += timedelta(int(rng.integers(30, 700)))
                coming = int(np.clip(grade + rng.choice([-1, 0, 1], p=[0.2, 0.5, 0.3]), 0, 6)) - grade
                outlook = ("stable", "negative", "positive")[coming if rng.random() < 0.6 else 0]
                action = ("affirmed", "down", "up")[move] if number else "new"
                rows.append(
                    [f"o{obligor}", day, LETTERS[grade], outlook, action, "XY"[basis], 3**grade / 1e4]
                )
                grade, move = grade + coming, coming
    return rows


def read_actions(path: Path) -> Any:
    actions_from(cells := open_ratings(Source(path=path)), CalibrateSettings())
    return cells


def outcome(rows: Rows, read: Callable[[Path], Any], path: Path) -> str:
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    try:
        codes = {note.code for note in read(path).warnings} & ALARMS
    except InputError:
        return "refused"
    return "changed" if codes & {"total-left-out", "cohort-sizes"} else "warned" if codes else "silent"


def main(files: str = "1000", only: str | None = None) -> None:
    kinds = {
        book: read_portfolio,
        repeating_book: read_portfolio,
        default_history: read_default_counts,
        rating_history: read_actions,
    }
    with tempfile.TemporaryDirectory() as folder:
        for make, read in (kind for kind in kinds.items() if only in (None, kind[0].__name__)):
            for fault, count in ((False, int(files)), (True, int(files) // 5)):
                made = (make(np.random.default_rng([2, seed, fault]), fault) for seed in range(count))
                found = Counter(outcome(rows, read, Path(folder, "table.csv")) for rows in made)
                print(f"{make.__name__}, {'with a fault' if fault else 'sound'}: {dict(found)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
