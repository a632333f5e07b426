"""Errors name their remedy as a flag of a one-question command. Other commands say where that goes."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from obligor.lib.errors import ObligorError

IN_A_STUDY = (
    "In a study, a flag such as --{flag} is the key {key}: in its section or, if it says how to read a file, "
    "beside that file's path under [inputs]."
)
IN_A_CHECK = "--{flag} is a flag of the command that analyses this file, not of check."
_OF_A_RUN = ("as_of", "seed", "scheduler", "workers", "force", "out")


@contextmanager
def flags_explained(advice: str, accepted: Collection[str] = _OF_A_RUN) -> Iterator[None]:
    try:
        yield
    except ObligorError as error:
        for flag in re.findall(r"(?<= )--([a-z][a-z-]+)", str(error)):
            if (key := flag.replace("-", "_")) not in accepted:
                error.add_note(advice.format(flag=flag, key=key))
                break
        raise
