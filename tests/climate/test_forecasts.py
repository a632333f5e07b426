import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import date
from multiprocessing import get_context

import numpy as np
import pytest
import xarray as xr

from obligor.lib.analysis import Context
from obligor.lib.climate import analysis, fields, forecast, references, sampler, validation
from obligor.lib.climate.cube import open_cube
from obligor.lib.climate.generated import write_demo
from obligor.lib.climate.holdout import design_validation
from obligor.lib.climate.minima import THRESHOLDS, empirical_cdf, twcrps
from obligor.lib.climate.references import well_observed
from obligor.lib.climate.validation import run_trials
from obligor.lib.credit.covariates import read_covariates
from obligor.lib.errors import InputError
from obligor.lib.io import codec
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings
from obligor.tasks.services.cache import Cache

POINTS = [("2003-03-27", 21.0, 38.5), ("2003-03-23", 20.75, 38.0), ("2003-03-27", 21.5, 39.0)]


@pytest.fixture
def cloudy(bay):
    """Days 0 to 77 lack a few cells. Days 78 to 89 have wide gaps, under three masks."""
    grid = bay[:90].copy()
    grid[:78:2, 3, 4:6] = np.nan
    grid[78:83, 2:, 2:] = grid[83:86, 1:, 3:] = grid[86:, 2:, 3:] = np.nan
    return grid


@pytest.fixture
def weeks(monkeypatch):
    """The middle days of the reference weeks that the next analysis draws."""
    drawn, load = [], analysis.load_references

    def spy(anomalies, centres, window):
        drawn[:] = centres
        return load(anomalies, centres, window)

    monkeypatch.setattr(analysis, "load_references", spy)
    return drawn


@pytest.mark.parametrize(("radius", "window", "samples"), [(50, 3, 10), (50, 1, 70), (0, 0, 10), (80, 2, 10)])
def test_the_cdf_matches_brute_force(cloudy, run, weeks, plain_fill, kilometres, radius, window, samples):
    points = [*POINTS[::2], ("2003-03-27", 21.0, 38.5)] if samples > 10 else POINTS
    result = run(cloudy, points, radius=radius, window=window, samples=samples).to_dataset()
    values, wet, fills = cloudy.to_numpy(), cloudy.notnull().any("time").to_numpy(), {}
    assert len(set(weeks)) == samples and max(weeks) < 78
    for point, (day, lat, lon) in enumerate(points):
        if day not in fills:
            at, offsets = (date.fromisoformat(day) - date(2003, 1, 1)).days, range(-window, window + 1)
            fills[day] = np.array(
                [[plain_fill(wet, values[at + i], values[week + i]) for i in offsets] for week in weeks]
            )
        disc = wet & (kilometres(cloudy.lat, cloudy.lon, lat, lon) <= radius).to_numpy()
        minima = fills[day][:, :, disc].min(axis=(1, 2))
        expected = (minima[:, None] <= -1 + np.arange(1, 401) / 100).mean(axis=0)
        assert 0 < expected.mean() < 1
        assert np.abs(result.cdf[point] - expected).sum() < 1.5 / samples  # one may round over a threshold
        assert result.exceedance[point] == pytest.approx((minima > 1).mean())


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_filled_fields_match_brute_force(cloudy, run, weeks, plain_fill, tmp_path, suffix):
    result = run(cloudy, fill=True, fill_from="2003-03-12", method="screened")
    assert result.to_dataset().filled.chunks
    result.write_fields(tmp_path / f"filled{suffix}")
    values, wet = cloudy.to_numpy(), cloudy.notnull().any("time").to_numpy()
    options = {"consolidated": False} if suffix == ".zarr" else {}
    with xr.open_dataset(tmp_path / f"filled{suffix}", **options) as written:
        np.testing.assert_array_equal(written.time, cloudy.time[70:])
        for day in (70, 71, 80, 89):
            fills = [plain_fill(wet, values[day], values[week], "screened") for week in weeks]
            np.testing.assert_allclose(written.filled[day - 70], np.mean(fills, axis=0), atol=1e-4)
            np.testing.assert_allclose(written.spread[day - 70], np.std(fills, axis=0), atol=1e-4)
    with pytest.raises(InputError, match="exists already"):
        result.write_fields(tmp_path / f"filled{suffix}")


def test_a_mask_is_factorised_once(cloudy, run, monkeypatch):
    made, filler = [], sampler.GapFiller
    monkeypatch.setattr(sampler, "GapFiller", lambda *given: made.append(len(given[1])) or filler(*given))
    monkeypatch.setattr(analysis, "take_snapshot", lambda *_: None)
    run(cloudy, POINTS)
    assert made == [5, 3, 3]


