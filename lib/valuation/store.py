"""Valuation grids in zarr, each under the hash of all that determines it, so that later runs reuse them."""

import shutil
import zlib
from concurrent.futures import Executor
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StorageError
from ..io.atomic import atomic_folder
from ..io.plain import plain
from ..io.workspace import kept_entry
from ..migration.models import LogitModel
from ..numerics.arrays import Floats
from ..numerics.statespace import Autoregression
from .economy import Economy, Normal
from .grid import GridPlan, ValuationGrid, build_grid
from .nested import PdCurves
from .polynomial import Polynomial
from .projection import BayesianProjection, Projection
from .surrogate import Surrogate


def grid_path(plan: GridPlan, workspace: Path) -> Path:
    """The book, its rates and the level of collateral prices play no part, so they may change."""
    sizes = (plan.horizon.periods, plan.through_the_cycle, plan.seed, plan.settings.model_dump())
    return kept_entry(workspace, "valuation", "grid", asdict(plan.simulation), plan.counts, sizes)


def stored_grid(plan: GridPlan, workspace: Path, executor: Executor | None = None) -> ValuationGrid:
    """The plan's grid: read if an earlier run has stored it, else built and stored."""
    path = grid_path(plan, workspace)
    if path.is_dir():
        try:
            return _read(plan, path)
        except (OSError, ValueError, KeyError, RuntimeError):  # damaged, and it can be built again
            shutil.rmtree(path, ignore_errors=True)
    grid = build_grid(plan, executor)
    try:
        with atomic_folder(path) as folder:
            _write(plan, grid, folder)
    except StorageError as error:
        return replace(grid, warnings=(*grid.warnings, f"The grid is not kept for later runs. {error}"))
    return grid


def _write(plan: GridPlan, grid: ValuationGrid, folder: Path) -> None:
    import xarray as xr

    arrays: dict[str, Any] = {"points": (("point", "factor"), grid.points)}
    for name, curves, axis in (("grid", grid.curves, "point"), ("held_out", grid.truth, "scenario")):
        parts = {f"{name}_{part}": values for part, values in vars(curves).items() if values is not None}
        arrays |= {key: (("grade", "period", axis), values) for key, values in parts.items()}
    methods = [_describe(name, fitted, grid.pd_errors[name]) for name, fitted in grid.surrogates.items()]
    sums = {name: _checksum(values) for name, (_, values) in arrays.items()}
    coordinates = {"grade": np.array(plan.horizon.economy.grades, dtype=object)}
    attributes = plain({"methods": methods, "warnings": grid.warnings, "checksums": sums})
    xr.Dataset(arrays, coordinates, attributes).to_zarr(folder, mode="w", consolidated=False)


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

    with xr.open_zarr(path, consolidated=False, chunks=None) as dataset:
        about = dataset.attrs
        arrays = {name: dataset[name].to_numpy() for name in about["checksums"]}
    # Zarr fills in a missing chunk without a word.
    if {name: _checksum(values) for name, values in arrays.items()} != about["checksums"]:
        raise ValueError("the arrays are not those that were written")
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
    return ValuationGrid(arrays["points"], curves, truth, surrogates, errors, tuple(about["warnings"]))


def _projection(plan: GridPlan, method: dict[str, Any]) -> Projection:
    low = method["low_model"]
    if low is None:
        return plan.projection(method["name"])
    dynamics = Autoregression(**_arrays(low["dynamics"]))
    intercepts = np.array(low["model"]["intercepts"], dtype=np.float64)
    intercepts[np.isnan(intercepts)] = -np.inf  # which JSON holds as null
    model = LogitModel(plan.horizon.economy.grades, intercepts, np.array(low["model"]["loadings"]), dynamics)
    return plan.bayesian(Economy(model, dynamics, Normal(**_arrays(low["start"]))))


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}


def _checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)
