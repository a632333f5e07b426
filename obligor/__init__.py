"""Credit portfolio risk, from default histories to backtested capital."""

import logging
import os
from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Prefect and MLflow read these when they are imported, and report home unless told not to.
for _key, _value in {
    "DO_NOT_TRACK": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "PREFECT_LOGGING_LEVEL": "WARNING",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120",
    "DASK_LOGGING__DISTRIBUTED": "warning",
}.items():
    os.environ.setdefault(_key, _value)
logging.getLogger("EventsWorker").setLevel(logging.ERROR)

if TYPE_CHECKING:
    from obligor.flows.launch import run_study as run_study
    from obligor.lib.defaults.history import read_default_counts as read_default_counts
    from obligor.lib.defaults.model import PoissonFactorModel as PoissonFactorModel
    from obligor.lib.portfolio.book import read_portfolio as read_portfolio
    from obligor.lib.portfolio.simulation import simulate as simulate
    from obligor.lib.runs.store import open_result as open_result

# The public API, by the module that each name is loaded from on first use.
_PUBLIC = {
    "flows.launch": ["run_study"],
    "lib.defaults.history": ["read_default_counts"],
    "lib.defaults.model": ["PoissonFactorModel"],
    "lib.portfolio.book": ["read_portfolio"],
    "lib.portfolio.simulation": ["simulate"],
    "lib.runs.store": ["open_result"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'obligor' has no attribute {name!r}")
    return getattr(import_module(f"obligor.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
