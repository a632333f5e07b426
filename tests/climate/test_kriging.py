from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

from obligor.lib.analysis import Context
from obligor.lib.climate import analysis, covariance, forecast, learning, validation
from obligor.lib.climate.covariance import Covariance, Kriger, estimate_covariance, make_tile, possible_forms
from obligor.lib.climate.cube import open_cube
from obligor.lib.climate.holdout import design_validation, hidden_by_month
from obligor.lib.climate.kriging import KrigingFiller, helping_weights, surroundings
from obligor.lib.climate.references import well_observed
from obligor.lib.climate.sampling import gap_patches, random_waves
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


def as_record(sea, values):
    """What learning and `surroundings` need of `Anomalies`."""
    values = values.astype(np.float32)
    cube = SimpleNamespace(sea=sea, dates=values, observed=np.isfinite(values).sum(axis=1))
    return SimpleNamespace(cube=cube, read=values.__getitem__, gaps=np.isnan(values).__getitem__)


def with_moments(mean, matrix, count):
    """(cell, field): `count` fields whose mean and covariance are exactly these."""
    noise = np.random.default_rng(1).standard_normal((count, len(mean)))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0].T * np.sqrt(count)
    return (mean[:, None] + np.linalg.cholesky(matrix) @ white).astype(np.float32)


def given_fills(matrix, mean, persistence, values, day):
    """The gaps of `day` and their 64 fills, from a model that is told the true law."""
    loadings = (0.5 * np.linalg.cholesky(matrix)[:, :3]).astype(np.float32)
    tile = make_tile(np.arange(20), 20, (matrix - loadings @ loadings.T).astype(np.float32), loadings)
    in_time = [[1, persistence], [persistence, 1]]
    donors = with_moments(np.tile(mean, 2), np.kron(in_time, matrix), 64).reshape(2, 20, 64)
    law = Covariance(mean.astype(np.float32), loadings, (tile,))
    model = learning.Model(law, persistence ** np.arange(46), 1.0, np.ones(len(values)), donors, 0, 0)
    record, days = as_record(None, values), np.array([day])
    around = surroundings(model, record, days, np.isnan(values[day]))
    filler = KrigingFiller(model, record.read(days), around, days)
    fills = np.full((1, 1, len(filler.gaps), 64), np.inf, np.float32)
    filler.fill(donors[0], days - day, days - day, fills)
    return fills[0, 0]


def space_time_law(matrix, mean, persistence, values, day):
    """The mean and covariance of the gaps of `day`, given all that was observed on any day."""
    steps, hidden = np.arange(len(values)), np.isnan(values).ravel()
    joint = np.kron(persistence ** np.abs(np.subtract.outer(steps, steps)), matrix)
    centres, spread = conditional(joint, np.tile(mean, len(values)), values.ravel(), hidden)
    own = steps.repeat(len(mean))[hidden] == day
    return centres[own], spread[own][:, own]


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
    monkeypatch.setattr(covariance, "_AROUND_CELLS", (100, 100))
    sea, rng = square_sea(14, 16), np.random.default_rng(2)
    matrix, form = true_covariance(sea), possible_forms(sea)[0]
    assert sorted(np.concatenate([cells[:size] for cells, size in form.layout])) == list(range(224))
    assert len(form.layout) == 6
    learned = estimate_covariance(
        sea, form, gaussian_days(matrix, 6000, 0, rng).astype(np.float32), rng, None
    )
    missing = gap_patches(sea, 0.6, 100, rng)
    errors = Kriger(learned, missing).residuals(
        np.linalg.cholesky(matrix).astype(np.float32) + learned.mean[:, None]
    )
    least = np.trace(conditional(matrix, np.zeros(224), np.zeros(224), missing)[1])
    assert least < np.sum(errors**2) < 1.05 * least


@pytest.mark.parametrize("persistence", [0.0, 0.8])
@pytest.mark.parametrize(("first", "day", "last"), [(3, 3, 3), (1, 2, 5), (0, 2, 4), (0, 3, 6)])
def test_fills_under_a_given_covariance_have_the_exact_conditional_law(persistence, first, day, last):
    """The gap lasts from `first` to `last`, with whole days on both sides, on one, or on neither."""
    sea = square_sea(4, 5)
    matrix, mean = true_covariance(sea), 0.3 * sea.cell_lat
    values = mean + gaussian_days(matrix, 7, persistence, np.random.default_rng(3))
    values[first : last + 1, sea.cell_lon > 0.3] = np.nan
    fills = given_fills(matrix, mean, persistence, values, day)
    centres, spread = space_time_law(matrix, mean, persistence, values, day)
    np.testing.assert_allclose(fills.mean(axis=1), centres, atol=1e-5)
    np.testing.assert_allclose(np.cov(fills, bias=True), spread, atol=1e-5)


