from datetime import date

import numpy as np
import pytest
import rdata
import xarray as xr

from obligor.lib.climate import competition, grids
from obligor.lib.climate.anomalies import fit_anomalies
from obligor.lib.climate.cube import open_cube
from obligor.lib.errors import InputError
from obligor.schemas.settings.sst import SstSettings


@pytest.fixture
def warm(bay):
    return (bay[:70] + 25).assign_attrs(units="degree_C")


@pytest.fixture
def read(tmp_path):
    def cube(*paths, as_of=None, **settings):
        return open_cube(paths, SstSettings(**settings), tmp_path / "work", as_of)

    return cube


def fields(cube):
    return cube.sea.on_grid(cube.read(np.arange(len(cube.dates))))


FORMS = {
    "kelvin": lambda a: (a + 273.15).assign_attrs(units="kelvin"),
    "kelvin without units": lambda a: (a + 273.15).drop_attrs(),
    "fahrenheit": lambda a: (a * 1.8 + 32).assign_attrs(units="degF"),
    "every axis descending": lambda a: a[::-1, ::-1, ::-1],
    "time last": lambda a: a.transpose("lon", "lat", "time"),
    "a depth": lambda a: a.expand_dims(zlev=[0.0], axis=1),
    "long names": lambda a: a.rename(lat="Latitude", lon="Longitude", time="TIME").rename("anything"),
    "axes known by units": lambda a: a.assign_coords(
        lat=a.lat.assign_attrs(units="degrees_north"), lon=a.lon.assign_attrs(units="degrees_east")
    ).rename(lat="y", lon="x"),
    "noon": lambda a: a.assign_coords(time=a.time + np.timedelta64(12, "h")),
    "365-day years": lambda a: a.convert_calendar("noleap"),
    "other variables": lambda a: xr.Dataset({"ice": 0 * a, "sst": a, "anom": a - 25}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_cube(warm, saved, read, form):
    cube = read(saved(FORMS[form](warm)))
    np.testing.assert_allclose(fields(cube), warm, atol=1e-4)
    np.testing.assert_array_equal(cube.dates, warm.time)
    assert ("read as kelvin" in "".join(cube.warnings)) == (form == "kelvin without units")


def test_packed_files_stores_folders_and_patterns(warm, saved, read, tmp_path, monkeypatch):
    monkeypatch.setattr(grids, "BLOCK_VALUES", 500)
    warm[:40, 0, 3] = np.nan  # a cell that is first seen in a later block
    packed = {"sst": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 25.0, "_FillValue": -32768}}
    warm.to_zarr(tmp_path / "grid.zarr", consolidated=False)
    parts = [saved(warm[:0:-2], "parts/a.nc"), saved(warm[2::2], "parts/b.nc"), saved(warm[0], "parts/c.nc")]
    sources = [[saved(warm, engine="h5netcdf", encoding=packed)], [tmp_path / "grid.zarr"]]
    for paths in (*sources, parts, [tmp_path / "parts"], [tmp_path / "parts" / "*.nc"]):
        np.testing.assert_allclose(fields(read(*paths)), warm, atol=6e-4)


@pytest.mark.parametrize(
    ("lon", "expected", "wraps"),
    [
        (np.arange(-4.0, 5) % 360, np.arange(-4, 5), False),
        ((np.arange(176.0, 185) + 180) % 360 - 180, np.arange(176, 185), False),
        (np.arange(0.0, 360, 40), np.arange(0, 360, 40), True),
        (np.arange(0.0, 361, 45), np.arange(0, 360, 45), True),
    ],
)
def test_longitudes_join_up(warm, saved, read, lon, expected, wraps):
    cube = read(saved(warm.assign_coords(lon=lon).sortby("lon")))
    np.testing.assert_array_equal(cube.sea.lon, expected)
    np.testing.assert_array_equal(fields(cube), warm[:, :, : len(expected)])
    assert cube.sea.wraps == wraps


def test_a_region_may_cross_the_seam_of_a_global_grid(warm, saved, read):
    cube = read(saved(warm.assign_coords(lon=np.arange(0.0, 360, 40))), region=(20.4, 21, -85, 45))
    np.testing.assert_array_equal(cube.sea.lon, [-80, -40, 0, 40])
    np.testing.assert_array_equal(fields(cube), warm[:, 2:5, [7, 8, 0, 1]])


def test_absent_days_become_gaps_but_leap_days_do_not(bay, saved, read):
    cube = read(saved(bay.drop_isel(time=[5, 6])), anomalies=True)
    assert np.isnan(fields(cube)[5:7]).all() and "2 day(s) are absent" in cube.warnings[0]
    cube = read(saved(bay.convert_calendar("noleap")), anomalies=True)
    assert len(cube.dates) == 3 * 365 and not cube.warnings


def test_land_coded_as_zero_is_noticed(warm, saved, read):
    assert "3 cell(s) keep one value" in read(saved(warm.fillna(0))).warnings[0]


FAULTS = {
    "monthly steps": lambda a: a[::30],
    "single day": lambda a: a[:1],
    "all land": lambda a: a * np.nan,
    "2 fields for 2003-01-01": lambda a: a[[0, 0, 1, 2]],
    "not evenly spaced": lambda a: a.drop_isel(lat=3),
    "beyond ±90": lambda a: a.assign_coords(lat=a.lat * 1000),
    "2 levels of 'depth'": lambda a: a.expand_dims(depth=[0, 10]),
    "no lat coordinate": lambda a: a.drop_vars("lat"),
    "times are not dates": lambda a: a.assign_coords(time=np.arange(70)),
    "could not be read.*time values": lambda a: a.assign_coords(
        time=("time", np.r_[0, 9.97e36, 2:70], {"units": "days since 2003-01-01"})
    ),
    "lat or lon holds no numbers": lambda a: a.assign_coords(lat=list("abcdefg")),
    "is damaged": lambda a: a.assign_attrs(scale_factor="0.01"),
    "curvilinear": lambda a: a.rename(lat="j", lon="i").assign_coords(
        lat=a[0].drop_vars("time").rename(lat="j", lon="i"), lon=("i", a.lon.data)
    ),
    "Choose with --variable": lambda a: xr.Dataset({"a": a, "b": a}),
    "no unit of temperature": lambda a: a.assign_attrs(units="m/s"),
    "-999 °C on 2003-01-01.*_FillValue": lambda a: a.fillna(-999),
    "anomalies in kelvin": lambda a: (a - 25).assign_attrs(units="K"),
    "give --anomalies": lambda a: (a - 25) * 10,
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(warm, saved, read, message):
    with pytest.raises(InputError, match=message):
        read(saved(FAULTS[message](warm)))


def test_faults_of_files_and_flags(warm, saved, read, tmp_path):
    whole = saved(warm)
    for name, content in {"a.nc": b"time,sst\n", "b.nc": whole.read_bytes()[:9000], "c.RData": b"BZ"}.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match="could not be read"):
            read(tmp_path / name)
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "x**y.nc")
    with pytest.raises(InputError, match="another grid"):
        read(whole, saved(warm[:, 1:], "other.nc"))
    with pytest.raises(InputError, match="Leave out --anomalies"):
        read(whole, anomalies=True)
    with pytest.raises(InputError, match="at least a year"):
        fit_anomalies(read(whole))
    with pytest.raises(InputError, match="starts on 2003-01-01"):
        read(whole, as_of=date(2002, 1, 1))


