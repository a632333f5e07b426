import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import splu

from obligor.lib.climate.cholesky import elimination_order, factorise, solve
from obligor.lib.climate.minima import THRESHOLDS, empirical_cdf, sample_twcrps, twcrps
from obligor.lib.climate.poisson import CANDIDATES, GapFiller
from obligor.lib.climate.sea import Sea
from obligor.lib.climate.simd import LANES, as_lanes, empty_lanes

seeds = st.integers(0, 2**32)


def sea_of(wet, step=0.25):
    return Sea(np.arange(wet.shape[0]) * 0.25, np.arange(wet.shape[1]) * step, np.flatnonzero(wet))


def filled(sea, target, references, method, dtype=np.float64):
    """(reference, lat, lon): the target, filled from each reference."""
    day, wet = target.ravel()[sea.places].astype(dtype), sea.places
    filler = GapFiller(sea, day[None], [method], dtype)
    lowest = np.full((1, 1, len(filler.gaps), LANES), np.inf, dtype)
    first = np.zeros(1, np.int64)
    filler.fill(as_lanes(references.reshape(len(references), -1)[:, wet], dtype), first, first, lowest)
    fields = np.tile(day, (len(references), 1))
    fields[:, filler.gaps] = lowest[0, 0, :, : len(references)].T
    return sea.on_grid(fields)


def ragged_case(seed, step=0.25):
    """A random coast, and a day with gaps that leaves a cell observed in each basin."""
    rng = np.random.default_rng(seed)
    wet = rng.random((7, 8)) < 0.8
    sea, target = (
        sea_of(wet, step),
        np.where(rng.random(wet.shape) < 0.6, np.nan, rng.normal(1, 0.3, wet.shape)),
    )
    target.ravel()[sea.places[np.unique(sea.basins, return_index=True)[1]]] = 1.0
    return rng, wet, sea, target


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 5e-6)])
@pytest.mark.parametrize("method", ["laplace", "poisson"])
def test_a_harmonic_field_is_recovered(method, dtype, tolerance):
    y, x = np.mgrid[-1:1:40j, -1:1:40j]
    field = x**2 - y**2 + 0.5 * x * y + x**3 - 3 * x * y**2 + 1
    target = np.where(np.hypot(x, y) < 0.9, np.nan, field)
    found = filled(
        sea_of(np.ones(x.shape, bool)), target, (x - 2 * y)[None] * (method == "laplace"), method, dtype
    )
    assert np.abs(found[0] - field).max() < tolerance


@given(seeds)
def test_poisson_recovers_a_day_that_is_its_reference_plus_a_constant(seed):
    rng, wet, sea, target = ragged_case(seed)
    reference = rng.normal(size=wet.shape)
    found = filled(sea, 0 * target + reference + 2, reference[None], "poisson")
    np.testing.assert_allclose(found[0][wet], reference[wet] + 2, atol=1e-12)


def test_poisson_and_least_squares_agree_only_on_a_complete_reference(monkeypatch):
    monkeypatch.setitem(CANDIDATES, "unweighted", [CANDIDATES["least_squares"][0]._replace(weight=0.0)])
    rng, wet, sea, target = ragged_case(1)
    references = rng.normal(size=(2, *wet.shape))
    references[1, 2:5, 2:5] = np.nan
    gap = np.abs(filled(sea, target, references, "poisson") - filled(sea, target, references, "unweighted"))
    assert np.nanmax(gap[0]) < 1e-12 and np.nanmax(gap[1]) > 0.1


@given(seeds, st.sampled_from(list(CANDIDATES)), st.booleans(), st.sampled_from([0, 0.2]))
def test_each_method_matches_the_dense_equations(plain_fill, seed, method, wraps, missing):
    rng, wet, sea, target = ragged_case(seed, step=45 if wraps else 0.25)
    references = np.where(rng.random((3, *wet.shape)) < missing, np.nan, rng.normal(0, 0.3, (3, *wet.shape)))
    expected = [plain_fill(wet, target, reference, method, wraps) for reference in references]
    np.testing.assert_allclose(filled(sea, target, references, method), expected, atol=1e-10)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_methods_and_days_fill_together_as_each_does_alone(plain_fill, missing):
    """More days than lanes, of which the first two share a slot."""
    rng, wet, sea, target = ragged_case(2)
    targets = target + rng.normal(0, 0.3, (LANES + 2, *wet.shape))
    reference = np.where(rng.random(wet.shape) < missing, np.nan, rng.normal(0, 0.3, wet.shape))
    methods, days = ("screened", "laplace", "ensemble", "poisson", "least_squares"), np.array([3, 65, 64])
    filler = GapFiller(sea, targets[:, wet], methods, np.float64)
    lowest = np.full((len(methods), 2, len(filler.gaps), LANES), np.inf)
    filler.fill(as_lanes(reference[wet][None], np.float64), days, np.array([1, 1, 0]), lowest)
    for method, found in zip(methods, lowest[..., 0], strict=True):
        a, b, c = (plain_fill(wet, targets[day], reference, method)[wet][filler.gaps] for day in days)
        np.testing.assert_allclose(found, [c, np.minimum(a, b)], atol=1e-10)


