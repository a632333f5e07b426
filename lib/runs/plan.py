"""What a run is about to compute, pinned down by hashes before it starts."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from ...schemas.manifest import Manifest
from ...schemas.settings.base import Settings
from ...schemas.settings.study import Study
from ..errors import InputError
from ..io.digest import code_digest, digest_of, file_digest, package_versions
from ..io.study_file import dated, input_paths, with_paths
from ..registry import ANALYSES, planned


@dataclass(frozen=True)
class Plan:
    study: Study  # with absolute paths and no date patterns
    as_of: date | None
    inputs: Mapping[Path, str]
    keys: Mapping[str, str]  # section -> hash of all that its result depends on
    use_cache: bool = True

    @property
    def fingerprint(self) -> str:
        return digest_of(self.keys)

    def check_unchanged(self, section: str) -> None:
        """A result must not be filed under the hash of a file other than the one it was made from."""
        for path in input_paths(*_seen_by(self.study, section)):
            if file_digest(path) != self.inputs[path]:
                raise InputError(f"{path} changed while the run was reading it. Run again.")

    def manifest(self, run_id: str) -> Manifest:
        return Manifest(
            run_id=run_id,
            created=datetime.now(UTC),
            as_of=self.as_of,
            study=self.study.model_dump(mode="json"),
            inputs={str(path): digest for path, digest in self.inputs.items()},
            code=code_digest(),
            packages={"python": platform.python_version(), **package_versions()},
            fingerprint=self.fingerprint,
        )


def plan_run(study: Study, as_of: date | None = None, use_cache: bool = True) -> Plan:
    study = with_paths(dated(study, as_of), Path.absolute)
    analyses = planned(study)
    if not analyses:
        raise InputError(f"The study has nothing to run. Add one of the sections {', '.join(ANALYSES)}.")
    seen = {analysis.name: _seen_by(study, analysis.name) for analysis in analyses}
    inputs = {path: file_digest(path) for path in input_paths(*(s for pair in seen.values() for s in pair))}

    def by_content(settings: Settings) -> dict[str, Any]:
        # The name counts too, since messages quote it; the folder does not, so a project can move.
        return with_paths(settings, lambda path: Path(inputs[path], path.name)).model_dump(mode="json")

    keys: dict[str, str] = {}
    for analysis in analyses:
        earlier = {name: keys[name] for name in analysis.builds_on if name in keys}
        settings = [by_content(part) for part in seen[analysis.name]]
        keys[analysis.name] = digest_of(analysis.name, settings, earlier, study.seed, as_of, code_digest())
    return Plan(study, as_of, inputs, keys, use_cache)


def _seen_by(study: Study, section: str) -> tuple[Settings, Settings]:
    return getattr(study, section), ANALYSES[section].visible(study.inputs)
