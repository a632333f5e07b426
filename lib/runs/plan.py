"""What a run is about to compute, pinned down by hashes before it starts."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from pathlib import Path

from ...schemas.manifest import Manifest
from ...schemas.settings.base import Settings
from ...schemas.settings.study import Study
from ..errors import InputError
from ..io.digest import code_digest, digest_of, file_digest, package_versions
from ..io.study_file import dated, input_paths, with_paths
from ..notes import Spelling
from ..registry import ANALYSES, planned


@dataclass(frozen=True)
class RunPlan:
    study: Study  # with absolute paths and no date patterns
    as_of: date | None
    inputs: Mapping[Path, str]
    keys: Mapping[str, str]  # section -> hash of all that its result depends on
    use_cache: bool = True
    unreadable: Mapping[str, InputError] = field(default_factory=dict)  # section -> why it cannot run
    spelling: Spelling = "study"  # of the remedies in warnings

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


def plan_run(study: Study, as_of: date | None = None, use_cache: bool = True) -> RunPlan:
    """A missing file fails only the sections that need it, unless that leaves none."""
    study = with_paths(dated(study, as_of), Path.absolute)
    analyses = planned(study)
    inputs: dict[Path, str] = {}
    unreadable: dict[str, InputError] = {}
    keys: dict[str, str] = {}

    def by_content(path: Path) -> Path:
        if path not in inputs:
            inputs[path] = file_digest(path)
        # The name counts too, since messages quote it; the folder does not, so a project can move.
        return Path(inputs[path], path.name)

    for analysis in analyses:
        name, settings = analysis.name, None
        if blocked := [unreadable[other] for other in analysis.builds_on if other in unreadable]:
            unreadable[name] = blocked[0]
        try:
            settings = [
                with_paths(part, by_content).model_dump(mode="json") for part in _seen_by(study, name)
            ]
        except InputError as error:
            unreadable[name] = error
        earlier = {other: keys[other] for other in analysis.builds_on if other in keys}
        book = study.book.model_dump() if "portfolio" in analysis.inputs else None
        keys[name] = digest_of(name, settings, book, earlier, study.seed, as_of, code_digest())
    if len(unreadable) == len(analyses):
        raise InputError("\n".join(dict.fromkeys(map(str, unreadable.values()))))
    return RunPlan(study, as_of, inputs, keys, use_cache, unreadable)


def _seen_by(study: Study, section: str) -> tuple[Settings, Settings]:
    return getattr(study, section), ANALYSES[section].visible(study.inputs)