def test_the_ensemble_has_the_25_candidates():
    assert len(set(CANDIDATES["ensemble"])) == 25


def test_a_basin_with_no_observation_takes_the_reference_itself(plain_fill):
    wet = np.ones((4, 7), bool)
    wet[:, 3] = False
    target, reference = np.random.default_rng(1).normal(size=(2, 4, 7))
    target[:, 2:] = np.nan
    found = filled(sea_of(wet), target, reference[None], "ensemble")[0]
    np.testing.assert_array_equal(found[:, 4:], reference[:, 4:])
    np.testing.assert_allclose(found[:, :3], plain_fill(wet[:, :3], target[:, :3], reference[:, :3]))


@given(seeds, st.sampled_from([(np.float64, 1e-12), (np.float32, 1e-5)]))
def test_the_solver_matches_scipy(seed, precision):
    rng, (dtype, tolerance) = np.random.default_rng(seed), precision
    sea = sea_of(np.ones((rng.integers(2, 30), 25), bool))
    unknown = np.flatnonzero(rng.random(len(sea) - 1) < rng.uniform(0.3, 1))
    matrix = sea.laplacian[unknown][:, unknown]
    order, weights = elimination_order(matrix), np.array([0, 1e-5, 0.02])
    factors, sides = factorise(matrix, order, weights, dtype), rng.normal(size=(len(order), LANES))
    for position, weight in enumerate(weights):
        expected = splu((matrix + weight * sparse.eye_array(len(order))).tocsc()).solve(sides)
        found = empty_lanes(len(order), dtype=dtype)
        solve(factors, position, as_lanes(sides[order].T, dtype), found)
        assert np.abs(found - expected[order]).max() < tolerance * np.abs(expected).max()


@pytest.mark.parametrize("radius", [0, 50, 700])
def test_discs_follow_great_circles_across_the_date_line(kilometres, radius):
    sea = Sea(np.array([84.0, 85, 86]), np.arange(-180.0, 180, 4), np.arange(270))
    distances = kilometres(sea.cell_lat[:, None], sea.cell_lon[:, None], sea.cell_lat, sea.cell_lon)
    np.testing.assert_array_equal(sea.discs(radius).toarray(), distances <= radius)


def test_the_cdf_counts_ties_and_leaves_out_samples_without_a_value():
    samples = np.array([[0.1, 0.3, np.inf, 0.1, -5], [np.inf] * 5], np.float32)
    expected = [[0.25, 0.75, 1], [np.nan] * 3]
    np.testing.assert_array_equal(empirical_cdf(samples, np.array([0, 0.1, 0.3])), expected)


@given(seeds)
def test_twcrps_matches_its_kernel_form(seed):
    """E|v(X) - v(y)| - E|v(X) - v(X')| / 2, with v the integral of the weight, involves no CDF."""
    values = np.random.default_rng(seed).uniform(-0.9, 2.9, 41).round(2).astype(np.float32)
    z = (values.astype(float) - 0.005 - 1.5) / 0.4  # a sum over left ends is a midpoint rule, shifted
    chained = 0.4 * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    samples, outcome = chained[1:], chained[0]
    expected = np.abs(samples - outcome).mean() - np.abs(samples[:, None] - samples).mean() / 2
    found = twcrps(empirical_cdf(values[None, 1:], THRESHOLDS), values[:1])
    assert found[0] == pytest.approx(expected, abs=3e-6)


@given(seeds, st.sampled_from([1, 2, 65]))
def test_samples_score_as_their_cdf_does(seed, size):
    """With ties, values on and beyond the thresholds, and samples without a value."""
    rng = np.random.default_rng(seed)
    samples, outcomes = (rng.normal(1, 2, shape).round(1).astype(np.float32) for shape in ((2, 9, size), 9))
    samples[rng.random(samples.shape) < 0.3] = np.inf
    expected = [twcrps(empirical_cdf(own, THRESHOLDS), outcomes) for own in samples]
    np.testing.assert_allclose(sample_twcrps(samples, outcomes), expected, atol=1e-14)


def test_twcrps_matches_quadrature():
    law, outcome = stats.norm(1.2, 0.5), 1.705

    def integrand(x):
        return (law.cdf(x) - (outcome <= x)) ** 2 * stats.norm.cdf(x, 1.5, 0.4)

    expected = integrate.quad(integrand, -1, 3, points=[outcome])[0]
    assert twcrps(law.cdf(THRESHOLDS)[None], np.array([outcome]))[0] == pytest.approx(expected, rel=1e-3)
