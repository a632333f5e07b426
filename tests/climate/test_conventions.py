"""The other ways in which the CF conventions let a grid describe itself."""

import numpy as np
import pytest
import xarray as xr

from obligor.lib.climate.grids import open_grids
from obligor.lib.errors import InputError
from obligor.schemas.settings.sst import SstSettings

DAYS = np.arange("2001-01-01", "2001-01-04", dtype="datetime64[D]")


def grid(lat=None, lon=None, **attrs):
    coords = {
        "time": DAYS.astype("datetime64[s]"),
        "j": ("j", [1.0, 2.0], lat or {"units": "degrees_N"}),
        "i": ("i", [5.0, 6.0], lon or {"units": "degrees_E"}),
    }
    values = np.arange(12.0).reshape(3, 2, 2) + 10
    return xr.Dataset({"sst": (("time", "j", "i"), values, {"units": "degC", **attrs})}, coords)


def read(dataset, tmp_path, **encoding):
    dataset.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf", encoding=encoding)
    return open_grids([tmp_path / "grid.nc"], SstSettings())


def test_axes_by_unit_or_by_letter(tmp_path):
    for dataset in (grid(), grid({"axis": "Y"}, {"axis": "X"})):
        record = read(dataset, tmp_path)
        assert (record.lat.tolist(), record.lon.tolist()) == ([1, 2], [5, 6])
    with pytest.raises(InputError, match="no lat coordinate"):
        read(grid({"axis": "Y", "units": "km"}, {"axis": "X", "units": "km"}), tmp_path)


def test_a_daily_mean_that_is_stamped_at_its_end(tmp_path):
    starts = DAYS - np.timedelta64(1, "D")
    dataset = grid().assign(span=(("time", "two"), np.column_stack([starts, DAYS]).astype("datetime64[s]")))
    dataset["time"].attrs["bounds"] = "span"
    assert read(dataset, tmp_path, time={"units": "days since 2000-01-01"}).days.tolist() == starts.tolist()


@pytest.mark.parametrize("limits", [np.int16([100, 1000]), np.float32([11, 20])])
def test_values_outside_the_valid_range_are_missing(tmp_path, limits):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -999}
    record = read(grid(valid_range=limits), tmp_path, sst=packing)
    ((_, block),) = record.blocks
    assert block.ravel() == pytest.approx([np.nan, *range(11, 21), np.nan], nan_ok=True)
    assert [note.code for note in record.warnings] == ["valid-range"]
