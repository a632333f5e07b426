"""URLs among the settings, and their secrets.

A URL loses its password or token as it comes in, so that no message, report or store can hold one. The
secret stays in this process, and is put back only for the call that connects.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote, unquote

_SCHEME = r"[a-zA-Z][a-zA-Z0-9+]+"  # one letter is a drive
# A password may hold a bare @ or /. Digits before a slash are a port, and one letter before :/ is a drive.
_PASSWORD = re.compile(rf"({_SCHEME}://?(?![a-zA-Z]:/)[^/:\s]*):(?!\d+/)(\S*?)@(?=[^@/\s]*(?:[/\s]|$))")
_TOKEN_AS_USER = re.compile(r"(https?://)[^/:@\s]+@")
_SECRET_KEY = (
    r"sig|pwd|auth|[\w-]*(?:signature|token|secret|passw(?:or)?d|credential|(?:api|access)[-_]?key)[\w-]*"
)
_PARAMETER = re.compile(rf"(?<=[?&])(?:{_SECRET_KEY})=[^&\s]*&?", re.IGNORECASE)
_ORIGIN = re.compile(rf"{_SCHEME}://[^/?]*")

_origins: dict[str, str] = {}  # without the secret -> with it
_parameters: dict[str, str] = {}  # the start of a URL -> the secret part of its query


def is_url(location: object) -> bool:
    return bool(re.match(rf"(\w+::)*{_SCHEME}://", str(location)))


def scrubbed(text: str) -> str:
    """Any text, without the secrets of the URLs in it."""
    for whole in list(_origins.values()):  # a library may quote the login without its scheme
        login = whole.partition("://")[2].rpartition("@")[0]
        user = f"{login.partition(':')[0]}@" if ":" in login else ""
        text = user.join(re.split(rf"(?<!\w){re.escape(login)}@", text))
    return _PARAMETER.sub("", _TOKEN_AS_USER.sub(r"\1", _PASSWORD.sub(r"\1@", text)))


def concealed(location: str) -> str:
    """A location without its secrets, which `revealed` can put back. A folder stays as it is."""
    if not is_url(location):
        return location
    spaced = location.replace(" ", "\0")  # a space ends a URL in a text, but not here
    bare = _TOKEN_AS_USER.sub(r"\1", _PASSWORD.sub(r"\1@", spaced)).replace("\0", " ")
    if bare != location and (origin := _ORIGIN.search(bare)):
        _origins[origin[0]] = location[origin.start() : len(location) - len(bare) + origin.end()]
    if found := _PARAMETER.findall(bare):
        _parameters[re.split(r"[?{]", bare)[0]] = "".join(found).rstrip("&")
        bare = _PARAMETER.sub("", bare).rstrip("?&")
    return bare


def revealed(location: str) -> str:
    url = concealed(location)
    if starts := [start for start in list(_parameters) if url.startswith(start)]:
        url += ("&" if "?" in url else "?") + _parameters[max(starts, key=len)]
    return _ORIGIN.sub(lambda origin: _origins.get(origin[0], origin[0]), url, count=1)


class Login(NamedTuple):
    """A URL, parted at its user and password. These have their percent-escapes undone."""

    before: str
    scheme: str
    user: str
    password: str
    after: str

    def url(self, login: str = "") -> str:
        return f"{self.before}{self.scheme}://{login}{'@' * bool(login)}{self.after}"

    def escaped(self) -> str:
        return self.url(f"{quote(self.user, safe='')}:{quote(self.password, safe='')}")


def login_of(url: str) -> Login | None:
    """Libraries part a URL at a bare / # ? or [ in its password, and quote the pieces in their errors."""
    if not (found := _PASSWORD.search(url.replace(" ", "\0"))):
        return None
    scheme, _, user = url[found.start() : found.end(1)].partition("://")
    password = url[found.start(2) : found.end(2)]
    return Login(url[: found.start()], scheme, unquote(user), unquote(password), url[found.end() :])


if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # Path itself can be subclassed only from Python 3.12


class UrlPath(_Path):
    """An input at a URL. It has a name and parts as any path has, and `lib/io/remote.py` reads it."""

    def __str__(self) -> str:
        return re.sub(r":[/\\]+", "://", super().__str__().replace("\\", "/"), count=1)

    def is_absolute(self) -> bool:
        return True


def as_path(location: str | Path) -> Path:
    """A `UrlPath` for a URL, even one that `Path` has left with a single slash."""
    found = re.match(rf"({_SCHEME}):[/\\]+(.*)", str(location))
    if not found:
        return Path(location)
    if found[1] == "file":
        return Path("/", found[2])
    return UrlPath(concealed(f"{found[1]}://{found[2]}"))
