"""The Prefect tasks of which every flow is made: ingest, validate, fit, simulate, backtest and publish."""

from typing import Any

import lazy_loader

# Lazily, so that a Prefect server can start while Prefect is imported.
_listed, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    """Every section of a study has a task of its own name too."""
    from ..lib.registry import ANALYSES

    return _listed("task_for")(name) if name in ANALYSES and name not in __all__ else _listed(name)
