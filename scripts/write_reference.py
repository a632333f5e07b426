"""Write docs/reference.md from the settings and the commands themselves. A test keeps it current."""

import json
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from obligor.cli import build_app
from obligor.cli.options import Output, Reading
from obligor.lib.io.plain import plain
from obligor.schemas.settings.base import Settings, Source
from obligor.schemas.settings.study import Study

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
_INTRODUCTION = """# Reference

The study file and the commands. `scripts/write_reference.py` writes this page from the code.
Each model's page lists the keys of its `--json` output. `obligor run --json` has `run_id`, `output`,
[`columns_read`](inputs.md#which-columns-were-read) and those keys under each section's name.

## The study file

A section's presence switches its analysis on. A `history` switches `[defaults]` on, unless `[calibrate]`
reads it, and `loans` switches `[loans]` on. An input is a path relative to the study file, or a table with
[reading options](inputs.md#settling-an-ambiguous-file).
"""


def parts(annotation: Any) -> Iterator[Any]:
    """An annotation, and all the types and constraints inside it."""
    yield annotation
    if get_origin(annotation) in (Union, types.UnionType, Annotated, tuple):
        for inner in get_args(annotation):
            yield from parts(inner)
    elif isinstance(annotation, FieldInfo):
        yield from annotation.metadata


def allowed(field: FieldInfo) -> str:
    found = [*parts(field.annotation), *field.metadata]
    choices = [f"`{json.dumps(v)}`" for part in found if get_origin(part) is Literal for v in get_args(part)]
    bounds = [
        f"{sign} {getattr(p, name):,}" for p in found for name, sign in _BOUNDS.items() if hasattr(p, name)
    ]
    if choices and get_origin(field.annotation) is tuple:
        choices[0] = f"any of {choices[0]}"
    elif choices and (int in found or any(get_origin(part) in (tuple, dict) for part in found)):
        choices.append("or a number" if int in found else "or a list")
    return ", ".join(dict.fromkeys(choices + bounds))


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(
        "| " + " | ".join(" ".join(c.replace("|", "\\|").split()) for c in line) + " |\n" for line in lines
    )


def section(model: type[Settings], title: str) -> Iterator[str]:
    rows, nested = [], []
    for name, field in model.model_fields.items():
        inner = [p for p in parts(field.annotation) if isinstance(p, type) and issubclass(p, Settings)]
        if inner and inner[0] is not Source:
            path = f"{title.strip('[]')}.{name}".lstrip(".")
            nested.append((inner[0], f"[[{path}]]" if get_origin(field.annotation) is tuple else f"[{path}]"))
            continue
        value = None if field.is_required() else plain(field.get_default(call_default_factory=True))
        default = (
            "required" if field.is_required() else "" if value in (None, [], {}) else f"`{json.dumps(value)}`"
        )
        rows.append([f"`{name}`", default, allowed(field), field.description or ""])
    heading = f"### `{title}`" if title else "### Top level"
    yield f"{heading}\n\n" + (table(["Key", "Default", "Allowed", "Meaning"], rows) if rows else "No keys.\n")
    for inner_model, inner_title in nested:
        yield from section(inner_model, inner_title)


def flags(parameters: list[Any]) -> str:
    rows = []
    for parameter in parameters:
        kinds = [part for part in parts(parameter.type_descriptor.annotation) if get_origin(part) is Literal]
        choices = "|".join(str(choice) for kind in kinds for choice in get_args(kind))
        value = "" if parameter.is_flag else parameter.metavar or choices or "VALUE"
        rows.append(
            [
                f"`{', '.join(parameter.opts + parameter.secondary_opts)} {value}".strip() + "`",
                parameter.help or "",
            ]
        )
    return "\n" + table(["Flag", "Meaning"], rows) if rows else ""


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(build_app())
    shared = {*Output.__annotations__, *Reading.__annotations__}
    yield "## Commands\n\nThe one-question commands share these flags."
    yield flags([p for p in group.commands["capital"].params if p.name in shared]).lstrip()
    for name, command in group.commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        options = [p for p in command.params if p not in arguments]
        own = [p for p in options if p.name not in shared]
        usage = " ".join(["obligor", name, *(p.metavar or p.name.upper() for p in arguments)])
        also = [f"`{p.opts[0]}`" for p in options if p.name in shared]
        note = f" Also takes {', '.join(also)}." if also and "`--track`" not in also else ""
        yield f"### `{usage}`\n\n{' '.join(command.help.split())}{note}\n{flags(own)}"


def reference() -> str:
    return "\n".join(block.rstrip() + "\n" for block in [_INTRODUCTION, *section(Study, ""), *commands()])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
