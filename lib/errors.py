"""The errors that users see as a message rather than as a traceback."""

from numbers import Integral

from ..schemas.urls import scrubbed


class ObligorError(Exception):
    """A failure with a known cause. The command line prints it and exits with `exit_code`."""

    exit_code = 1

    def __init__(self, *args: object) -> None:
        super().__init__(*(scrubbed(part) if type(part) is str and ":/" in part else part for part in args))


class InputError(ObligorError, ValueError):
    """A file or setting is wrong. The message names the cause and the remedy. Never retried."""

    exit_code = 2


class FitError(ObligorError, RuntimeError):
    """A fit did not converge, so nothing may be built on it."""


class StorageError(ObligorError):
    """A result could not be written or opened."""


class OutageError(StorageError):
    """A server did not answer, though it was tried again."""


class ObligorWarning(UserWarning):
    """A doubt about a figure. `code` names its kind, and `setting` the keyword that settles it, if any."""

    def __init__(self, text: str, code: str = "", setting: str | None = None) -> None:
        super().__init__(text)
        self.code, self.setting = code, setting


def require(value: object, kind: type | tuple[type, ...], name: str, source: str) -> None:
    """Refuse a public argument of the wrong type. `source` is such as "the result of read_portfolio"."""
    if not isinstance(value, kind):
        raise InputError(f"{name} cannot be a {type(value).__name__}. Give {source}.")


def require_seed(seed: int) -> None:
    require(seed, Integral, "seed", "a whole number from 0")
    if seed < 0:
        raise InputError(f"The seed is a whole number from 0, not {seed}.")
