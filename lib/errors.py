"""The errors that users see as a message rather than as a traceback."""


class ObligorError(Exception):
    """A failure with a known cause. The command line prints it and exits with `exit_code`."""

    exit_code = 1


class InputError(ObligorError, ValueError):
    """A file or setting is wrong. The message names the cause and the remedy. Never retried."""

    exit_code = 2


class FitError(ObligorError, RuntimeError):
    """A fit did not converge, so nothing may be built on it."""


class StorageError(ObligorError):
    """A result could not be written or opened."""
