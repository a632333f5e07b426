"""Content hashes, which say whether an input, a setting or the code has changed."""

import functools
import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...schemas.urls import UrlPath
from .access import reading_errors
from .patterns import matching
from .plain import plain
from .remote import remote_digests

_NUMERICAL_PACKAGES = ("numpy", "scipy", "numba", "polars", "scikit-learn", "arch", "xarray")
_OTHER_PACKAGES = ("obligor", "zarr", "pandera", "dask", "prefect", "mlflow")
_LARGE = 1 << 26  # bytes from which a file is hashed once per process while it stays untouched


def digest_of(*values: Any) -> str:
    """The hash of anything that can be written as JSON."""
    return hashlib.sha256(json.dumps(plain(values), sort_keys=True).encode()).hexdigest()


def file_digest(path: Path) -> str:
    """The SHA-256 of a file, or a hash of all the files in a folder or matching a `*` pattern."""
    if isinstance(path, UrlPath):
        found = remote_digests(path)
        return found.get("") or digest_of([*found.items()])
    with reading_errors(path):
        if path.is_dir():
            files = sorted(file.relative_to(path) for file in path.rglob("*") if file.is_file())
            # No reader looks into hidden folders, and one of them may be the workspace.
            files = [file for file in files if not any(part.startswith(".") for part in file.parent.parts)]
            return digest_of([(file.as_posix(), file_digest(path / file)) for file in files])
        if matches := matching(path):
            return digest_of([(file.name, file_digest(file)) for file in matches])
        status = path.stat()
        if status.st_size < _LARGE:
            return _hash(path)
        return _hash_once(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def _hash(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@functools.cache
def _hash_once(path: Path, _stamp: tuple[int, ...]) -> str:
    return _hash(path)


@functools.cache
def code_digest() -> str:
    """A hash of all that turns inputs into numbers: our mathematics, its tables and its libraries."""
    root = Path(__file__).parents[2]
    files = sorted(
        file
        for folder in ("lib", "schemas", "data")
        for file in (root / folder).rglob("*")
        if file.suffix in (".py", ".npz", ".csv")
    )
    sources = [(file.relative_to(root).as_posix(), _hash(file)) for file in files]
    return digest_of(sources, [version(name) for name in _NUMERICAL_PACKAGES])


@functools.cache
def package_versions() -> dict[str, str]:
    return {name: version(name) for name in (*_OTHER_PACKAGES, *_NUMERICAL_PACKAGES)}
