"""A recovery model as arrays and JSON, and back.

The trajectories are stored with the urns. Counts alone could be added to, but a workout that was open
would then be counted again when it closes, and quantile levels could not move with the data.
"""

from __future__ import annotations

import json
import zlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ....schemas.settings.recovery import RecoverySettings
from ...errors import InputError
from .model import RecoveryModel
from .trajectories import COLUMNS, KEY, Workouts

if TYPE_CHECKING:
    import xarray as xr

_STEPS = ("step_months", "step_rates")
_PER_WORKOUT = [name for name in COLUMNS if name not in _STEPS]
# The other settings ask a question of one run, or name a file.
_OF_THE_MODEL = {"scale", "steps", "rate_edges", "prior", "strength", "reinforcement", "censor_after", "by"}
_OF_THE_MODEL |= {"class_edges", "cures", "early_sales", "interest", "discount_rate"}


def model_dataset(model: RecoveryModel) -> xr.Dataset:
    import xarray as xr

    urns, labels = model.urns.values(), model.recipe.scale.labels
    frame = model.workouts.frame.with_columns(pl.col("segment").fill_null(""))
    urn_axes = ("class", "level", "month_at_level", "colour")
    variables = {
        "probability": (
            ("class", "month", "level"),
            _stacked([model.predict(n).probabilities for n in model.urns], 0),
        ),
        "level_recovery": (("class", "level"), np.stack([urn.values for urn in urns])),
        "counts": (urn_axes, _stacked([urn.counts for urn in urns], 1)),
        "balls": (urn_axes, _stacked([urn.balls for urn in urns], 1)),
        **{f"workout_{name}": ("workout", frame[name].to_numpy()) for name in _PER_WORKOUT},
        "workout_steps": ("workout", frame["step_months"].list.len().to_numpy()),
        **{name: ("step", frame[name].explode().drop_nulls().to_numpy()) for name in _STEPS},
    }
    axes = {"class": list(model.urns), "level": labels, "colour": [*labels, "closed"]}
    settings = model.settings.model_dump_json(include=_OF_THE_MODEL)
    attributes: dict[str, object] = {"settings": settings, "expert_prior": model.settings.expert is not None}
    if model.workouts.default_days is not None:
        attributes["default_days"] = model.workouts.default_days
    dataset = xr.Dataset(
        variables, {name: np.array(values, object) for name, values in axes.items()}, attributes
    )
    months = {name: np.arange(dataset.sizes[name]) for name in ("month", "month_at_level")}
    return dataset.assign_coords(months).assign_attrs(checksum=_checksum(dataset))


def _checksum(dataset: xr.Dataset) -> int:
    """Of the trajectories. Zarr reads a chunk that has gone missing as blanks, with no error."""
    names = [f"workout_{name}" for name in (*_PER_WORKOUT, "steps")] + list(_STEPS)
    return zlib.crc32(json.dumps([dataset[name].values.tolist() for name in names]).encode())


def _stacked(arrays: list[np.ndarray], axis: int) -> np.ndarray:
    """Stack arrays whose lengths differ along `axis`, filling up with zeros."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for target, array in zip(stack, arrays, strict=True):
        np.moveaxis(target, axis, 0)[: array.shape[axis]] = np.moveaxis(array, axis, 0)
    return stack


def read_stored(folder: str | Path, given: RecoverySettings) -> tuple[Workouts, RecoverySettings]:
    """The workouts of a stored result, and the `given` settings with its own in place of defaults."""
    from ...io.results import open_result

    result = open_result(folder)
    try:
        dataset = result["recovery"].load()
        if _checksum(dataset) != dataset.attrs["checksum"]:
            raise InputError(_damaged(folder))
        stored = RecoverySettings.model_validate_json(dataset.attrs["settings"])
        columns = {name: dataset[f"workout_{name}"].values.tolist() for name in _PER_WORKOUT}
        loans = pl.DataFrame(columns).with_columns(
            pl.col("fico").fill_nan(None), pl.col("segment").replace("", None)
        )
        owners = np.repeat(np.arange(loans.height), dataset["workout_steps"].values)
        steps = loans.select(KEY)[owners].with_columns(
            pl.Series(name, dataset[name].values) for name in _STEPS
        )
        workouts = Workouts.of(loans, steps)
    except InputError:
        raise
    except (KeyError, ValueError, OSError, RuntimeError, pl.exceptions.PolarsError):
        raise InputError(_damaged(folder)) from None
    if dataset.attrs.get("expert_prior") and given.expert is None:
        raise InputError(f"The model in {folder} has an expert's prior. Give that table again.")
    settings = _merged(stored, given, folder)
    if days := dataset.attrs.get("default_days"):
        workouts = replace(workouts, default_days=int(days), interest=settings.interest)
    return workouts, settings


def _damaged(folder: str | Path) -> str:
    return f"The recovery model in {folder} is damaged or incomplete. Copy the whole folder, or fit it again."


def _merged(stored: RecoverySettings, given: RecoverySettings, folder: str | Path) -> RecoverySettings:
    """Decided by values alone, so that a run's manifest is enough to repeat it."""
    kept = {}
    for name in sorted(_OF_THE_MODEL):
        old, new, default = (getattr(each, name) for each in (stored, given, RecoverySettings()))
        if new == default:
            kept[name] = old
        elif new != old and (old != default or name == "interest"):  # interest is part of the trajectories
            raise InputError(f"The model in {folder} has {name} = {old}, not {new}. Leave {name} out.")
    return given.model_copy(update=kept)
