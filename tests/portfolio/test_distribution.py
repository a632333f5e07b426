import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.irb import irb_capital
from obligor.lib.credit.sampling import Proposal, tune
from obligor.lib.errors import InputError

atoms = st.lists(st.tuples(st.integers(-5, 20), st.integers(1, 9)), min_size=1, max_size=12)


@given(atoms, st.integers(500, 999))
def test_measures_follow_their_definitions(pairs, thousandths):
    losses, counts = np.array(pairs).T
    level = thousandths / 1000
    outcomes = np.sort(np.repeat(losses, counts * 1000))  # equally likely, so the tail is a whole number
    edge = thousandths * counts.sum()
    for law in (
        LossDistribution.from_atoms(losses, counts / counts.sum()),
        LossDistribution.from_samples(losses, counts / counts.mean()),
    ):
        assert law.var(level) == outcomes[edge - 1]
        assert law.es(level) == pytest.approx(outcomes[edge:].mean())
        assert (law.mean, law.sd) == pytest.approx((outcomes.mean(), outcomes.std()))
        assert law.exceedance([3]) == pytest.approx([(outcomes > 3).mean()])
        assert law.euler_weights("es", level) @ law.losses == pytest.approx(law.es(level))


def test_plain_standard_errors_match_the_normal_laws():
    law = LossDistribution.from_samples(np.random.default_rng(1).standard_normal(400_000))
    z = ndtri(0.99)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    excess_variance = (1 + z * z) * 0.01 - z * density - (density - 0.01 * z) ** 2
    assert law.var_se(0.99) == pytest.approx(np.sqrt(0.0099 / 4e5) / density, rel=0.15)
    assert law.es_se(0.99) == pytest.approx(np.sqrt(excess_variance / 4e5) / 0.01, rel=0.05)
    assert law.mean_se == pytest.approx(4e5**-0.5, rel=0.01)


def test_intervals_cover_under_stratified_importance_sampling():
    proposal = Proposal(np.array([1.0, 0.0]), np.array([0.0, 3.0]), np.array([0.3, 0.7]))
    rng, z, scores = np.random.default_rng(2), ndtri(0.999), []
    truth = np.array([z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / 0.001])
    for _ in range(300):
        normals, ratios = proposal.draw(rng, 6010, block=32)  # the last block is short
        law = LossDistribution.from_samples(normals @ [0.99, np.sqrt(1 - 0.99**2)], ratios, block=32)
        scores.append(([law.var(0.999), law.es(0.999)] - truth) / [law.var_se(0.999), law.es_se(0.999)])
    assert np.std(scores, axis=0) == pytest.approx(1, abs=0.12)
    assert (np.abs(scores) < 1.96).mean(axis=0) == pytest.approx(0.95, abs=0.035)


def test_tuning_finds_the_centre_of_a_normal_tail():
    direction = np.array([0.6, 0.0, -0.8])
    proposal = tune(lambda normals: normals @ direction, 3, [0.99, 0.9999], np.random.default_rng(3))
    assert (proposal.direction @ direction > 0.99).all()
    assert proposal.shifts[[1, -1]] == pytest.approx([2.665, 3.958], abs=0.12)


def test_tuning_finds_every_centre_of_a_tail_that_has_several():
    proposal = tune(lambda normals: normals.max(axis=1), 3, [0.999], np.random.default_rng(3))
    assert (proposal.direction.max(axis=0) > 0.97).all()
    normals, ratios = proposal.draw(np.random.default_rng(4), 20_000, block=64)
    law = LossDistribution.from_samples(normals.max(axis=1), ratios, block=64)
    assert abs(law.var(0.999) - ndtri(0.999 ** (1 / 3))) < 4 * law.var_se(0.999) < 0.03


def test_pairing_cancels_common_noise():
    losses = np.random.default_rng(4).exponential(size=50_000)
    base, scaled = LossDistribution.from_samples(losses), LossDistribution.from_samples(1.1 * losses)
    for measure in ("var", "es"):
        change, error = scaled.change_from(base, measure, 0.99)
        assert change == pytest.approx(0.1 * getattr(base, measure)(0.99))
        assert error == pytest.approx(0.1 * getattr(base, f"{measure}_se")(0.99))


def test_a_level_in_percent_is_refused():
    with pytest.raises(InputError, match=r"not 99\.9"):
        LossDistribution.from_lattice([0.5, 0.5]).var(99.9)


def test_irb_gives_basels_illustrative_risk_weights():
    """Basel II, annex 5: corporate exposures with an LGD of 45% and 2.5 years to run."""
    weights = 1250 * irb_capital([0.0003, 0.001, 0.01, 0.05, 0.2], 0.45, 2.5)
    assert weights == pytest.approx([14.44, 29.65, 92.32, 149.86, 238.23], abs=0.01)
    assert irb_capital([0.0, 1.0], 0.45, 2.5).tolist() == [0, 0]
