"""The jumping kernels against a plain draw for every obligor, in the same scenarios."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from obligor.lib.portfolio.engine import scenario_losses
from obligor.lib.portfolio.kernels import fill_exponential, fill_uniform
from obligor.lib.portfolio.models.copula import Copula
from obligor.lib.portfolio.models.creditrisk import CreditRiskPlus
from obligor.lib.portfolio.specification import Specification

SCENARIOS = 4000


def drawn(sampler, normals, rng):
    """(scenarios, obligors) losses."""
    losses = np.zeros((len(normals), sampler.shape.owners))
    for events in sampler.events(normals, rng):
        np.add.at(losses, (events.scenario, events.owner), events.loss)
    return losses


def assets(book, correlation, normals, freedom, rng):
    """Each obligor's asset value, as the textbook has it, and the law of those values."""
    factors = (normals[:, :3] @ correlation.root().T)[:, book.codes("sector", correlation.sectors, "")]
    loading = book.numbers("loading")
    values = loading * factors + np.sqrt(1 - loading**2) * rng.standard_normal(factors.shape)
    if freedom is None:
        return values, stats.norm
    return values / np.sqrt(stats.chi2.ppf(stats.norm.cdf(normals[:, 3:]), freedom) / freedom), stats.t(
        freedom
    )


def assert_alike(ours, plain, normals):
    """Given the factors the two are independent draws of one law, so their differences have mean zero."""
    apart = ours - plain
    worst_first = np.array_split(apart[np.argsort(normals.sum(axis=1))], 8)
    pairs = (ours.sum(axis=1) ** 2 - plain.sum(axis=1) ** 2)[:, None]
    for terms in (apart, pairs, *(part.reshape(-1, 1) for part in worst_first)):
        assert (np.abs(terms.sum(axis=0)) <= 4.5 * np.sqrt((terms**2).sum(axis=0)) + 1e-6).all()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    pds=st.lists(st.sampled_from([0.0, 1e-9, 1.0]) | st.floats(1e-3, 0.9), min_size=1, max_size=30),
    top_loading=st.sampled_from([0.0, 0.4, 0.98]),
    freedom=st.sampled_from([None, 3.0]),
    seed=st.integers(0, 1000),
)
def test_defaults_match_a_draw_per_obligor(make_book, correlation, pds, top_loading, freedom, seed):
    rng, size = np.random.default_rng(seed), 2 * len(pds)
    sectors = rng.choice(correlation.sectors, size)
    book = make_book(size, pd=pds, loading=rng.uniform(0, top_loading, size), sector=sectors)
    sampler = Specification(book, Copula(correlation, freedom)).build().sampler
    normals = rng.standard_normal((SCENARIOS, sampler.shape.draws)) - rng.uniform(0, 2)
    ours = drawn(sampler, normals, rng)
    values, law = assets(book, correlation, normals, freedom, rng)
    assert set(np.unique(ours)) <= {0.0, 1.0}
    assert_alike(ours, (values < law.ppf(book.numbers("pd"))).astype(float), normals)
    assert (ours[:, book.numbers("pd") == 1] == 1).all()
    assert not ours[:, book.numbers("pd") == 0].any()


def test_a_band_of_unequal_pds_gives_each_its_own(make_book):
    """Twenty million defaults over many batches, which shows a bias of a tenth of a percent."""
    pd = np.linspace(0.05, 0.2, 10_000)
    sampler = Specification(make_book(10_000, pd=pd, loading=0.0)).build().sampler
    counts = np.zeros(10_000)
    for events in sampler.events(np.zeros((16_000, 1)), np.random.default_rng(1)):
        counts += np.bincount(events.owner, minlength=10_000)
    scores = (counts - 16_000 * pd) / np.sqrt(16_000 * pd * (1 - pd))
    assert abs(scores.mean()) < 0.04
    assert scores.std() == pytest.approx(1, abs=0.03)


def test_creditrisk_plus_defaults_are_poisson(make_book):
    book = make_book(20, pd=np.linspace(0.01, 0.99, 20), w_a=0.5, w_b=0.2)
    sampler = Specification(book, CreditRiskPlus(factor_variance=2.0)).build().sampler
    rng = np.random.default_rng(5)
    normals = rng.standard_normal((SCENARIOS, 2))
    gammas = stats.gamma.ppf(stats.norm.cdf(-normals), 0.5, scale=2.0)
    plain = rng.poisson(np.outer(0.3 + gammas @ [0.5, 0.2], book.numbers("pd")))
    assert_alike(drawn(sampler, normals, rng), plain, normals)


@pytest.mark.parametrize("freedom", [None, 4.0])
@pytest.mark.parametrize("shared_loading", [True, False])
def test_moves_match_a_draw_per_obligor(mixed_book, correlation, matrix, curves, freedom, shared_loading):
    book = mixed_book.with_numbers("loading", np.full(300, 0.5)) if shared_loading else mixed_book
    sampler = Specification(book, Copula(correlation, freedom), None, matrix, curves).build().sampler
    rng = np.random.default_rng(6)
    normals = rng.standard_normal((SCENARIOS, sampler.shape.draws))
    values, law = assets(book, correlation, normals, freedom, rng)
    rows = matrix.probabilities[book.codes("rating", matrix.grades, "")]
    states = (values[:, :, None] < law.ppf(1 - rows.cumsum(axis=1)[:, :-1])).sum(axis=2)
    assert_alike(drawn(sampler, normals, rng), sampler.losses[np.arange(300), states], normals)


def test_the_bulk_generator_is_uniform_and_its_logarithm_right():
    uniforms, exponentials = np.empty((2, 200_000))
    fill_uniform(np.random.default_rng(7), uniforms)
    fill_exponential(np.random.default_rng(7), exponentials)
    np.testing.assert_allclose(exponentials, -np.log(uniforms), rtol=1e-12)
    pairs = np.histogram2d(uniforms[::2], uniforms[1::2], 30, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(pairs.ravel()).pvalue > 0.001


def test_a_book_that_cannot_lose_has_no_events(make_book):
    sampler = Specification(make_book(3, pd=0.0)).build().sampler
    assert not scenario_losses(sampler, np.full((10, 1), -8.0), np.random.default_rng(0)).any()
