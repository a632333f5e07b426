from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from obligor.lib.analysis import Context
from obligor.lib.climate import analysis, covariance, learning, validation
from obligor.lib.climate.covariance import Covariance, Kriger, estimate_covariance, lay_tiles, make_tile
from obligor.lib.climate.cube import open_cube
from obligor.lib.climate.holdout import design_validation, hidden_by_month
from obligor.lib.climate.kriging import helping_weights
from obligor.lib.climate.references import well_observed
from obligor.lib.climate.sampling import gap_patches
from obligor.lib.climate.sea import Sea
from obligor.lib.climate.tails import exceedances, fit_gev
from obligor.lib.climate.validation import choose_shares, run_trials
from obligor.lib.io import codec
from obligor.lib.report.sections.sst import section
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings

POINTS = [("2005-03-15", 21.0, 38.5), ("2005-03-25", 20.75, 38.0)]


def square_sea(rows, columns):
    return Sea(0.25 * np.arange(rows), 0.25 * np.arange(columns), np.arange(rows * columns))


def true_covariance(sea):
    """Stretched along a diagonal, and livelier in the east: nothing that a Laplacian knows."""
    places = np.column_stack([sea.cell_lat - sea.cell_lon, 0.3 * (sea.cell_lat + sea.cell_lon)])
    sizes = 0.5 + 0.3 * sea.cell_lon
    return np.exp(-cdist(places, places)) * np.outer(sizes, sizes)


def conditional(matrix, mean, day, missing):
    weights = np.linalg.solve(matrix[~missing][:, ~missing], matrix[~missing][:, missing]).T
    spread = matrix[missing][:, missing] - weights @ matrix[~missing][:, missing]
    return mean[missing] + weights @ (day - mean)[~missing], spread


def gaussian_days(matrix, count, persistence, rng):
    days = rng.multivariate_normal(np.zeros(len(matrix)), matrix, count)
    for day in range(1, count):
        days[day] = persistence * days[day - 1] + np.sqrt(1 - persistence**2) * days[day]
    return days


def as_grid(sea, values):
    axes = {"time": np.datetime64("1990-01-01", "s") + np.arange(len(values)) * 86400}
    axes |= {"lat": sea.lat, "lon": sea.lon}
    return xr.DataArray(sea.on_grid(values), axes, name="sst", attrs={"units": "degree_C"})


@pytest.fixture
def cloudy(bay):
    grid = bay.copy()
    grid.loc["2005-03-01":"2005-03-31", 20.5:, 37.5:] = np.nan
    grid.loc["2003-06-01":"2003-08-31", 21.25, 38:38.25] = np.nan
    return grid


@pytest.mark.parametrize("share", [0.1, 0.6, 1.0])
def test_one_tile_gives_the_exact_conditional_mean(share):
    sea, rng = square_sea(6, 7), np.random.default_rng(1)
    loadings, remainder = rng.standard_normal((42, 5), np.float32), true_covariance(sea).astype(np.float32)
    mean, day = rng.standard_normal((2, 42), np.float32)
    missing = rng.random(42) < share
    kriger = Kriger(Covariance(mean, loadings, (make_tile(np.arange(42), 42, remainder, loadings),)), missing)
    expected, _ = conditional(remainder + loadings @ loadings.T.astype(float), mean, day, missing)
    np.testing.assert_allclose(
        kriger.predict(np.where(missing, np.nan, day)[:, None])[:, 0], expected, atol=1e-4
    )