def test_the_cube_is_reused_until_the_content_changes(warm, saved, read, monkeypatch):
    read(saved(warm))
    np.testing.assert_array_equal(fields(read(saved(warm + 1))), warm + 1)
    monkeypatch.setattr(grids, "_opened", None)
    np.testing.assert_array_equal(fields(read(saved(warm, "renamed.nc"))), warm)


def test_the_climatology_is_the_seasonal_cycle_despite_gaps(bay, saved, read):
    years = xr.DataArray(np.arange(len(bay)) / 365.2425, {"time": bay.time})
    cycle = 0 * bay + bay.lat + 3 * np.sin(2 * np.pi * years) + bay.lon / 40 * np.cos(4 * np.pi * years + 1)
    cycle = cycle.where(np.random.default_rng(1).random(cycle.shape) < 0.7)
    cycle[(bay.time.dt.month < 5).data, 3, 3] = np.nan
    anomalies = fit_anomalies(read(saved(cycle.drop_attrs().rename("sst"))))
    assert np.nanmax(np.abs(anomalies.read(np.arange(len(bay))))) < 0.002
    assert "1 cell(s) were observed in fewer than 10 months" in "".join(anomalies.warnings)


@pytest.mark.parametrize("compression", ["gzip", "xz"])
def test_the_competition_layout(bay, run, tmp_path, monkeypatch, compression):
    monkeypatch.setattr(competition, "_LONG", 5000)
    grid = bay.drop_sel(time="2004-02-29")[380:480].copy()
    grid[40:70, 3:, 4:] = np.nan
    cells = grid.stack(cell=("lon", "lat")).dropna("cell", how="all")[:, ::-1]
    chosen = [(60, 0), (45, 2)]
    objects = {
        "anom.training": cells.to_numpy().astype(float),
        "loc": np.column_stack([cells.lon, cells.lat]),
        "index.validation": np.array([1.0 + day + 100 * cell for day, cell in chosen]),
    } | {part: getattr(grid.time.dt, part).to_numpy().astype(float) for part in ("year", "month", "day")}
    rdata.write_rda(tmp_path / "DATA_TRAINING.RData", objects, compression=compression)
    points = [(str(grid.time.data[t])[:10], float(cells.lat[c]), float(cells.lon[c])) for t, c in chosen]
    found = run(tmp_path / "DATA_TRAINING.RData", anomalies=False).to_dataset()
    xr.testing.assert_equal(found, run(grid, points).to_dataset())
    for name, faulty in {"loc": np.array(["east"]), "index.validation": np.array([np.nan])}.items():
        rdata.write_rda(tmp_path / "faulty.RData", objects | {name: faulty})
        with pytest.raises(InputError, match=f"{name}'? must"):
            run(tmp_path / "faulty.RData")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ghrsst_avhrr_2005-01-01", "single day"),
        ("reduced", "single day"),
        ("ostia_monthly", "monthly steps"),
        ("land", "all land"),
    ],
)
def test_real_files_that_are_no_daily_sea(shared_data, cli, name, message):
    assert message in cli("sst", shared_data / "sst" / f"{name}.nc", expect=2).err


