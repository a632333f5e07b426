from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from obligor import measure_concentration
from obligor.lib.concentration.convolution import convolve, plan_grid
from obligor.lib.concentration.exact import fine_grained, solve, solve_on
from obligor.lib.concentration.first_order import first_order
from obligor.lib.concentration.lattice import state_lattices
from obligor.lib.concentration.names import ActuarialNames, MarketNames
from obligor.lib.credit.distribution import LossDistribution

GAMMA = stats.gamma(0.25, scale=4)


def actuarial(shares, pd, lgd, omega, dispersion=0.25):
    shares, pd, lgd, omega = (np.array(a, dtype=float) for a in np.broadcast_arrays(shares, pd, lgd, omega))
    return ActuarialNames(
        np.column_stack([0 * shares, shares * lgd]), shares, lgd, dispersion, pd, omega, 0.25
    )


def dense_factor():
    scores = np.linspace(-7, 7, 2801)
    return scores, stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()


def test_one_name_has_the_tail_of_its_beta_law():
    tail = solve(actuarial([1.0], 0.02, 0.45, 0.0), 0.999, 1e-6).tail
    lgd = stats.beta(1.35, 1.65)
    var = lgd.isf(0.001 / 0.02)
    assert tail.var == pytest.approx(var, abs=1e-6)
    assert tail.es == pytest.approx(lgd.expect(lambda x: x, lb=var, conditional=True), abs=2e-6)


def test_fixed_lgds_match_a_sum_over_every_set_of_defaults():
    shares, pd = (
        np.array([0.31, 0.23, 0.19, 0.13, 0.09, 0.05]),
        np.array([0.01, 0.02, 0.08, 0.004, 0.5, 0.03]),
    )
    omega = np.array([0.5, 0.3, 0.2, 0.9, 0.4, 0.0])
    scores, weights = dense_factor()
    chance = np.minimum(pd * (1 + omega * (GAMMA.isf(stats.norm.sf(scores))[:, None] - 1)), 1)
    sets = np.array(list(product([0, 1], repeat=6)))
    masses = weights @ np.where(sets[None], chance[:, None], 1 - chance[:, None]).prod(2)
    law = LossDistribution.from_atoms(sets @ (0.6 * shares), masses)

    tail = solve(actuarial(shares, pd, 0.6, omega, dispersion=0), 0.999, 5e-5).tail
    assert abs(tail.var - law.var(0.999)) <= tail.var_error <= 5e-5
    assert tail.es == pytest.approx(law.es(0.999), abs=5e-5)


def test_rating_moves_match_a_sum_over_every_set_of_states():
    losses = np.array([[-0.01, 0.02, 0.21], [-0.03, 0.0, 0.13], [-0.004, 0.011, 0.08], [-0.02, 0.003, 0.05]])
    rows = np.array([[0.9, 0.09, 0.01], [0.1, 0.85, 0.05]] * 2)
    rho = np.array([0.2, 0.5, 0.3, 0.1])
    scores, weights = dense_factor()
    cuts = stats.norm.ppf(np.column_stack([np.zeros(4), rows[:, 2], rows[:, 1:].sum(1), np.ones(4)]))
    below = stats.norm.cdf((cuts - np.sqrt(rho)[:, None] * scores[:, None, None]) / np.sqrt(1 - rho)[:, None])
    chances = np.diff(below)[:, :, ::-1]
    sets = np.array(list(product(range(3), repeat=4)))
    law = LossDistribution.from_atoms(
        losses[range(4), sets].sum(1), weights @ chances[:, range(4), sets].prod(2)
    )

    tail = solve(MarketNames(losses, np.ones(4), np.full(4, 0.4), 0.0, rows, rho), 0.999, 5e-5).tail
    assert (tail.var, tail.es) == pytest.approx((law.var(0.999), law.es(0.999)), abs=5e-5)


@given(
    st.lists(
        st.tuples(st.floats(0.001, 1), st.sampled_from([2e-4, 0.003, 0.08, 0.5])), min_size=1, max_size=5
    )
)
def test_heavy_atoms_beside_a_thin_tail_do_not_disturb_it(loans):
    shares, pd = np.array(loans).T
    sets = np.array(list(product([0, 1], repeat=len(pd))))
    law = LossDistribution.from_atoms(sets @ shares, np.where(sets, pd, 1 - pd).prod(1))
    names = actuarial(shares, pd, 1.0, 0.0)
    grid = plan_grid(names, 0.9987, 1024)
    tail = solve_on(convolve(names, grid), grid, 0.9987).tail
    assert (tail.var, tail.es) == pytest.approx((law.var(0.9987), law.es(0.9987)), abs=4 * grid.step)


