"""What the terminal shows."""

import json
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from obligor.lib.io.plain import plain
from obligor.lib.numerics.chunks import progress_listener
from obligor.lib.report.blocks import Section, Table, Verdict, numeric_columns

_TONES = {"good": "green", "bad": "red", "neutral": "yellow"}
_CONTROL = dict.fromkeys([*range(10), *range(11, 32), *range(127, 160)], " ")
_FIGURE_WIDTH = 16  # a longer value is text, and reads better aligned to the left
_LOG_EVERY = 15.0  # seconds between progress lines where there is no terminal


def _text(content: str, style: str = "") -> Text:
    """Users' text is neither markup nor terminal escapes."""
    return Text(content.translate(_CONTROL), style)


class Display:
    """With `--json`, stdout carries the JSON object alone."""

    def __init__(self, as_json: bool = False) -> None:
        self.as_json = as_json
        self.console = Console(stderr=as_json, highlight=False)
        self.errors = Console(stderr=True, highlight=False)
        if not self.console.is_terminal:
            self.console.width = max(self.console.width, 120)

    def json(self, content: dict[str, Any]) -> None:
        if self.as_json:
            print(
                json.dumps(
                    plain(content | {"warnings": content.get("warnings", [])}), indent=2, allow_nan=False
                ),
                flush=True,
            )

    def line(self, content: str = "", style: str = "") -> None:
        self.console.print(_text(content, style), soft_wrap=True)

    def warn(self, content: str, prefix: str = "Warning") -> None:
        self.errors.print(_text(f"{prefix}: {content}", "yellow"), soft_wrap=True)

    def sections(self, sections: Sequence[Section], in_brief: Sequence[Section] = ()) -> None:
        """Those `in_brief` come first, and keep to headlines, verdicts and warnings."""
        sections = [*in_brief, *sections]
        for position, section in enumerate(sections):
            brief = position < len(in_brief)
            self.line(f"\n{section.title}", "bold underline")
            headlines = RichTable.grid(padding=(0, 2))
            figures = all(len(item.value) <= _FIGURE_WIDTH for item in section.headlines)
            for justify in ("left", "right" if figures else "left", "left"):
                headlines.add_column(justify=justify, overflow="fold")
            for item in section.headlines:
                headlines.add_row(_text(item.label), _text(item.value, "bold"), _text(item.note, "dim"))
            self.console.print(headlines)
            for block in section.blocks:
                if isinstance(block, Verdict):
                    self.console.print(_text(f"\n{block.text}", _TONES[block.tone]))
                elif isinstance(block, Table) and not (block.detail or brief):
                    self.table(block)
                elif isinstance(block, str) and not brief:
                    self.console.print(_text(f"\n{block}"))
        for warning in dict.fromkeys(text for section in sections for text in section.warnings):
            self.warn(warning)

    def table(self, table: Table) -> None:
        self.line(f"\n{table.title}", "bold")
        shown = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for header, numeric in zip(table.header, numeric_columns(table), strict=True):
            shown.add_column(_text(header), justify="right" if numeric else "left", overflow="fold")
        for row in table.rows:
            shown.add_row(*map(_text, row))
        self.console.print(shown)
        if table.note:
            self.console.print(_text(table.note, "dim"))

    @contextmanager
    def progress(self) -> Iterator[None]:
        """Bars on a terminal; elsewhere an occasional line, so that a log shows long work is alive."""
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        bars = Progress(
            *columns,
            TimeElapsedColumn(),
            console=self.errors,
            transient=True,
            redirect_stdout=self.console.is_terminal,
            disable=not self.errors.is_terminal,
        )
        tasks: dict[str, TaskID] = {}
        lock, logged = threading.Lock(), time.monotonic()

        def listen(label: str, done: int, total: int) -> None:
            nonlocal logged
            with lock:
                if label not in tasks:
                    tasks[label] = bars.add_task(label)
                bars.update(tasks[label], completed=done, total=total)
                if done >= total:
                    bars.remove_task(tasks.pop(label))
                elif bars.disable and time.monotonic() - logged > _LOG_EVERY:
                    logged = time.monotonic()
                    self.errors.print(_text(f"{label}: {done:,} of {total:,}"))

        token = progress_listener.set(listen)
        try:
            with bars:
                yield
        finally:
            progress_listener.reset(token)
