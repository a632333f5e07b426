"""What a run is about to compute, pinned down by hashes before it starts."""

import platform
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from ...schemas.manifest import Manifest
from ...schemas.settings.base import Settings, Source
from ...schemas.settings.study import Study
from ..errors import InputError
from ..io.digest import code_digest, digest_of, package_versions
from ..io.study_file import dated, with_paths
from ..notes import Spelling
from ..registry import ANALYSES, planned
from .edges import inputs_used, sections_used
from .inputs import KINDS, source_digest, sources_of
from .known import known_digest
from .named import held_throughout, named_sources


@dataclass(frozen=True)
class RunPlan:
    study: Study  # with absolute paths, no date patterns, and held sources
    as_of: date | None
    inputs: Mapping[Path, str]
    use_cache: bool = True
    unreadable: Mapping[str, InputError] = field(default_factory=dict)  # section -> why it cannot run
    spelling: Spelling = "study"  # of the remedies in warnings

    @cached_property
    def keys(self) -> Mapping[str, str]:
        """Section -> hash of all that its result depends on. With an as-of date, this reads the histories."""
        keys: dict[str, str] = {}
        for analysis in planned(self.study):
            name, earlier = (
                analysis.name,
                {other: keys[other] for other in sections_used(self.study, analysis.name)},
            )
            keys[name] = (
                ""
                if name in self.unreadable
                else section_key(self.study, name, self.as_of, self.inputs, earlier)
            )
        return keys

    @property
    def fingerprint(self) -> str:
        return digest_of(self.keys)

    def manifest(self, run_id: str) -> Manifest:
        return manifest_of(run_id, self.study, self.as_of, self.inputs, self.keys)


def manifest_of(
    run_id: str, study: Study, as_of: date | None, inputs: Mapping[Path, str], keys: object
) -> Manifest:
    return Manifest(
        run_id=run_id,
        created=datetime.now(UTC),
        as_of=as_of,
        study=study.model_dump(mode="json"),
        inputs={str(path): digest for path, digest in inputs.items()},
        code=code_digest(),
        packages={"python": platform.python_version(), **package_versions()},
        fingerprint=digest_of(keys),
    )


def plan_run(study: Study, as_of: date | None = None, use_cache: bool = True) -> RunPlan:
    """A missing file fails only the sections that need it, unless that leaves none."""
    study = held_throughout(with_paths(dated(study, as_of), Path.absolute))
    analyses = planned(study)
    inputs: dict[Path, str] = {}
    unreadable: dict[str, InputError] = {}
    for analysis in analyses:
        name = analysis.name
        if blocked := [
            unreadable[other] for other in sections_used(study, analysis.name) if other in unreadable
        ]:
            unreadable[name] = blocked[0]
        try:
            for kind in inputs_used(study, analysis.name):
                inputs |= {source.path: source_digest(source) for source in sources_of(study.inputs, kind)}
            inputs |= named_files(study, name)
        except InputError as error:
            unreadable[name] = error
    if len(unreadable) == len(analyses):
        raise InputError("\n".join(dict.fromkeys(map(str, unreadable.values()))))
    return RunPlan(study, as_of, inputs, use_cache, unreadable)


def named_files(study: Study, section: str) -> dict[Path, str]:
    """The files that a section's settings name, beside its `[inputs]`, with their hashes."""
    return {source.path: source_digest(source) for _, source in named_sources(getattr(study, section))}


def section_key(
    study: Study,
    section: str,
    as_of: date | None,
    digests: Mapping[Path, str],
    earlier: Mapping[str, str],
    own_settings: bool = True,
    executor: Executor | None = None,
) -> str:
    """`earlier` has the keys of the sections that it builds on."""

    def by_content(settings: Settings, known: str | None = None) -> dict[str, Any]:
        # The name counts too, since messages quote it; the folder does not, so a project can move.
        return with_paths(settings, lambda path: Path(known or digests[path], path.name)).model_dump(
            mode="json"
        )

    def as_known(name: str, sources: tuple[Source, ...]) -> object:
        known = known_digest(study, section, name, sources, as_of, executor)
        if known and not KINDS[name].open:  # a later file in the list changes nothing either
            return known
        return [by_content(source, known) for source in sources]

    inputs = {name: as_known(name, sources_of(study.inputs, name)) for name in inputs_used(study, section)}
    settings, own = getattr(study, section), None
    if own_settings:
        own = by_content(settings)
        own |= {key: as_known(key, (source,)) for key, source in named_sources(settings) if key in KINDS}
    book = by_content(study.book) if "portfolio" in ANALYSES[section].inputs else None
    return digest_of(section, own, book, inputs, earlier, study.seed, as_of, code_digest())
