from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from obligor.lib.concentration.exact import solve
from obligor.lib.concentration.simulation import simulate_tail

MODELS = pytest.mark.parametrize("model", ["actuarial", "mtm"])


@MODELS
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_sampling_agrees_with_the_exact_method(generated, model, seed):
    names = generated(25, seed, model=model)
    exact, sampled = solve(names, 0.999, 5e-5).tail, simulate_tail(names, 0.999, 30_000, seed)
    assert abs(sampled.var - exact.var) < 3 * sampled.var_error < 0.05 * exact.var
    assert abs(sampled.es - exact.es) < 3 * sampled.es_error


@MODELS
@pytest.mark.slow
def test_standard_errors_match_the_spread_between_seeds(generated, model):
    names = generated(12, model=model)
    exact = solve(names, 0.999, 5e-5).tail
    runs = [simulate_tail(names, 0.999, 5000, seed) for seed in range(40)]
    scores = np.array([[(r.var - exact.var) / r.var_error, (r.es - exact.es) / r.es_error] for r in runs])
    assert np.abs(scores.mean(0)).max() < 0.6
    assert scores.std(0) == pytest.approx([1, 1], abs=0.35)


@pytest.mark.parametrize("omega", [0.0, 1e-4])
def test_a_book_that_ignores_the_factor_is_not_twisted_past_its_tail(generated, omega):
    names = replace(generated(25), omega=np.full(25, omega))
    sampled = simulate_tail(names, 0.999, 20_000, 1)
    assert abs(sampled.var - solve(names, 0.999, 5e-5).tail.var) < 3 * sampled.var_error < 0.005


def test_threads_do_not_change_the_numbers(generated):
    names = generated(10, model="mtm")
    with ThreadPoolExecutor(2) as executor:
        assert simulate_tail(names, 0.999, 25_001, 4, executor) == simulate_tail(names, 0.999, 25_001, 4)
