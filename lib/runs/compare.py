"""What moved between two stored runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile
from pathlib import PurePath
from typing import Any

from ..formats import amount
from ..io.plain import flatten
from ..io.results import StoredResult
from ..report.blocks import Headline, Section, Table, Verdict

Moves = dict[str, tuple[Any, Any]]  # key -> (before, after)
_SHOWN, _TABLES, _ROWS, _COLUMNS = 25, 4, 10, 3
_FIRST = ("capital", "es", "el", "exposure", "ead")  # of a table's columns


@dataclass(frozen=True)
class RunComparison:
    first: str
    second: str
    figures: Moves
    settings: Moves
    inputs: Moves  # file name -> hashes
    software: Moves
    headlines: dict[str, str]  # the figures to list first, with their labels

    def summary(self) -> dict[str, Any]:
        groups = {name: getattr(self, name) for name in ("figures", "settings", "inputs", "software")}
        moves = {name: {k: {"a": a, "b": b} for k, (a, b) in group.items()} for name, group in groups.items()}
        return {"a": self.first, "b": self.second, **moves}

    def section(self) -> Section:
        keys = sorted(self.figures, key=lambda key: not key.startswith("capital."))
        leading = [key for key in keys if key in self.headlines]
        tables = {key: table for key in keys if (table := _table(key, *self.figures[key]))}
        keys.sort(key=lambda key: (key in tables, key not in self.headlines))
        rows = [(key, *map(_cell, self.figures[key]), _change(*self.figures[key])) for key in keys[:_SHOWN]]
        more = f"{len(keys) - _SHOWN:,} more moved; --json lists all." if len(keys) > _SHOWN else ""
        causes = [(f"setting {key}", _cell(a), _cell(b)) for key, (a, b) in self.settings.items()]
        for kind, moves in (("input ", self.inputs), ("", self.software)):
            causes += [(kind + key, _cell(a)[:12], _cell(b)[:12]) for key, (a, b) in moves.items()]
        header = (self.first[:8], self.second[:8])
        return Section(
            f"Run {header[0]} against run {header[1]}",
            [self._headline(key) for key in leading],
            blocks=[
                Table("What differs in the set-up", ("", *header), causes)
                if causes
                else "The inputs, settings and software are the same.",
                *list(tables.values())[:_TABLES],
                Table("Figures that moved", ("", *header, "Change"), rows, more)
                if rows
                else Verdict("No figure moved.", "good"),
            ],
        )

    def _headline(self, key: str) -> Headline:
        before, after = self.figures[key]
        note = ", ".join(filter(None, [f"from {_cell(before)}", _change(before, after)]))
        return Headline(f"{key.partition('.')[0]}: {self.headlines[key]}", _cell(after), note)


def compare_runs(first: StoredResult, second: StoredResult) -> RunComparison:
    a, b = first.manifest, second.manifest
    return RunComparison(
        a.run_id,
        b.run_id,
        figures=moves(_figures(a.summary), _figures(b.summary)),
        settings=moves(*({"as_of": run.as_of, **flatten(_named(run.study))} for run in (a, b))),
        inputs=moves(*(_by_name(run.inputs) for run in (a, b))),
        software=moves(*({"code": run.code, **run.packages} for run in (a, b))),
        headlines=a.headlines | b.headlines,
    )


def _figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    words = (".warnings", ".assumptions")
    return {key: value for key, value in flatten(summary).items() if not key.endswith(words)}


def moves(before: Mapping[str, Any], after: Mapping[str, Any]) -> Moves:
    pairs = {key: (before.get(key), after.get(key)) for key in (*before, *after)}
    return {key: (a, b) for key, (a, b) in pairs.items() if a != b}


def _named(settings: Any) -> Any:
    """Paths as file names, since the same study in another folder is not another study."""
    if isinstance(settings, dict):
        return {k: PurePath(v).name if k == "path" else _named(v) for k, v in settings.items()}
    return [_named(item) for item in settings] if isinstance(settings, list) else settings


def _by_name(inputs: Mapping[str, str]) -> dict[str, str]:
    names = {PurePath(path).name: digest for path, digest in inputs.items()}
    return names if len(names) == len(inputs) else dict(inputs)


def _table(title: str, before: Any, after: Any) -> Table | None:
    """Two lists of records side by side, matched by the texts that lead each record."""
    lists = [rows or [] for rows in (after, before)]
    if not all(isinstance(rows, list) and all(isinstance(row, dict) for row in rows) for rows in lists):
        return None
    records = [row for rows in lists for row in rows]
    columns = list(records[0]) if records else []
    keys = list(takewhile(lambda name: not isinstance(records[0][name], float | dict | list), columns))
    for count in range(1, len(keys) + 1):  # as few as tell the rows apart
        new, old = (
            {
                " / ".join("-" if row.get(k) is None else str(row[k]) for k in keys[:count]): row
                for row in rows
            }
            for rows in lists
        )
        if [len(new), len(old)] == [*map(len, lists)]:
            break
    else:
        new, old = ({str(at): row for at, row in enumerate(rows, 1)} for rows in lists)
        count = 0
    pairs = {name: (old.get(name, {}), new.get(name, {})) for name in (*new, *old)}
    moved = [
        column
        for column in dict.fromkeys([*(name for name in _FIRST if name in columns), *columns])
        if column not in keys[:count] and any(a.get(column) != b.get(column) for a, b in pairs.values())
    ][:_COLUMNS]
    rows = [
        [name, *(_cell(side.get(column)) for column in moved for side in pair)]
        for name, pair in pairs.items()
        if pair[0] != pair[1]
    ]
    header = [" / ".join(keys[:count]), *(f"{column} {run}" for column in moved for run in "AB")]
    more = f"{len(rows) - _ROWS:,} more rows moved." if len(rows) > _ROWS else ""
    if not all(a and b for a, b in pairs.values()):
        more = f"A dash is a row that the run does not list, which need not be zero. {more}".strip()
    return Table(title, header, rows[:_ROWS], more) if moved else None


def _cell(value: Any) -> str:
    if isinstance(value, list):
        is_short = len(value) <= 3 and not any(isinstance(item, dict | list) for item in value)
        value = ", ".join(map(_cell, value)) if is_short else f"a list of {len(value):,}"
    text = amount(value) if value is None or isinstance(value, float) else str(value)
    return text if len(text) <= 28 else text[:25] + "..."


def _change(before: Any, after: Any) -> str:
    if not (isinstance(before, int | float) and isinstance(after, int | float) and before):
        return ""
    change = (after - before) / abs(before)
    return f"{change:+.2%}" if abs(change) >= 5e-5 else f"{change:+.0e}"
