"""The task that finds a file, hashes it and reads its cells."""

from collections.abc import Mapping
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from ..lib.errors import InputError, require
from ..lib.io.digest import digest_of
from ..lib.io.faults import listing
from ..lib.io.frames import saved_input
from ..lib.io.held import all_held
from ..lib.io.settings import day_of, validated
from ..lib.io.study_file import dated, with_paths
from ..lib.runs.inputs import KINDS, source_digest, sources_of
from ..schemas.settings.base import ReadOptions, Source
from ..schemas.settings.inputs import Inputs
from ..schemas.settings.study import Study
from ..schemas.urls import as_path
from .nodes import Input
from .services.session import current_session
from .steps import log, node_value, step


def _run_name(parameters: dict[str, Any]) -> str:
    given = parameters["path"]
    files = given if isinstance(given, list | tuple) else [given]
    paths = [file.path if isinstance(file, Source) else file for file in files]
    names = [as_path(Path(path)).name for path in paths if isinstance(path, str | PathLike)]
    return f"ingest {', '.join(names[:3]) or parameters['kind']}"


@step(_run_name)
def ingest(kind: str, path: Any, *, as_of: date | str | None = None, **options: Unpack[ReadOptions]) -> Input:
    """Find an input, hash it and, if it is a table, read its cells as text.

    Parameters
    ----------
    kind
        Its key under `[inputs]`, such as "portfolio" or "history".
    path
        A file, or a pandas or polars frame. Loan files and grids may be a folder or a list.
    as_of
        Fills in a date pattern in the path. All that is built on the input knows nothing after this day.
    options
        How to read it: `columns`, `where`, `sheet` and the other keys of a source.
    """
    day, inputs = day_of(as_of), _inputs(kind, path, options)
    inputs = all_held(with_paths(dated(Study(name=kind, inputs=inputs), day).inputs, Path.absolute))
    sources = sources_of(inputs, kind)
    found = Input(kind, inputs, day, {source.path: source_digest(source) for source in sources})
    open_table = KINDS[kind].open if kind in KINDS else None

    def shape() -> tuple[int | None, list[str]]:
        frame = open_table(sources[0]).frame if open_table else None
        return (None, []) if frame is None else (frame.height, frame.columns)

    (found.rows, columns), _ = node_value("ingest", input_key(found), found.digests, shape)
    files = "; ".join(f"{file} (SHA-256 {digest[:12]})" for file, digest in found.digests.items())
    table = "" if found.rows is None else f": {found.rows:,} rows, with the columns {listing(columns, 40)}"
    log(f"{kind} is {files}{table}.")
    return found


def input_key(given: Input) -> str:
    by_content = with_paths(given.inputs, lambda path: Path(given.digests[path], path.name))
    return digest_of(by_content.model_dump(mode="json"))


def _inputs(kind: str, path: Any, options: Mapping[str, Any]) -> Inputs:
    if not isinstance(kind, str) or kind not in Inputs.model_fields:
        raise InputError(
            f"{kind!r:.60} is not a kind of input. Give one of {listing([*Inputs.model_fields], 40)}."
        )

    def source(given: Any) -> Any:
        require(given, (str, PathLike, Source), kind, "the name of a file, or a pandas or polars frame")
        if isinstance(given, Source):
            return dict(given) | dict(options) if options else given
        return {"path": Path(given).expanduser(), **options}

    saved = saved_input(kind, path, current_session().workspace)
    if isinstance(saved, list) and not (saved and isinstance(getattr(Inputs(), kind), tuple)):
        raise InputError(f"{kind} cannot be a list of {len(saved)} files. Give one.")
    return validated(Inputs, {kind: list(map(source, saved)) if isinstance(saved, list) else source(saved)})