def test_many_tiles_predict_almost_as_well_as_the_true_law(monkeypatch):
    monkeypatch.setattr(covariance, "TILE_CELLS", 40)
    monkeypatch.setattr(covariance, "_AROUND_CELLS", 100)
    sea, rng = square_sea(14, 16), np.random.default_rng(2)
    matrix, layout = true_covariance(sea), lay_tiles(sea)
    assert (
        sorted(np.concatenate([cells[:size] for cells, size in layout])) == list(range(224))
        and len(layout) == 6
    )
    learned = estimate_covariance(
        sea, layout, gaussian_days(matrix, 6000, 0, rng).astype(np.float32), rng, None
    )
    missing = gap_patches(sea, 0.6, 100, rng)
    errors = Kriger(learned, missing).residuals(
        np.linalg.cholesky(matrix).astype(np.float32) + learned.mean[:, None]
    )
    least = np.trace(conditional(matrix, np.zeros(224), np.zeros(224), missing)[1])
    assert least < np.sum(errors**2) < 1.05 * least


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [0.0, 0.8])
def test_forecasts_from_a_gappy_gaussian_record_match_the_conditional_law(run, kilometres, persistence):
    """The oracle conditions the true space-time law on the day itself and on the whole days beside it."""
    sea, rng, day = square_sea(4, 5), np.random.default_rng(3), 11_990
    matrix, mean = true_covariance(sea), 0.3 * sea.cell_lat
    truth = mean + gaussian_days(matrix, 12_000, persistence, rng)
    values, missing = truth.copy(), sea.cell_lon > 0.3
    for start in range(0, 11_970, 30):
        values[start : start + 30, gap_patches(sea, 0.25, 40, rng)] = np.nan
    values[day, missing] = np.nan
    grid, centre = as_grid(sea, values), 13
    when, thresholds = str(grid.time.data[day])[:10], np.linspace(-3, 3, 61)
    result = run(
        grid, [(when, sea.cell_lat[centre], sea.cell_lon[centre])], method="kriging", samples=4000,
        radius=30, window=0, fill=True, fill_from=when, thresholds=thresholds.tolist(),
    ).to_dataset()  # fmt: skip
    in_time = persistence ** np.abs(np.subtract.outer(range(3), range(3)))
    hidden = np.r_[np.zeros(20, bool), missing, np.zeros(20, bool)]
    centres, spread = conditional(
        np.kron(in_time, matrix), np.tile(mean, 3), truth[day - 1 : day + 2].ravel(), hidden
    )
    sizes = np.sqrt(spread.diagonal())
    assert np.sqrt(np.mean(((result.filled[0].values.ravel()[missing] - centres) / sizes) ** 2)) < 0.12
    np.testing.assert_allclose(result.spread[0].values.ravel()[missing], sizes, rtol=0.1)
    disc = kilometres(sea.cell_lat, sea.cell_lon, sea.cell_lat[centre], sea.cell_lon[centre]) <= 30
    minima = rng.multivariate_normal(centres, spread, 100_000)[:, disc[missing]].min(axis=1)
    assert disc[missing].sum() == disc.sum() == 5
    assert np.abs(result.cdf[0] - (minima[:, None] <= thresholds).mean(axis=0)).max() < 0.06


def test_helping_days_are_weighted_as_in_a_markov_chain():
    persistence, known = 0.9 ** np.arange(46), np.array([[1.0, 1, 0], [1, 0, 0]])
    weights, explained = helping_weights(persistence, np.array([2, 5]), known)
    both = np.linalg.solve([[1, 0.9**7], [0.9**7, 1]], [0.9**2, 0.9**5])
    np.testing.assert_allclose((weights * known).T, [both, [0.9**2, 0], [0, 0]])
    np.testing.assert_allclose(explained, [both @ [0.9**2, 0.9**5], 0.9**4, 0])


