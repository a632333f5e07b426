"""What moved between two stored runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from ..formats import amount
from ..io.plain import flatten
from ..io.results import StoredResult
from ..report.blocks import Section, Table, Verdict

Moves = dict[str, tuple[Any, Any]]  # key -> (before, after)
_SHOWN = 25


@dataclass(frozen=True)
class RunComparison:
    first: str
    second: str
    figures: Moves
    settings: Moves
    inputs: Moves  # file name -> hashes
    software: Moves
    headlines: tuple[str, ...]  # the figures to list first

    def summary(self) -> dict[str, Any]:
        groups = {name: getattr(self, name) for name in ("figures", "settings", "inputs", "software")}
        moves = {name: {k: {"a": a, "b": b} for k, (a, b) in group.items()} for name, group in groups.items()}
        return {"a": self.first, "b": self.second, **moves}

    def section(self) -> Section:
        # Headlines first and lists last, and within each the capital figures lead.
        keys = sorted(self.figures, key=lambda key: not key.startswith("capital."))
        keys.sort(key=lambda key: (key not in self.headlines, isinstance(self.figures[key][1], list)))
        rows = [(key, *map(_cell, self.figures[key]), _change(*self.figures[key])) for key in keys[:_SHOWN]]
        more = f"{len(keys) - _SHOWN:,} more moved; --json lists all." if len(keys) > _SHOWN else ""
        causes = [(f"setting {key}", _cell(a), _cell(b)) for key, (a, b) in self.settings.items()]
        for kind, moves in (("input ", self.inputs), ("", self.software)):
            causes += [(kind + key, _cell(a)[:12], _cell(b)[:12]) for key, (a, b) in moves.items()]
        header = (self.first[:8], self.second[:8])
        return Section(
            f"Run {header[0]} against run {header[1]}",
            blocks=[
                Table("What differs in the set-up", ("", *header), causes)
                if causes
                else "The inputs, settings and software are the same.",
                Table("Figures that moved", ("", *header, "Change"), rows, more)
                if rows
                else Verdict("No figure moved.", "good"),
            ],
        )


def compare_runs(first: StoredResult, second: StoredResult) -> RunComparison:
    a, b = first.manifest, second.manifest
    return RunComparison(
        a.run_id,
        b.run_id,
        figures=moves(_figures(a.summary), _figures(b.summary)),
        settings=moves(*({"as_of": run.as_of, **flatten(_named(run.study))} for run in (a, b))),
        inputs=moves(*(_by_name(run.inputs) for run in (a, b))),
        software=moves(*({"code": run.code, **run.packages} for run in (a, b))),
        headlines=(*a.headlines, *b.headlines),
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


def _cell(value: Any) -> str:
    text = amount(value) if value is None or isinstance(value, float) else str(value)
    return text if len(text) <= 28 else text[:25] + "..."


def _change(before: Any, after: Any) -> str:
    if not (isinstance(before, int | float) and isinstance(after, int | float) and before):
        return ""
    change = (after - before) / abs(before)
    return f"{change:+.2%}" if abs(change) >= 5e-5 else f"{change:+.0e}"
