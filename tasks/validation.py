"""The task that types an input's cells and checks them against their pandera schema."""

from copy import copy
from typing import Any

from ..lib.errors import InputError, require
from ..lib.io.digest import digest_of
from ..lib.io.settings import validated
from ..lib.notes import Notes, spelled_notes
from ..lib.registry import planned
from ..lib.runs.edges import inputs_used
from ..lib.runs.inputs import KINDS, NAMED, context_of
from ..schemas.settings.base import Settings
from ..schemas.settings.study import Study
from .ingestion import input_key
from .nodes import Input
from .services.session import current_session
from .steps import UNCHANGED, log, node_value, step


@step(run_name=lambda parameters: f"validate {getattr(parameters['given'], 'name', '')}")
def validate(
    given: Input, *, study: Study | None = None, section: str | None = None, **settings: Any
) -> Input:
    """Check an ingested input as its analyses read it. A fault raises `InputError`, with row and column.

    Parameters
    ----------
    given
        What `ingest` returned.
    study
        A study whose sections say how the input is read.
    section
        Without one, the section that will read it. By default "defaults" for a history and "calibrate" for
        ratings; a history of rates needs "stress".
    settings
        That section's keys, such as `every` and `gaps`. The analysis inherits them.
    """
    require(given, Input, "The input to validate", "the result of tasks.ingest")
    session, readings = current_session(), _readings(given.kind, study, section, settings)
    checked = copy(given)
    checked.is_valid, checked.settings = True, settings
    read_named = NAMED[given.kind].read if given.kind in NAMED else None
    if not (readings or read_named):
        log(f"{given.name} is there. The analysis that reads it checks its content.")
        return checked

    def check() -> Notes:
        """Settings that suit one section and not another are a fault of that section, not of the file."""
        if read_named:
            return tuple(read_named(given.sources[0]).warnings)
        context = context_of(given.kind, given.sources, given.as_of, session.executor)
        notes, faults = [], []
        for section, options in readings.items():
            try:
                notes += KINDS[given.kind].read(section, options, context).warnings
            except InputError as error:
                faults.append(error)
        if len(faults) == len(readings):
            raise faults[0]
        return tuple(notes)

    chosen = {section: options and options.model_dump(mode="json") for section, options in readings.items()}
    key = digest_of(input_key(given), chosen, given.as_of)
    notes, cached = node_value("validate", key, given.digests, check)
    checked.warnings = spelled_notes(notes, session.spelling)
    rows = "" if given.rows is None else f"{given.rows:,} rows, "
    found = f"{given.name} is valid as {given.kind}: {rows}{len(notes)} warning(s)."
    log(found + UNCHANGED * cached, checked.warnings)
    return checked


def _readings(
    kind: str, study: Study | None, section: str | None, settings: dict[str, Any]
) -> dict[str, Settings | None]:
    """The sections whose settings say how to read the input, with those settings."""
    sections = KINDS[kind].sections if kind in KINDS else ()
    if (settings or section) and (study or not sections):
        given = ", ".join(settings) or "section"
        raise InputError(f"Validating {kind} takes no {given} here. Reading options go to ingest.")
    if not sections:
        return {"": None} if kind in KINDS else {}
    if study is not None:
        users = [analysis.name for analysis in planned(study) if kind in inputs_used(study, analysis.name)]
        # Any other user may read the file in a way of its own, and must not be blocked by ours.
        return {name: getattr(study, name) for name in users} if {*users} <= {*sections} else {}
    if section not in (None, *sections):
        raise InputError(f"The sections that read {kind} are {', '.join(sections)}, and not {section!r}.")
    section = section or sections[0]
    return {section: getattr(validated(Study, {"name": kind, section: settings}), section)}