def test_a_day_with_other_gaps_helps_almost_as_the_exact_law_allows():
    """The fills are linear in the record, so their expected squared error follows without sampling."""
    sea, persistence = square_sea(4, 5), 0.95
    matrix, mean, gaps = true_covariance(sea), np.zeros(20), np.zeros((3, 20))
    gaps[0, sea.cell_lat < 0.3], gaps[1:, sea.cell_lon > 0.3] = np.nan, np.nan
    in_time = persistence ** np.abs(np.subtract.outer(range(3), range(3)))
    misses = []
    for days in np.linalg.cholesky(np.kron(in_time, matrix)).T.reshape(-1, 3, 20):
        fills = given_fills(matrix, mean, persistence, days + gaps, 2)
        misses.append(fills.mean(axis=1) - days[2, np.isnan(gaps[2])])
    least, error = np.trace(space_time_law(matrix, mean, persistence, gaps, 2)[1]), np.sum(np.square(misses))
    assert least < error < 1.05 * least
    assert fills.var(axis=1).sum() == pytest.approx(error, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("persistence", "limits"), [(0.0, (0.055, 0.04, 0.03)), (0.8, (0.115, 0.07, 0.05))])
def test_forecasts_from_a_gappy_gaussian_record_match_the_conditional_law(
    run, kilometres, persistence, limits
):
    """The limits are those of sampling error, which persistence raises by (1.64 / 0.36) ** 0.5 = 2.1.

    Nine coefficients from 12,000 x 0.75² days miss the mean by 0.037 standard deviations; 1.5 times that
    is allowed. A spread from 4,000 samples misses by 1.1%, and `unrest` by as much again.
    """
    sea, rng, day = square_sea(4, 5), np.random.default_rng(3), 11_990
    matrix, mean = true_covariance(sea), 0.3 * sea.cell_lat
    values, missing = mean + gaussian_days(matrix, 12_000, persistence, rng), sea.cell_lon > 0.3
    for start in range(0, 11_970, 30):
        values[start : start + 30, gap_patches(sea, 0.25, 40, rng)] = np.nan
    values[day, missing] = np.nan
    grid, centre = as_grid(sea, values), 13
    when, thresholds = str(grid.time.data[day])[:10], np.linspace(-3, 3, 61)
    result = run(
        grid, [(when, sea.cell_lat[centre], sea.cell_lon[centre])], method="kriging", samples=4000,
        radius=30, window=0, fill=True, fill_from=when, thresholds=thresholds.tolist(),
    ).to_dataset()  # fmt: skip
    centres, spread = space_time_law(matrix, mean, persistence, values[day - 1 : day + 2], 1)
    sizes = np.sqrt(spread.diagonal())
    missed = (result.filled[0].values.ravel()[missing] - centres) / sizes
    assert np.sqrt(np.mean(missed**2)) < limits[0]
    np.testing.assert_allclose(result.spread[0].values.ravel()[missing], sizes, rtol=limits[1])
    disc = kilometres(sea.cell_lat, sea.cell_lon, sea.cell_lat[centre], sea.cell_lon[centre]) <= 30
    assert disc[missing].sum() == disc.sum() == 5
    minima = rng.multivariate_normal(centres, spread, 100_000)[:, disc[missing]].min(axis=1)
    assert np.abs(result.cdf[0] - (minima[:, None] <= thresholds).mean(axis=0)).max() < limits[2]


def test_the_form_follows_the_sea(monkeypatch):
    """Smooth waves need many factors. Rough, local eddies are better learned as one tapered tile."""
    monkeypatch.setattr(covariance, "TILE_CELLS", 40)
    monkeypatch.setattr(covariance, "_AROUND_CELLS", (40, 40))
    sea, rng = square_sea(8, 10), np.random.default_rng(1)
    waves = rng.standard_normal((920, 16)) @ random_waves(sea, np.full(16, 40), rng)
    eddies = gaussian_days(np.exp(-cdist(sea.positions, sea.positions) / 30), 920, 0.97, rng)
    models = [learning.learn(as_record(sea, days), 0, 1, None) for days in (waves, eddies)]
    assert [len(model.covariance.tiles) for model in models] == [2, 1]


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


@pytest.mark.slow
def test_no_scored_value_reaches_the_climatology_or_a_helping_day(cloudy, saved, tmp_path):
    settings, grid = SstSettings(method="kriging", validation_months=6, validation_samples=30), cloudy + 20
    grid[::2, 3, 4] = np.nan  # so that a helping day borrows from the day beside it
    found = []
    for _ in range(2):
        cube = open_cube([saved(grid)], settings, tmp_path)
        discs = cube.sea.discs(settings.radius)
        design = design_validation(cube, discs, settings, well_observed(cube, settings.window), seed=1)
        trials = run_trials(cube, discs, design, settings, Context(Inputs(), workspace=tmp_path))
        in_year = (grid.time.dt.year == 2004).to_numpy()
        found.append([trial for trial in trials if in_year[trial.query.day]])
        for day, mask in design.hidden.items():
            grid.values[day] += 2 * in_year[day] * cube.sea.on_grid(mask, land=False)
    assert found[0]
    for before, after in zip(*found, strict=True):
        np.testing.assert_array_equal(before.samples, after.samples)
        assert (after.outcomes > before.outcomes).any()


def test_scoring_kriging_too_does_not_repeat_the_solves_of_a_month():
    sea, masks = square_sea(120, 140), np.zeros((31, 120 * 140))
    source = SimpleNamespace(methods=validation.SCORED)
    sampler = SimpleNamespace(sea=sea, window=3, methods=5, samples=128, sources=[source, source])
    queries = [forecast.Query(day, np.arange(100)) for day in (4, 14, 24)]
    assert len(forecast._plan(sampler, as_record(sea, masks), queries)) == 1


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
