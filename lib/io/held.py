"""A source that keeps what has been read from it, so that a run parses each file once."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

from pydantic import PrivateAttr

from ...schemas.settings.base import Source
from .columns_read import record, recording

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _Readings:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.values: dict[object, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Readings, ()  # a copy that travels starts empty


class HeldSource(Source):
    _readings: _Readings = PrivateAttr(default_factory=_Readings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and dict(self) == dict(other)


def held(source: Value) -> Value:
    """Anything but a plain source stays as it is."""
    return cast(Value, HeldSource(**vars(source))) if type(source) is Source else source


def read_once(reader: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Given a held source first, the reader runs once for the same arguments. Callers share its value."""

    @functools.wraps(reader)
    def read(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        if not (arguments and isinstance(arguments[0], HeldSource)):
            return reader(*arguments, **keywords)
        readings, key = arguments[0]._readings, (reader, repr(arguments), repr(keywords))
        with readings.lock:
            if key not in readings.values:
                with recording() as tables:
                    readings.values[key] = reader(*arguments, **keywords), tables
            value, tables = readings.values[key]
        record(*tables)  # for each section that asks
        return cast(Value, value)

    return read
