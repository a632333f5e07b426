import numpy as np
import pytest
import xarray as xr

from obligor.lib.analysis import Context
from obligor.lib.climate.analysis import analyse
from obligor.lib.climate.generated import generate_months
from obligor.lib.climate.sea import Sea
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings


@pytest.fixture(scope="session")
def bay():
    """Three generated years of anomalies without gaps, on 7 by 9 cells with some land. Copy to edit."""
    lat, lon = 20 + 0.25 * np.arange(7), 37 + 0.25 * np.arange(9)
    sea = Sea(lat, lon, np.setdiff1d(np.arange(63), [0, 1, 9]))
    dates = np.arange("2003-01-01", "2006-01-01", dtype="datetime64[D]")
    months = generate_months(sea, dates, np.zeros(len(dates)), seed=3)
    values = sea.on_grid(np.concatenate([month.anomalies for month in months]))
    axes = {"time": dates.astype("datetime64[s]"), "lat": lat, "lon": lon}
    return xr.DataArray(values, axes, name="sst", attrs={"units": "degree_C"})


@pytest.fixture
def saved(tmp_path):
    """Write a grid as netCDF, and return its path."""

    def save(grid, name="grid.nc", **options):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        grid.to_netcdf(path, **{"engine": "scipy"} | options)
        return path

    return save


@pytest.fixture
def run(tmp_path, saved):
    """Analyse a grid or a file, at points given as (time, lat, lon). Small and unvalidated by default."""

    def analyse_grid(grid, points=None, as_of=None, executor=None, **settings):
        inputs = {"grid": saved(grid) if isinstance(grid, xr.DataArray) else grid}
        if points:
            inputs["points"] = tmp_path / "points.csv"
            inputs["points"].write_text("time,lat,lon\n" + "".join(f"{t},{y},{x}\n" for t, y, x in points))
        context = Context(Inputs(**inputs), as_of=as_of, executor=executor, workspace=tmp_path / "work")
        return analyse(
            SstSettings(**{"anomalies": True, "samples": 20, "validation_months": 0} | settings), context
        )

    return analyse_grid


@pytest.fixture(scope="session")
def plain_fill():
    """The thesis's equations with dense matrices, one candidate at a time, on (lat, lon) arrays."""

    def fill(wet, target, reference, method="ensemble", wraps=False):
        number, width = np.cumsum(wet).reshape(wet.shape) - 1, wet.shape[1]
        edges = [
            (number[i, j], number[k, m % width])
            for i, j in np.argwhere(wet)
            for k, m in ((i + 1, j), (i, j + 1))
            if k < len(wet) and (wraps or m < width) and wet[k, m % width]
        ]
        gradient = np.zeros((len(edges), wet.sum()))
        for row, pair in enumerate(edges):
            gradient[row, list(pair)] = 1, -1
        laplacian, day, guide = gradient.T @ gradient, target[wet].astype(float), reference[wet].astype(float)
        gap = np.isnan(day)

        def product(matrix):
            return np.where((matrix != 0) @ np.isnan(guide), 0, matrix @ np.nan_to_num(guide))

        weights = [0.02 / 2**k for k in range(12)]
        options = {
            "laplace": [(np.zeros(len(day)), 0)],
            "poisson": [(product(laplacian), 0)],
            "least_squares": [(gradient.T @ product(gradient), weight) for weight in weights],
            "screened": [(product(laplacian), weight) for weight in weights],
        }
        options["ensemble"] = options["poisson"] + options["least_squares"] + options["screened"]
        fills = []
        for texture, weight in options[method]:
            filled = day.copy()
            filled[gap] = np.linalg.solve(
                laplacian[gap][:, gap] + weight * np.eye(gap.sum()),
                texture[gap] - laplacian[gap][:, ~gap] @ day[~gap],
            )
            fills.append(filled)
        across = gradient[[gap[p] != gap[q] for p, q in edges]]
        out = np.full(wet.shape, np.nan)
        out[wet] = min(fills, key=lambda filled: np.sum((across @ filled) ** 2))
        return out

    return fill


@pytest.fixture(scope="session")
def kilometres():
    """The haversine distance."""

    def distance(lat, lon, other_lat, other_lon):
        a, b, east = np.radians(lat), np.radians(other_lat), np.radians(lon - other_lon)
        return (
            2
            * 6371
            * np.arcsin(np.sqrt(np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(east / 2) ** 2))
        )

    return distance
