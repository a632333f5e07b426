"""Folders and fsspec URLs: finding their filesystem, riding out a passing fault, and reading inputs."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...schemas.urls import concealed, is_url, login_of, revealed
from ..errors import InputError, ObligorError, OutageError, StorageError
from .access import is_transient_io

Value = TypeVar("Value")
RETRY_SECONDS = [0.5, 3, 15]
_BUCKETS = {"s3", "gs", "abfs", "az", "oss"}  # stores without folders, where `makedirs` makes a bucket
# Each client library has errors of its own, and none of those libraries need be installed.
_PASSING = {
    *("ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError", "Timeout"),
    *("FSTimeoutError", "EOFError", "error_temp", "gaierror", "TransportError", "RetryError"),
}
_digests: dict[tuple[str, str], str] = {}  # by URL and ETag


def locate(location: str | Path) -> tuple[Any, str]:
    """The fsspec filesystem of a folder or URL, and the path on it."""
    import fsspec

    if not is_url(location):  # fsspec would read a meaning into some characters of a folder's name
        local = fsspec.filesystem("file")
        return local, local._strip_protocol(str(location))
    url, options = revealed(str(location)), {}
    if (login := login_of(url)) and login.scheme in ("http", "https"):
        url = login.escaped()
    elif login:  # fsspec would send the escapes as they are
        url, options = login.url(login.user), {login.scheme: {"password": login.password}}
    try:
        filesystem, path = fsspec.core.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"{location} cannot be used: {error}") from None
    return filesystem, path.rstrip("/")


def is_local(filesystem: Any) -> bool:
    return "file" in _protocols(filesystem)


def _protocols(filesystem: Any) -> set[str]:
    return {filesystem.protocol} if isinstance(filesystem.protocol, str) else set(filesystem.protocol)


def address(location: str | Path) -> str:
    """How to name a location to the user: an absolute folder, or the URL with its host and no secret."""
    if is_url(location) and not str(location).startswith(("file:", "local:")):
        return concealed(str(location)).rstrip("/")
    return locate(location)[1]


def make_folder(filesystem: Any, path: str) -> None:
    if not _protocols(filesystem) & _BUCKETS:
        filesystem.makedirs(path, exist_ok=True)


def is_outage(error: BaseException | None) -> bool:
    """Whether a server or the network failed, rather than refused."""
    if error is None:
        return False
    if status := _status(error):
        return status in (408, 429, 500, 502, 503, 504)
    named = any(kind.__name__ in _PASSING for kind in type(error).__mro__)
    return named or is_transient_io(error) or is_outage(error.__cause__ or error.__context__)


def _status(error: BaseException | None) -> int | None:
    response = getattr(error, "response", None)
    status = getattr(error, "status", None) or getattr(response, "status_code", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status if isinstance(status, int) else None


def retried(work: Callable[[], Value], is_passing: Callable[[Exception], bool] = is_outage) -> Value:
    for seconds in RETRY_SECONDS:
        try:
            return work()
        except Exception as error:
            if isinstance(error, ObligorError) or not is_passing(error):
                raise
        time.sleep(seconds)
    return work()


def reach(location: str | Path, work: Callable[[Any, str], Value], verb: str = "read") -> Value:
    """`work(filesystem, path)`. At a URL it is tried again after a passing fault, and any fault is named."""
    if not is_url(location):
        return work(*locate(location))

    def attempt() -> Value:
        filesystem, path = locate(location)
        filesystem.invalidate_cache()
        try:
            return work(filesystem, path)
        except Exception as error:
            if is_outage(error):  # fsspec would hand out the broken connection again
                filesystem.clear_instance_cache()
            raise

    try:
        return retried(attempt)
    except ObligorError:
        raise
    except Exception as error:  # the cause is left out, since its traceback may quote the password
        problem = f"Cannot {verb} {location}: {str(error).strip().rstrip('.') or type(error).__name__}."
        if is_outage(error):
            tries = len(RETRY_SECONDS) + 1
            raise OutageError(f"{problem} It was tried {tries} times. Run again when it is back.") from None
        if (status := _status(error.__cause__)) in (401, 403):  # which fsspec calls a missing file
            problem = f"Cannot {verb} {location}: the server refused, with status {status}."
        elif isinstance(error, FileNotFoundError):
            raise InputError(f"{problem} It does not exist: check the URL. No bucket is created.") from None
        raise StorageError(f"{problem} Check the URL and the credentials for it.") from None


def remote_bytes(url: Path, check_size: Callable[[int], None]) -> bytes:
    def read(filesystem: Any, path: str) -> bytes:
        content = bytearray()
        with _stream(filesystem, path) as stream:
            while piece := stream.read(1 << 24):
                content += piece
                check_size(len(content))
        return bytes(content)

    return reach(url, read)


def remote_digests(url: Path) -> dict[str, str]:
    """The SHA-256 of each file of a folder or a `*` pattern, by name. A single file has the name ""."""

    def digest(filesystem: Any, path: str) -> str:
        key = f"{url} {path}", filesystem.info(path).get("ETag", "")
        if not key[1] or key not in _digests:
            sha = hashlib.sha256()
            with _stream(filesystem, path) as stream:
                while piece := stream.read(1 << 24):
                    sha.update(piece)
            _digests[key] = sha.hexdigest()
        return _digests[key]

    return reach(url, lambda fs, path: {name: digest(fs, file) for name, file in _files(fs, path).items()})


def download(url: Path, folder: Path) -> None:
    """Afterwards `folder / url.name` stands for what the URL does: a file, a folder or a pattern."""

    def fetch(filesystem: Any, path: str) -> None:
        for name, file in _files(filesystem, path).items():
            target = folder / name if "*" in url.name else folder / url.name / name
            target.parent.mkdir(parents=True, exist_ok=True)
            filesystem.get_file(file, str(target))

    reach(url, fetch)


def _stream(filesystem: Any, path: str) -> Any:
    # Not every web server answers a request for a range.
    return filesystem.open(path, "rb", **({"block_size": 0} if "http" in _protocols(filesystem) else {}))


def _files(filesystem: Any, path: str) -> dict[str, str]:
    if "http" in _protocols(filesystem):
        return {"": path}
    if "*" in path.rpartition("/")[2]:
        found = {file.rpartition("/")[2]: file for file in sorted(filesystem.glob(path))}
    elif filesystem.info(path)["type"] == "directory":
        found = {file.removeprefix(f"{path}/"): file for file in sorted(filesystem.find(path))}
    else:
        return {"": path}
    if not found:
        raise FileNotFoundError("no file is there")
    return {n: file for n, file in found.items() if not any(p.startswith(".") for p in n.split("/")[:-1])}
