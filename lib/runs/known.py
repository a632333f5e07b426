"""What a section can know of an input by a date, as a hash. Later rows then do not redo that date."""

import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from datetime import date
from typing import Any

from ...schemas.settings.base import Source
from ...schemas.settings.study import Study
from ..errors import InputError
from ..io.content import content_digest
from ..io.workspace import Shelf, kept_entry, load_or_build
from .inputs import KINDS, context_of, source_digest


def _of_tape(tape: Any) -> object:
    frames = [(str(frame.schema), frame.hash_rows().to_numpy()) for frame in (tape.loans, tape.defaults)]
    return frames, tape.vintages, tape.faults


def _of_cube(cube: Any) -> object:
    values = hashlib.sha256()
    for days in cube.blocks():
        values.update(cube.read(days).tobytes())
    return cube.sea, cube.dates, cube.holds_anomalies, cube.points, cube.values.chunks, values.hexdigest()


# These are slow to read, so their hashes are kept beside them in the workspace.
_LARGE: Mapping[str, tuple[Shelf, Callable[[Any], object]]] = {
    "loans": ("loans", _of_tape),
    "grid": ("sst", _of_cube),
}


def known_digest(
    study: Study,
    section: str,
    name: str,
    sources: tuple[Source, ...],
    as_of: date | None,
    executor: Executor | None = None,
) -> str | None:
    """None if the files count whole."""
    kind, settings = KINDS.get(name), getattr(study, section)
    if as_of is None or kind is None or section not in kind.cut_for:
        return None
    if (section, name) == ("stress", "covariates") and not (
        settings.scenario or settings.reverse or settings.backtest
    ):
        return None  # their later rows are the scenario
    with suppress(InputError, OSError):  # which its validation reports
        context = context_of(name, sources, as_of, executor)
        if kind.open:
            headers = kind.open(sources[0]).frame.columns  # which warnings may be about
            return content_digest([headers, kind.read(section, settings, context)])
        shelf, content = _LARGE[name]
        files = [(source_digest(source), source.model_dump(exclude={"path"})) for source in sources]
        return load_or_build(
            kept_entry(context.workspace, shelf, "known", files, settings.model_dump(mode="json"), as_of),
            lambda entry: (entry / "digest").read_text(),
            lambda entry: (entry / "digest").write_text(
                content_digest(content(kind.read(section, settings, context)))
            ),
        )
    return None
