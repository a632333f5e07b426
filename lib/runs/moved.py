"""Finds a stored run's inputs after its project has been moved, copied or unpacked elsewhere."""

from contextlib import suppress
from pathlib import Path

from ...schemas.urls import UrlPath, as_path, is_url
from ..errors import InputError
from ..io.digest import file_digest
from ..io.results import StoredResult

_LEVELS = 5  # from a run's folder up past results/<study>/<as-of>/ to the project and its parent


def found_inputs(stored: StoredResult) -> dict[str, tuple[Path, str]]:
    """Each input as the manifest names it -> where it is now, and its hash there."""
    above = [] if is_url(stored.location) else list(Path(stored.location).parents)[:_LEVELS]
    roots = list(dict.fromkeys([*above, Path.cwd()]))
    return {name: _found(as_path(name), digest, roots) for name, digest in stored.manifest.inputs.items()}


def _found(path: Path, digest: str, roots: list[Path]) -> tuple[Path, str]:
    """The first place with the same content, or else the first with the same name."""
    tails = [] if isinstance(path, UrlPath) else [path.parts[i:] for i in range(1, len(path.parts))]
    changed = []
    for place in dict.fromkeys([path, *(root.joinpath(*tail) for tail in tails for root in roots)]):
        with suppress(InputError):
            if (now := file_digest(place)) == digest:
                return place, now
            changed.append((place, now))
    return changed[0] if changed else (path, file_digest(path))