@pytest.mark.parametrize(
    ("name", "variable", "offset"),
    [
        ("ghrsst_avhrr_2005-01-01", "analysed_sst", 273.15),
        ("reduced", "sst", 0),
        ("ostia_monthly", "surface_temperature", 273.15),
        ("oisst_short", "oisst_short", 0),
    ],
)
def test_real_files_are_decoded(shared_data, name, variable, offset):
    path = shared_data / "sst" / f"{name}.nc"
    record = grids.open_grids([path], SstSettings())
    with xr.open_dataset(path) as dataset:
        first = dataset[variable][0].squeeze()
        expected = first.sortby(first.dims[0]).to_numpy().ravel() - offset
    np.testing.assert_allclose(next(record.blocks)[1][0], expected, atol=1e-4)
    record.blocks.close()


def test_a_region_includes_its_edges_on_single_precision_axes(warm, saved, read):
    lat, lon = np.float32(20 + 0.1 * np.arange(7)), np.float32(37 + 0.1 * np.arange(9))
    cube = read(saved(warm.assign_coords(lat=lat, lon=lon)), region=(20.3, 20.6, 37.1, 37.4))
    np.testing.assert_array_equal(fields(cube), warm[:, 3:7, 1:5])


def test_stores_are_made_again_if_a_part_is_lost_or_the_code_changes(bay, run, tmp_path, monkeypatch):
    def filled():
        return run(bay[:30], fill=True).to_dataset()["filled"].to_numpy()

    filled()
    stores = tmp_path / "work" / "sst"
    for pattern in ("cube-*/*/values/c/0/0", "filled-*/*/filled/c/0/0/0"):
        next(stores.glob(pattern)).unlink()
    np.testing.assert_array_equal(filled(), bay[:30])
    monkeypatch.setattr("obligor.lib.io.workspace.code_digest", lambda: "edited")
    monkeypatch.setattr(grids, "_celsius", lambda block, *rest: block + 1)
    np.testing.assert_array_equal(filled(), bay[:30] + 1)
