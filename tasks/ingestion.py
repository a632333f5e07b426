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
from ..lib.io.held import held
from ..lib.io.settings import day_of, validated
from ..lib.io.study_file import dated, with_paths
from ..lib.runs.inputs import KINDS, NAMED, source_digest, takes_several
from ..schemas.settings.base import ReadOptions, Source
from ..schemas.settings.inputs import Inputs
from ..schemas.urls import as_path
from .nodes import Input
from .services.session import current_session
from .steps import UNCHANGED, log, node_value, step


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
        Its key under `[inputs]`, such as "portfolio", or the key by which a section names it: "scenario".
    path
        A file, or a pandas or polars frame. Loan files and grids may be a folder or a list.
    as_of
        Fills in a date pattern in the path. All that is built on the input knows nothing after this day.
    options
        How to read it: `columns`, `where`, `sheet` and the other keys of a source.
    """
    day = day_of(as_of)
    given: Any = _sources(kind, path, options)
    filled: Any = with_paths(dated(given, day), Path.absolute)
    sources = tuple(map(held, filled))
    found = Input(kind, sources, day, {source.path: source_digest(source) for source in sources})
    way = KINDS.get(kind) or NAMED.get(kind)
    open_table = way.open if way else None

    def shape() -> tuple[int | None, list[str]]:
        frame = open_table(sources[0]).frame if open_table else None
        return (None, []) if frame is None else (frame.height, frame.columns)

    (found.rows, columns), cached = node_value("ingest", input_key(found), found.digests, shape)
    files = "; ".join(f"{file} (SHA-256 {digest[:12]})" for file, digest in found.digests.items())
    table = "" if found.rows is None else f": {found.rows:,} rows, with the columns {listing(columns, 40)}"
    log(f"{kind} is {files}{table}.{UNCHANGED * cached}")
    return found


def input_key(given: Input) -> str:
    by_content = with_paths(given.sources, lambda path: Path(given.digests[path], path.name))
    return digest_of(given.kind, [source.model_dump(mode="json") for source in by_content])


def _sources(kind: str, path: Any, options: Mapping[str, Any]) -> tuple[Source, ...]:
    if not isinstance(kind, str) or kind not in (kinds := [*Inputs.model_fields, *NAMED]):
        raise InputError(f"{kind!r:.60} is not a kind of input. Give one of {listing(kinds, 40)}.")

    def source(given: Any) -> Source:
        require(given, (str, PathLike, Source), kind, "the name of a file, or a pandas or polars frame")
        if isinstance(given, Source):
            return validated(Source, dict(given) | dict(options)) if options else given
        return validated(Source, {"path": Path(given).expanduser(), **options})

    saved = saved_input(kind, path, current_session().workspace)
    if isinstance(saved, list) and not (saved and takes_several(kind)):
        raise InputError(f"{kind} cannot be a list of {len(saved)} files. Give one.")
    return tuple(map(source, saved if isinstance(saved, list) else [saved]))