@pytest.mark.slow
def test_workers_and_chunks_change_nothing(cloudy, run, monkeypatch):
    expected = run(cloudy, POINTS).to_dataset()
    with ProcessPoolExecutor(1, get_context("spawn")) as remote:
        xr.testing.assert_identical(run(cloudy, POINTS, executor=remote).to_dataset(), expected)
    for module in (forecast, fields):
        monkeypatch.setattr(module, "CHUNK_VALUES", 200)
    with ThreadPoolExecutor(3) as threads:
        xr.testing.assert_identical(run(cloudy, POINTS, executor=threads).to_dataset(), expected)


def test_doubtful_points_are_flagged(cloudy, run):
    cloudy[84] = np.nan
    points = [POINTS[0], ("2003-01-01", 21, 38), ("2003-02-01", 20.05, 37.3), ("2003-03-31", 21, 38)]
    result = run(cloudy, points, as_of=date(2003, 3, 30))
    for text in ("are near a basin with no", "are so near an end", "lie just outside", "lie after the as-of"):
        assert f"1 point(s) {text}" in "".join(result.warnings)
    assert np.isnan(result.forecasts.cdf).any(axis=1).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (("2010-01-01", 21, 38), "row 3.*not a day of the grid"),
        (("2003-02-01", 38, 21), "row 3.*off the grid"),
    ],
)
def test_points_outside_the_record_are_refused(cloudy, run, point, message):
    with pytest.raises(InputError, match=message):
        run(cloudy, [POINTS[0], point])


def test_nothing_after_the_as_of_date_counts(bay, run):
    grid, points = bay + 25, [("2004-12-30", 21.0, 38.5)]
    grid[720:735, 3:, 4:] = np.nan
    edited = grid.copy()
    edited[731:] = 80 + edited[731:].fillna(0)  # implausible, and now with sea where there was land
    settings = {"anomalies": False, "validation_months": 3, "fill": True, "fill_from": "2004-12-01"}
    expected = run(grid[:731], points, **settings).to_dataset()
    xr.testing.assert_allclose(
        run(edited, points, date(2004, 12, 31), **settings).to_dataset(), expected, atol=1e-5
    )
    observed = grid.sel(time=expected.time)
    xr.testing.assert_allclose(expected.temperature.where(observed.notnull()), observed)


@pytest.fixture
def trials(saved, tmp_path):
    """The design of a cross-validation on temperatures, and its trials by day."""

    def validate(grid):
        settings = SstSettings(validation_months=6, validation_samples=30)
        cube = open_cube([saved(grid)], settings, tmp_path)
        discs = cube.sea.discs(settings.radius)
        design = design_validation(cube, discs, settings, well_observed(cube, settings.window), seed=1)
        found = run_trials(cube, discs, design, settings, Context(Inputs(), workspace=tmp_path))
        return cube.sea, design, {trial.query.day: trial for trial in found}

    return validate


def test_no_hidden_value_reaches_a_forecast(bay, trials):
    sea, design, before = trials(bay + 25)
    in_fold = (bay.time.dt.year == 2004).to_numpy()
    hidden = np.zeros(bay.shape, bool)
    for day, mask in design.hidden.items():
        hidden[day] = in_fold[day] & sea.on_grid(mask, land=False)
    assert hidden[design.weeks].any()  # so a reference week could carry them
    _, _, after = trials(bay + 25 + 2 * hidden)
    for day, trial in before.items():
        same = [
            np.array_equal(getattr(trial, of), getattr(after[day], of)) for of in ("benchmark", "samples")
        ]
        if in_fold[day]:
            assert all(same) and np.any(after[day].outcomes > trial.outcomes)
        else:
            assert not same[0]  # the other years train on 2004, and do notice the edit
    assert in_fold[list(before)].sum() == 6


def test_validation_scores_hidden_cells_against_the_record(bay, run, kilometres, monkeypatch):
    grid, seen = bay[250:480].copy(), []
    grid[:, 6, 8] = grid[:, 6, 8].where(grid.time.dt.day % 4 > 0)
    monkeypatch.setattr(validation, "run_trials", lambda *given: seen.extend(run_trials(*given)) or seen)
    monkeypatch.setattr("obligor.lib.climate.cube._CHUNK_VALUES", 150)  # so that weeks span blocks
    result = run(grid, validation_months=3, validation_shift=0.5)
    cells = (grid + 0.5).stack(cell=("lat", "lon")).dropna("cell", how="all")
    lat, lon, values = cells.lat.data, cells.lon.data, cells.to_numpy()
    near = kilometres(lat[:, None], lon[:, None], lat, lon) <= 50
    weekly = np.lib.stride_tricks.sliding_window_view(values, 7, axis=0).min(axis=2)
    minima = np.column_stack([weekly[:, disc].min(axis=1) for disc in near])
    years, x = grid.time.dt.year.data, (np.arange(-99, 301) / 100).astype(np.float32)
    scores, held = [], []
    for trial in seen:
        outcomes, year = minima[trial.query.day - 3, trial.query.cells], years[trial.query.day]
        np.testing.assert_array_equal(trial.outcomes, outcomes)
        pooled = np.sort(minima[(years[:-6] != year) & (years[6:] != year)], axis=None)
        cdf = np.searchsorted(pooled, x, side="right") / np.isfinite(pooled).sum()
        cdfs = [cdf, *(empirical_cdf(own, THRESHOLDS) for own in trial.samples)]
        scores += np.transpose([twcrps(own, outcomes) for own in cdfs]).tolist()
        low = np.quantile(trial.samples, 0.05, axis=2, method="inverted_cdf")
        high = -np.quantile(-trial.samples, 0.05, axis=2, method="inverted_cdf")
        held += ((low <= outcomes) & (outcomes <= high)).T.tolist()
    np.testing.assert_allclose(list(result.summary()["twcrps"].values()), np.mean(scores, axis=0))
    np.testing.assert_allclose(result.validation.coverage[1:], np.mean(held, axis=0))
    assert result.summary()["validation_points"] == len(scores) > 100


