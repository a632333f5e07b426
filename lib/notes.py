"""Warnings that know their cause, and say their remedy in the reader's own terms.

A text names a remedy as a flag, such as `--gaps zero`, or as a key "under [valuation.grid]" where no flag
exists. `spelled` turns that into a study key or a keyword.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, Literal, Self, get_args

from ..schemas.settings.base import ReadOptions, Settings, Source
from ..schemas.settings.inputs import Inputs
from ..schemas.settings.study import Study

Spelling = Literal["flag", "study", "keyword"]
# The user's own text stands in quotation marks, and is matched first so that it is passed over.
_FLAG = re.compile(r"""(?<!\w)'[^']*'|(?<![\w-])--([a-z][a-z-]*[a-z])( "[^"]*"| [^\s();]*[^\s();.,])?""")
_PLACE = re.compile(r" ?\b([Uu]nder) \[(\w+)(?:\.(\w+))?\]")
_OF_THE_RUN = ("as_of", "seed")  # flags of `obligor run` too
_TAKE_TEXT = ("percent", "fraction", "rows", "ignore")


class Note(str):
    """The text of a warning. `code` names its kind, and `setting` the one that settles it, if any does."""

    code: str
    setting: str | None

    def __new__(cls, code: str, text: str, setting: str | None = None) -> Self:
        note = super().__new__(cls, text)
        flags = (found[1].replace("-", "_") for found in _FLAG.finditer(text) if found[1])
        note.code, note.setting = code, setting or next(flags, None)
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self), self.setting

    def about(self, subject: str) -> "Note":
        """The same note, headed by the file or the case that it concerns."""
        return Note(self.code, f"{subject}: {self}", self.setting)


Notes = tuple[Note, ...]


def spelled_notes(notes: Iterable[Note], spelling: Spelling) -> Notes:
    """Each note once."""
    return tuple(dict.fromkeys(Note(note.code, spelled(note, spelling), note.setting) for note in notes))


def spelled(text: str, spelling: Spelling) -> str:
    if spelling == "flag":
        return text
    text = _FLAG.sub(lambda found: _setting(found, spelling), text)
    if spelling == "study":
        return text
    return _PLACE.sub(lambda found: f" in the keyword {found[3]}" if found[3] else "", text)


def _setting(found: re.Match[str], spelling: Spelling) -> str:
    key, after = (found[1] or "").replace("-", "_"), found[2] or ""
    if key not in _choices() or (spelling == "study" and key in _OF_THE_RUN):
        return found[0]
    word, equals = after.strip(' "'), " = " if spelling == "study" else "="
    if "=" in word:
        pairs = [pair.partition("=")[::2] for pair in re.split(r",(?=[^,=]*=)", word)]
        form = '{} = "{}"' if spelling == "study" else '"{}": "{}"'
        value, after = "{" + ", ".join(form.format(*pair) for pair in pairs) + "}", ""
    elif re.fullmatch(r"\d[\d.]*", word):
        value, after = word, ""
    elif word.isupper() or word.replace("-", "_") in _choices()[key] or key in _TAKE_TEXT:
        value, after = word and f'"{word}"', ""
    else:
        value = ("true" if spelling == "study" else "True") * (bool in _choices()[key])
    place = ""
    if spelling == "study" and (key in Inputs.model_fields or key in ReadOptions.__annotations__):
        place = " under [inputs]" if key in Inputs.model_fields else " beside the file's path"
    return (f"{key}{equals}{value}" if value else f"`{key}`") + place + after


@cache
def _choices() -> dict[str, set[Any]]:
    """Every key of a study, with the types and the words that it takes."""
    choices: dict[str, set[Any]] = {key: set() for key in _OF_THE_RUN}

    def parts(annotation: Any) -> Iterator[Any]:
        if isinstance(annotation, str | type):
            yield annotation.replace("-", "_") if isinstance(annotation, str) else annotation
        for inner in get_args(annotation):
            yield from parts(inner)

    waiting: list[type[Settings]] = [Study, Source]
    for model in waiting:
        for key, field in model.model_fields.items():
            found = set(parts(field.annotation))
            choices.setdefault(key, set()).update(found)
            waiting += [
                p for p in found if isinstance(p, type) and issubclass(p, Settings) and p not in waiting
            ]
    return choices