@pytest.mark.parametrize("folds", [1, 2])
def test_no_hidden_value_reaches_kriging(cloudy, saved, tmp_path, monkeypatch, folds):
    monkeypatch.setattr(validation, "_MOST_HIDDEN", 2 - folds)
    settings, models = (
        SstSettings(method="kriging", anomalies=True, validation_months=6, validation_samples=30),
        [],
    )
    learn = learning.learn
    monkeypatch.setattr(learning, "learn", lambda *given: models.append(learn(*given)) or models[-1])

    def validate(grid):
        cube = open_cube([saved(grid)], settings, tmp_path)
        discs = cube.sea.discs(settings.radius)
        design = design_validation(cube, discs, settings, well_observed(cube, settings.window), seed=1)
        found = run_trials(cube, discs, design, settings, Context(Inputs(), workspace=tmp_path))
        return cube, design, {trial.query.day: trial.samples[-1] for trial in found}

    cube, design, before = validate(cloudy)
    hidden, in_fold = np.zeros(cloudy.shape, bool), (cloudy.time.dt.year == 2004).to_numpy()
    for day, mask in hidden_by_month(cube, design).items():
        hidden[day] = cube.sea.on_grid(mask, land=False)
    assert hidden.any(axis=(1, 2)).sum() > 6 * 28
    *_, after = validate(cloudy + 2 * (hidden & in_fold[:, None, None]))
    assert [np.array_equal(before[day], after[day]) for day in before] == in_fold[list(before)].tolist()
    assert len(models) == 2 * folds
    if folds == 2:
        return
    validate(cloudy + 2 * hidden)
    for model in models[1:]:
        np.testing.assert_array_equal(model.covariance.loadings, models[0].covariance.loadings)
        np.testing.assert_array_equal(model.donors, models[0].donors)
    assert len(models) == 3


def test_a_year_has_no_say_in_its_own_blend():
    chosen, share = choose_shares(np.array([[0.0, 9, 9, 9, 9], [2, 2, 1, 2, 2], [2, 2, 1, 2, 2]]))
    assert chosen.tolist() == [2, 0, 0] and share == 1


def test_a_blend_mixes_the_two_methods_in_the_chosen_share(cloudy, run, monkeypatch, tmp_path):
    monkeypatch.setattr(validation, "choose_shares", lambda totals: (np.full(len(totals), 4), 0.25))
    settings = {"samples": 400, "validation_months": 3, "fill": True, "fill_from": "2005-03-15"}
    blend, *pure = (run(cloudy, POINTS, method=one, **settings) for one in ("blend", "kriging", "ensemble"))
    scores = blend.summary()["twcrps"]
    assert (
        scores["blend"] == scores["ensemble"] == pure[1].summary()["twcrps"]["ensemble"] != scores["kriging"]
    )
    assert [one.summary()["kriged_share"] for one in (blend, *pure)] == [0.25, 1, 0]
    for name in ("cdf", "filled"):
        mixed, kriged, plain = (one.to_dataset()[name] for one in (blend, *pure))
        assert abs(mixed - 0.25 * kriged - 0.75 * plain).max() < 0.15 * abs(kriged - plain).max()
    assert "25% by kriging" in " ".join(section(blend).assumptions)
    codec.save(blend, tmp_path)
    assert codec.load(tmp_path).summary() == blend.summary()


@pytest.mark.parametrize("method", ["kriging", "blend"])
def test_a_short_record_falls_back_and_says_so(cloudy, run, method):
    result, plain = (
        run(cloudy[500:], POINTS, method=one, validation_months=2) for one in (method, "ensemble")
    )
    assert "The ensemble was used instead" in "".join(result.warnings)
    assert result.summary()["model"] == "ensemble" and result.summary()["twcrps"]["kriging"] is None
    xr.testing.assert_identical(result.to_dataset(), plain.to_dataset())
    assert section(result).headlines[0].metric == "twcrps.ensemble"


def test_awkward_cells_and_days_are_kriged_and_flagged(cloudy, run):
    cloudy[:, 6, 0], cloudy[20:, 5, 0], cloudy[804], cloudy[100:300] = 0.5, np.nan, np.nan, np.nan
    result = run(cloudy, POINTS, method="blend")
    for text in ("1 cell(s) were observed on fewer", "kriging alone", "rests on other basins"):
        assert text in "".join(result.warnings)
    assert np.isfinite(result.forecasts.cdf).all()