def test_many_small_names_match_a_binomial_mixture():
    size = 3000
    scores, weights = dense_factor()
    chance = 0.01 * (1 + 0.4 * (GAMMA.isf(stats.norm.sf(scores)) - 1))
    counts = np.arange(size // 3)
    law = LossDistribution.from_atoms(
        counts * 0.45 / size, stats.binom.pmf(counts[:, None], size, chance) @ weights
    )
    names = actuarial(np.full(size, 1 / size), 0.01, 0.45, 0.4, dispersion=0)
    grid = plan_grid(names, 0.999, 1024)
    adjustment = solve_on(convolve(names, grid), grid, 0.999).tail.es - fine_grained(names, 0.999).es
    assert adjustment == pytest.approx(law.es(0.999) - fine_grained(names, 0.999).es, rel=0.03)


def test_a_large_book_meets_the_first_order_formula_on_any_number_of_threads(generated):
    names = generated(1500, model="mtm")
    tail = solve(names, 0.999, 5e-5).tail
    assert tail.less(fine_grained(names, 0.999)).var == pytest.approx(first_order(names, 0.999), rel=0.02)
    with ThreadPoolExecutor(2) as executor:
        assert solve(names, 0.999, 5e-5, executor).tail == tail


def test_the_fine_grained_tail_integrates_the_clipped_pd():
    names, stress = actuarial([0.7, 0.3], [0.02, 0.3], 0.45, [0.5, 0.12]), GAMMA.ppf(0.999)

    def loss(x):
        return 0.45 * (0.7 * min(0.02 * (0.5 + 0.5 * x), 1) + 0.3 * min(0.3 * (0.88 + 0.12 * x), 1))

    tail = fine_grained(names, 0.999)
    assert tail.var == pytest.approx(loss(stress))
    es = integrate.quad(lambda x: loss(x) * GAMMA.pdf(x), stress, 200, points=[20.44, 99])[0] / 0.001
    assert tail.es == pytest.approx(es, abs=1e-5)


@pytest.mark.parametrize("model", ["actuarial", "mtm"])
def test_the_error_estimate_covers_the_error_and_follows_the_tolerance(generated, model):
    names = generated(20, seed=3, model=model)
    grid = plan_grid(names, 0.999, 8192, 8)
    truth = solve_on(convolve(names, grid), grid, 0.999).tail
    for tolerance in (1e-3, 2e-6):
        tail = solve(names, 0.999, tolerance).tail
        assert abs(tail.var - truth.var) <= 2 * tail.error <= 2 * tolerance
        assert abs(tail.es - truth.es) <= 2 * tail.error


@given(st.floats(0.01, 200), st.floats(0.02, 0.98), st.sampled_from([0.0, 0.05, 0.25, 0.9]))
def test_the_lattice_keeps_three_moments_of_a_loss_of_any_size(claim, lgd, dispersion):
    names = actuarial([claim], 0.1, lgd, 0.5, dispersion)
    masses = state_lattices(names, (np.array([0]), np.array([1])), np.array([-4.0]), 1.0, 256)[0]
    for power in range(4):
        wanted = stats.beta(*(s[0] for s in names.beta_shapes())).moment(power) if dispersion else lgd**power
        assert masses @ (np.arange(256) - 4.0) ** power == pytest.approx(
            claim**power * wanted, rel=1e-6, abs=1e-9
        )
    assert np.abs(np.fft.rfft(masses)).max() <= 1 + 1e-7


@pytest.mark.parametrize("model", ["actuarial", "mtm"])
def test_a_book_that_cannot_lose_has_no_adjustment(book, model):
    result = measure_concentration(book([1, 2], rating=["B", "BB"]), model=model, lgd=0.0)
    assert result.exact.var == pytest.approx(0, abs=1e-12)
    assert result.first_order is None


@pytest.mark.slow
def test_development_banks_match_the_reference_values(banks):
    assert len(banks) == 22
    for row, portfolio in banks:
        for source in (portfolio, type(portfolio)(portfolio.frame.drop("pd"))):
            result = measure_concentration(source, lgd=float(row["elgd"]), what_if=0)
            found = [100 * result.exact.var, 100 * result.first_order, 100 * result.var]
            wanted = [float(row[key]) for key in ("ga_exact_pct", "ga_first_order_pct", "var_pct")]
            assert found == pytest.approx(wanted, abs=0.005), row["bank"]
