"""Lets threads import lazily without seeing each other's half-made modules.

Python locks each module apart. Where two threads enter one package by different modules, it breaks the
deadlock by handing one of them a module that is not finished. One lock for all imports prevents that.
"""

import importlib
import threading
from typing import Any

_lock = threading.RLock()
_PATIENCE = 60  # seconds; an import that waits for another thread's import must not hang for ever


def import_one_at_a_time() -> None:
    """From now on, in this process. Call it before starting threads that may import."""
    machinery: Any = importlib._bootstrap  # every import of a module that is not loaded passes through it
    with _lock:
        load = machinery._find_and_load
        if load.__module__ == __name__:
            return

        def locked(*arguments: Any) -> Any:
            has_lock = _lock.acquire(timeout=_PATIENCE)
            try:
                return load(*arguments)
            finally:
                if has_lock:
                    _lock.release()

        machinery._find_and_load = locked
