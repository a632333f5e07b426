"""Valuation grids in zarr, each under the hash of all that determines it, so that later runs reuse them."""

from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..credit.cycle import Cycle, Normal
from ..errors import StorageError
from ..io.plain import plain
from ..io.workspace import kept_entry, load_or_build
from ..migration.models import LogitModel
from ..notes import Note
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression
from .economy import Economy
from .grid import GridPlan, ValuationGrid, build_grid
from .nested import PdCurves
from .polynomial import Polynomial
from .projection import BayesianProjection, Projection
from .surrogate import Surrogate

_STORE = "grid.zarr"


def grid_path(plan: GridPlan, workspace: Path) -> Path:
    """The book, its rates and the level of collateral prices play no part, so they may change."""
    sizes = (plan.horizon.periods, plan.through_the_cycle, plan.seed, plan.settings.model_dump())
    return kept_entry(workspace, "valuation", "grid", asdict(plan.simulation), plan.counts, sizes)


def stored_grid(plan: GridPlan, workspace: Path, executor: Executor | None = None) -> ValuationGrid:
    """The plan's grid: read if an earlier run has stored it, else built and stored."""
    built = cache(partial(build_grid, plan, executor))
    try:
        return load_or_build(
            grid_path(plan, workspace), partial(_read, plan), lambda to: _write(plan, built(), to)
        )
    except StorageError as error:
        note = Note("not-kept", f"The grid is not kept for later runs. {error}")
        return replace(built(), warnings=(*built().warnings, note))


def _write(plan: GridPlan, grid: ValuationGrid, folder: Path) -> None:
    import xarray as xr
    from zarr.storage import LocalStore

    arrays: dict[str, Any] = {"points": (("point", "factor"), grid.points)}
    for name, curves, axis in (("grid", grid.curves, "point"), ("held_out", grid.truth, "scenario")):
        parts = {f"{name}_{part}": values for part, values in vars(curves).items() if values is not None}
        arrays |= {key: (("grade", "period", axis), values) for key, values in parts.items()}
    methods = [_describe(name, fitted, grid.pd_errors[name]) for name, fitted in grid.surrogates.items()]
    coordinates = {"grade": np.array(plan.horizon.economy.grades, dtype=object)}
    attributes = plain({"methods": methods, "warnings": [(note.code, note) for note in grid.warnings]})
    xr.Dataset(arrays, coordinates, attributes).to_zarr(
        LocalStore(folder / _STORE), mode="w", consolidated=False
    )


def _describe(name: str, fitted: Surrogate, pd_error: Floats) -> dict[str, Any]:
    """A linear projection follows from the plan. A Bayesian one needs its model, which is slow to fit."""
    projection = fitted.projection
    return {
        "name": name,
        "low_model": asdict(projection.low) if isinstance(projection, BayesianProjection) else None,
        "log_marginal_pd": asdict(fitted.log_marginal_pd),
        "tilts": fitted.tilts and asdict(fitted.tilts),
        "pd_error": pd_error,
    }


def _read(plan: GridPlan, path: Path) -> ValuationGrid:
    import xarray as xr
    from zarr.storage import LocalStore

    with xr.open_zarr(LocalStore(path / _STORE, read_only=True), consolidated=False, chunks=None) as dataset:
        about = dataset.attrs
        arrays = {name: dataset[name].to_numpy() for name in dataset.data_vars}
    curves, truth = (
        PdCurves(arrays[f"{n}_marginal_pd"], arrays.get(f"{n}_tilts")) for n in ("grid", "held_out")
    )
    surrogates = {
        method["name"]: Surrogate(
            _projection(plan, method),
            len(curves.marginal_pd),
            Polynomial(**_arrays(method["log_marginal_pd"])),
            method["tilts"] and Polynomial(**_arrays(method["tilts"])),
        )
        for method in about["methods"]
    }
    errors = {method["name"]: np.array(method["pd_error"]) for method in about["methods"]}
    return ValuationGrid(
        arrays["points"], curves, truth, surrogates, errors, tuple(Note(*n) for n in about["warnings"])
    )


def _projection(plan: GridPlan, method: dict[str, Any]) -> Projection:
    low = method["low_model"]
    if low is None:
        return plan.projection(method["name"])
    dynamics = Autoregression(**_arrays(low["cycle"]["dynamics"]))
    intercepts = np.array(low["model"]["intercepts"], dtype=np.float64)
    intercepts[np.isnan(intercepts)] = -np.inf  # which JSON holds as null
    model = LogitModel(plan.horizon.economy.grades, intercepts, np.array(low["model"]["loadings"]), dynamics)
    return plan.bayesian(Economy(model, Cycle(dynamics, Normal(**_arrays(low["cycle"]["today"])))))


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}