def test_the_result_survives_the_cache(bay, run, tmp_path):
    result = run(bay, POINTS, validation_months=2, fill=True, fill_from="2005-12-25", thresholds=[0, 0.5])
    codec.save(result, tmp_path)
    xr.testing.assert_identical(codec.load(tmp_path).to_dataset(), result.to_dataset())
    assert result.to_dataset().threshold.to_numpy().tolist() == [0, 0.5]


def test_a_cached_result_whose_fields_are_gone_is_computed_again(cloudy, run, tmp_path):
    cache, result = Cache(tmp_path / "work"), run(cloudy, fill=True)
    cache.put("sst", "key", result)
    assert cache.get("sst", "key").summary() == result.summary()
    shutil.rmtree(tmp_path / "work" / "sst")
    assert cache.get("sst", "key") is None


def test_one_year_cannot_be_validated(cloudy, run):
    result = run(cloudy, validation_months=12)
    assert result.summary()["twcrps"]["ensemble"] is None and "untested" in "".join(result.warnings)


def test_the_index_is_a_covariate_of_the_credit_models(bay, run, tmp_path):
    grid = (0 * bay)[10:-1]
    grid.loc["2004-04-01":"2004-04-20"] += 2  # lasting from its seventh day
    grid.loc["2004-08-01":"2004-08-06"] += 2  # too short to last
    run(grid).exports()["sst_index"].write_csv(tmp_path / "index.csv")
    index = read_covariates(tmp_path / "index.csv")
    assert index.names == ("sst_anomaly", "sst_warm_share", "sst_extreme_share") and not index.warnings
    assert index.periods.tolist() == list(range(4 * 2003 + 1, 4 * 2005 + 3))  # whole quarters only
    expected = [[0, 0, 0], [40 / 91, 20 / 91, 14 / 91], [12 / 92, 6 / 92, 0]]
    np.testing.assert_allclose(index.aligned(4 * 2004 + np.arange(1, 4), "quarter", lag=1), expected)


def test_a_model_run_may_start_in_the_year_one(bay, run):
    days = xr.date_range("0001-01-01", periods=181, calendar="noleap", use_cftime=True)
    assert run(bay[:181].assign_coords(time=days)).index.labels == ["1Q1", "1Q2"]


def test_too_many_reference_weeks_are_refused_before_the_work(cloudy, run, monkeypatch):
    monkeypatch.setattr(references, "MOST_REFERENCE_BYTES", 4 * 60 * 7 * 20 - 1)
    monkeypatch.setattr(analysis, "design_validation", None)
    with pytest.raises(InputError, match="20 reference weeks of 60 cells"):
        run(cloudy, validation_months=3)


@pytest.mark.slow
def test_the_command_on_the_demo_grid(cli, tmp_path):
    grid, points = write_demo(tmp_path)
    flags = ["--samples", 30, "--validation-months", 12, "--filled", "f.nc", "--fill-from", "2023-12-20"]
    answer = cli("sst", grid, "--points", points, *flags, "--out", "out", "--json").json
    assert list(answer["twcrps"]) == ["benchmark", "poisson", "least_squares", "screened", "ensemble"]
    assert answer["twcrps"]["ensemble"] < answer["twcrps"]["benchmark"]
    stored = xr.open_zarr("out/result.zarr", group="sst", consolidated=False)
    assert stored.cdf.sizes == {"point": 180, "threshold": 400}
    np.testing.assert_array_equal(stored.point_lon, np.loadtxt(points, delimiter=",", skiprows=1, usecols=2))
    with xr.open_dataset("f.nc") as written:
        np.testing.assert_array_equal(written.filled, stored.filled)
    assert "Regional index of extremes" in (tmp_path / "out" / "report.html").read_text()
    assert "ends in .nc or .zarr" in cli("sst", grid, "--filled", "f.csv", expect=2).err


@pytest.mark.slow
def test_the_ensemble_beats_the_benchmark_off_tasmania(shared_data, run):
    path = shared_data / "sst" / "oisst_tasmania_daily.nc"
    scores = run(path, anomalies=False, samples=64, validation_months=140).validation
    assert scores.ratios[scores.methods.index("ensemble")] + 3 * scores.ratio_errors[-1] < 1