def test_a_large_record_is_learned_from_in_part(bay, run, monkeypatch):
    grid, models, kept = bay.copy(), [], analysis.kept_model
    grid.values[np.random.default_rng(1).random(grid.shape) < 0.1] = np.nan
    monkeypatch.setattr(learning, "_MOST_MASKS", 500)
    monkeypatch.setattr(analysis, "kept_model", lambda *given: models.append(kept(*given)) or models[-1])
    assert np.isfinite(run(grid, POINTS, method="kriging").forecasts.cdf).all()
    assert 400 < models[0].days <= 500


@pytest.mark.slow
def test_workers_and_the_kept_model_change_nothing(cloudy, run, monkeypatch, tmp_path):
    expected = run(cloudy, POINTS, method="kriging").to_dataset()
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, get_context("spawn"))):
        next((tmp_path / "work" / "sst").glob("covariance-*/model.npz")).write_bytes(b"damaged")
        with pool:
            xr.testing.assert_identical(
                run(cloudy, POINTS, method="kriging", executor=pool).to_dataset(), expected
            )
    monkeypatch.setattr(learning, "learn", None)
    xr.testing.assert_identical(run(cloudy, POINTS, method="kriging").to_dataset(), expected)


@pytest.mark.parametrize("shape", [-0.1, 0.0, 0.3])
def test_the_fitted_tail_reaches_beyond_the_samples(shape):
    law = stats.genextreme(shape, -0.5, 0.3)
    samples = -law.rvs((300, 1000), random_state=1).astype(np.float32)
    fitted = np.mean(fit_gev(np.sort(-samples.astype(float))), axis=1).ravel()
    np.testing.assert_allclose(fitted, [-0.5, 0.3, shape], atol=0.006)
    chances, open_ended = np.array([0.5, 1e-3, 1e-4, 1e-5]), np.full(300, np.inf, np.float32)
    found, plain = (exceedances(samples, open_ended, -law.ppf(chances), fit) for fit in (True, False))
    np.testing.assert_allclose(np.median(found, axis=0), chances, rtol=0.3)
    assert np.array_equal(found[:, 0], plain[:, 0]) and np.median(plain[:, 2]) == 0


def test_the_tail_falls_and_stops_at_what_was_observed():
    samples, thresholds = (
        np.random.default_rng(1).standard_normal((3, 200), np.float32),
        np.linspace(-4, 5, 901),
    )
    ceilings = np.array([np.inf, 4, 1], np.float32)
    samples = np.minimum(samples, ceilings[:, None])
    found = exceedances(samples, ceilings, thresholds, True)
    assert (np.diff(found) <= 1e-15).all()
    assert ((found > 0) == (thresholds.astype(np.float32) < ceilings[:, None])).all()
    np.testing.assert_array_equal(found[2], exceedances(samples, ceilings, thresholds, False)[2])


def test_a_rare_extreme_gets_a_probability(cloudy, run):
    settings = {"samples": 100, "radius": 0}
    plain = run(cloudy, POINTS[:1], **settings).forecasts
    extreme = float(plain.thresholds[np.argmax(plain.cdf[0] == 1)]) + 0.2
    result = run(cloudy, POINTS[:1], tail="gev", extreme=extreme, **settings)
    assert 0 < result.forecasts.exceedance[0] < 1 / 100
    assert result.forecasts.cdf[0, np.argmax(plain.cdf[0] == 1)] < 1


@pytest.mark.slow
def test_kriging_beats_the_ensemble_off_tasmania(shared_data, run):
    path = shared_data / "sst" / "oisst_tasmania_daily.nc"
    with xr.open_dataset(path) as record:
        grid = next(iter(record.data_vars.values())).squeeze(drop=True)[:, ::2, ::2].load().drop_encoding()
    result = run(grid.astype("float32"), anomalies=False, method="kriging", samples=64, validation_months=140)
    scores = result.summary()["twcrps"]
    assert scores["kriging"] < 0.9 * scores["ensemble"] < 0.9 * scores["benchmark"]
