"""Whole simulations against closed forms, quadrature and published figures."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from obligor import risk_contributions, simulate
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.correlation import SectorCorrelation, read_correlation
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.lgd import BetaLgd
from obligor.lib.errors import FitError, InputError
from obligor.lib.portfolio.models.copula import Copula
from obligor.lib.portfolio.models.creditrisk import CreditRiskPlus
from obligor.lib.portfolio.models.fitted import Fitted
from obligor.lib.portfolio.specification import Specification

NODES = np.linspace(-8, 8, 801)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


def vasicek(pd, loading):
    return ndtr((ndtri(pd) + loading * NODES) / np.sqrt(1 - loading**2))


def binomials(size, pd):
    """(nodes, size + 1)."""
    return stats.binom.pmf(np.arange(size + 1), size, pd[:, None])


def assert_agrees(simulated, exact, level=0.999, step=0.0):
    assert abs(simulated.mean - exact.mean) < 4 * np.hypot(simulated.mean_se, exact.mean_se)
    assert abs(simulated.es(level) - exact.es(level)) < 4 * np.hypot(
        simulated.es_se(level), exact.es_se(level)
    )
    error = np.hypot(simulated.var_se(level), exact.var_se(level))
    assert abs(simulated.var(level) - exact.var(level)) <= 4 * error + step


@pytest.mark.parametrize("plain", [False, True])
def test_equal_obligors_give_a_mixture_of_binomials(make_book, plain):
    simulated = simulate(make_book(400, pd=0.01, loading=0.45), scenarios=50_000, plain=plain)
    exact = LossDistribution.from_lattice(WEIGHTS @ binomials(400, vasicek(0.01, 0.45)))
    assert_agrees(simulated, exact, step=1)


def test_importance_sampling_cuts_the_variance(make_book):
    book = make_book(1000, pd=0.005, ead=np.linspace(1, 2, 1000), loading=0.45)
    tilted, plain = (simulate(book, scenarios=50_000, plain=plain) for plain in (False, True))
    assert plain.var_se(0.999) ** 2 > 50 * tilted.var_se(0.999) ** 2


def test_the_t_copula_gives_its_mixture_of_binomials(make_book):
    scales = np.sqrt(stats.chi2.ppf(ndtr(NODES[40:-40:4]), 5) / 5)
    pd = ndtr((stats.t.ppf(0.02, 5) * scales[:, None] + 0.4 * NODES[::4]) / np.sqrt(0.84))
    weights = np.outer(WEIGHTS[40:-40:4], WEIGHTS[::4]).ravel()
    exact = LossDistribution.from_lattice(weights / weights.sum() @ binomials(50, pd.ravel().clip(1e-100)))
    assert_agrees(simulate(make_book(50, pd=0.02, loading=0.4), "t", 50_000), exact, step=1)


def test_sector_weights_give_the_correlation_they_imply(make_book, correlation):
    book = make_book(2, pd=0.2, loading=0.8, w_energy=[1.0, 0.5], w_steel=[0.0, 0.5])
    asset = 0.64 * (0.5 + 0.5 * 0.3) / np.sqrt(0.5 + 0.5 * 0.3)
    both = stats.multivariate_normal(cov=[[1, asset], [asset, 1]]).cdf([ndtri(0.2)] * 2)
    losses = simulate(book, Copula(correlation), 200_000, plain=True)
    assert losses.exceedance([1.5]) == pytest.approx([both], rel=0.025)


def test_loans_of_one_obligor_default_together(make_book):
    book = make_book(3, obligor=["a", "b", "a"], ead=[1.0, 10.0, 200.0], lgd=[1.0, 1.0, 0.5], pd=0.3)
    assert set(simulate(book, scenarios=2000).losses) == {0, 10, 101, 111}
    mixed = simulate(book.with_numbers("pd", np.array([0.9, 0.3, 0.2])), scenarios=50_000)
    assert set(mixed.losses) == {0, 10, 101, 111}
    assert mixed.mean == pytest.approx(0.9 + 3 + 20, abs=4 * mixed.mean_se)
    with pytest.raises(InputError, match=r"row 3, column 'loading'.*default together"):
        simulate(book.with_numbers("loading", np.array([0.3, 0.3, 0.2])))


def test_beta_lgd_has_its_quantiles(make_book):
    losses = simulate(make_book(1, pd=1.0, lgd=0.4, ead=10.0), lgd=BetaLgd(dispersion=0.25), scenarios=50_000)
    assert abs(losses.var(0.9) - 10 * stats.beta.ppf(0.9, 1.2, 1.8)) < 4 * losses.var_se(0.9)
    assert losses.sd == pytest.approx(10 * np.sqrt(0.25 * 0.24), rel=0.03)


@pytest.mark.parametrize(("lgd", "low", "high"), [(None, 0.2, 0.8), (0.214, 0.1, 0.4), (0.714, 0.6, 0.9)])
def test_a_linked_lgd_law_is_worse_when_defaults_are_many(make_book, linked_law, lgd, low, high):
    book = make_book(100, pd=0.03, loading=0.5, lgd=lgd)
    nodes = np.linspace(-8, 8, 160_001)
    share_high = np.where(ndtr(nodes) > 0.8, 0.9, 0.25)
    pd = ndtr((ndtri(0.03) + 0.5 * nodes) / np.sqrt(0.75))
    exact = 100 * np.average(pd * (low + (high - low) * share_high), weights=stats.norm.pdf(nodes))
    assert Specification(book, lgd=linked_law).build().expected.sum() == pytest.approx(exact, rel=1e-4)
    losses = simulate(book, lgd=linked_law, scenarios=50_000)
    assert abs(losses.mean - exact) < 4 * losses.mean_se


def test_creditrisk_plus_on_a_lattice_is_negative_binomial(make_book):
    law = simulate(make_book(200, pd=0.02, pd_sd=0.01, ead=5.0, lgd=None), "creditrisk-plus")
    counts = np.arange(40)
    assert law.exact
    assert law.exceedance(5.0 * counts) == pytest.approx(stats.nbinom.sf(counts, 4, 0.5), abs=1e-10)


@pytest.mark.parametrize("variance", [0.0, 2e-9, 1e-8])
def test_creditrisk_plus_with_a_nearly_constant_factor_is_poisson(make_book, variance):
    law = simulate(make_book(10, pd=0.02, ead=5.0), CreditRiskPlus(factor_variance=variance))
    assert law.mean == pytest.approx(1, rel=1e-8)
    assert law.exceedance(5.0 * np.arange(9)) == pytest.approx(stats.poisson.sf(range(9), 0.2), abs=1e-9)


def test_creditrisk_plus_simulates_to_its_lattice(mixed_book):
    book = mixed_book.with_numbers("w_a", np.linspace(0, 0.7, 300)).with_numbers("w_b", np.full(300, 0.2))
    model = CreditRiskPlus(factor_variance=1.5)
    exact = simulate(book, model)
    assert_agrees(simulate(book, model, 100_000), exact)
    assert exact.mean == pytest.approx((book.frame["ead"] * book.frame["lgd"] * book.frame["pd"]).sum(), 1e-8)
    by_lattice, by_draws = (
        risk_contributions(book, model, n, level=0.99, by="rating").sort("rating") for n in (None, 200_000)
    )
    for measure, tolerance in (("es", 0.03), ("var", 0.06)):
        assert by_lattice[measure].sum() == pytest.approx(getattr(exact, measure)(0.99), rel=1e-6)
        assert by_draws[measure].to_numpy() == pytest.approx(by_lattice[measure].to_numpy(), rel=tolerance)


def test_contributions_are_conditional_expectations(make_book):
    """Two groups of equal obligors, whose joint law of defaults is known."""
    book = make_book(120, pd=[0.01, 0.05], loading=[0.6, 0.3], ead=[3.0, 1.0], segment=["large", "small"])
    joint = np.einsum(
        "n,ni,nj->ij", WEIGHTS, binomials(60, vasicek(0.01, 0.6)), binomials(60, vasicek(0.05, 0.3))
    )
    large, small = np.meshgrid(3.0 * np.arange(61), np.arange(61.0), indexing="ij")
    law = LossDistribution.from_atoms((large + small).ravel(), joint.ravel())
    var = law.var(0.99)
    at, beyond = joint * (large + small == var), joint * (large + small > var)
    large_var = (at * large).sum() / at.sum()
    large_es = ((beyond * large).sum() + (0.01 - beyond.sum()) * large_var) / 0.01
    table = risk_contributions(book, scenarios=200_000, level=0.99, by="segment")
    assert table["var"].to_list() == pytest.approx([large_var, var - large_var], rel=0.03)
    assert table["es"].to_list() == pytest.approx([large_es, law.es(0.99) - large_es], rel=0.01)


def test_a_fitted_model_agrees_with_the_copula_it_equals(
    mixed_book, rating_model, correlation, matrix, curves
):
    pds = matrix.pd[mixed_book.codes("rating", matrix.grades, "")]
    book = mixed_book.with_numbers("pd", pds).with_numbers("loading", np.full(300, 0.4))
    for sectors, valued in ((None, None), (correlation, None), (correlation, curves)):
        fitted = Fitted(rating_model(), sectors)
        ours = simulate(book, fitted, 30_000, curves=valued)
        migration = {"matrix": matrix, "curves": valued} if valued else {}
        assert_agrees(ours, simulate(book, Copula(sectors), 30_000, seed=2, **migration))
        expected = [
            Specification(book, model, None, matrix, valued).build().expected for model in (fitted, Copula())
        ]
        assert expected[0] == pytest.approx(expected[1], rel=1e-5, abs=1e-7)
        assert abs(ours.mean - expected[0].sum()) < 4 * ours.mean_se


def test_without_a_book_each_default_counts_as_one(count_model):
    means = 10 * np.exp(0.5 * NODES - 0.125)
    exact = LossDistribution.from_lattice(WEIGHTS @ stats.poisson.pmf(np.arange(900), means[:, None]))
    assert_agrees(simulate(None, count_model(), 50_000), exact, step=1)


def test_a_model_without_cohorts_moves_the_books_own_pds(make_book, count_model):
    book = make_book(60, pd=[0.0, 0.02, 0.6, 1.0], sector=["energy", "retail", "retail"])
    losses = simulate(book, count_model(unit="year"), 50_000)
    assert abs(losses.mean - 15 * 1.62) < 4 * losses.mean_se
    assert losses.sd > 1.3 * np.sqrt(15 * (0.02 * 0.98 + 0.24))
    with pytest.raises(InputError, match="without cohort sizes"):
        simulate(make_book(2, sector="energy"), count_model())


def test_a_model_that_gives_nan_is_refused(make_book, rating_model):
    with pytest.raises(FitError, match="not a number"):
        simulate(make_book(3, rating="B"), rating_model(loading=np.nan), 1000)


@pytest.mark.parametrize("model", ["gaussian", "t", "creditrisk-plus"])
def test_degenerate_books_work(make_book, model):
    for book in (make_book(3, pd=0.0), make_book(3, pd=0.1, ead=0.0)):
        for scenarios in (None, 1000)[model != "creditrisk-plus" :]:
            assert simulate(book, model, scenarios).es(0.999) == 0
            assert risk_contributions(book, model, scenarios)["es"].to_list() == [0, 0, 0]
    if model != "creditrisk-plus":
        certain = simulate(make_book(2, pd=[1.0, 0.0], ead=7.0), model, 1000)
        assert (certain.mean, certain.var(0.99), certain.es(0.99)) == pytest.approx((7, 7, 7))
        single = simulate(make_book(1, pd=0.005, ead=100.0), model, 100_000)
        assert (single.var(0.99), single.var(0.999), single.var_se(0.999)) == (0, 100, 0)
        assert abs(single.es(0.99) - 50) < 4 * single.es_se(0.99)


def test_perfectly_correlated_sectors_are_one_factor(mixed_book, correlation):
    together = Copula(SectorCorrelation(correlation.sectors, np.ones((3, 3))))
    assert_agrees(simulate(mixed_book, together, 20_000), simulate(mixed_book, scenarios=20_000, seed=2))


@pytest.mark.slow
def test_one_seed_gives_the_same_numbers_on_any_number_of_workers(mixed_book, correlation, matrix, curves):
    for options in ({"lgd": BetaLgd()}, {"matrix": matrix, "curves": curves}):
        tables = []
        for workers in (1, 2, 4):
            with ThreadPoolExecutor(workers) as executor:
                tables.append(
                    risk_contributions(mixed_book, Copula(correlation), 35_000, executor=executor, **options)
                )
        assert tables[0].equals(tables[1]) and tables[0].equals(tables[2])
    assert not tables[0].equals(
        risk_contributions(mixed_book, Copula(correlation), 35_000, seed=2, **options)
    )


def test_the_reference_book(shared_data):
    folder = shared_data / "portfolios"
    model = Copula(read_correlation(folder / "gaussian_10k_correlation.csv"))
    losses = simulate(read_portfolio(folder / "gaussian_10k.csv"), model)
    reference = {0.99: [(413.5, 0.3), (534.7, 0.3)], 0.999: [(697.0, 0.5), (837.0, 0.4)]}
    for level, figures in reference.items():
        ours = [(losses.var(level), losses.var_se(level)), (losses.es(level), losses.es_se(level))]
        for (value, error), (theirs, their_error) in zip(ours, figures, strict=True):
            assert abs(value / 1e6 - theirs) < 3 * np.hypot(error / 1e6, their_error)
    assert (losses.mean, losses.sd) == pytest.approx((85.695e6, 85.176e6), rel=0.01)


@pytest.mark.parametrize("example", ["1A", "3"])
def test_the_published_creditrisk_plus_examples(shared_data, example):
    folder = shared_data / "portfolios"
    published = pl.read_csv(folder / "creditrisk_plus_expected.csv", infer_schema=False).filter(
        example=example
    )
    book = read_portfolio(folder / f"creditrisk_plus_{example}.csv")
    law = simulate(book, "creditrisk-plus")
    # The document rounds exposures up to hundredths of the largest, keeping EL, and interpolates the law.
    unit = np.ceil(book.numbers("ead").max() / 100)
    rounded = np.ceil(book.numbers("ead") / unit) * unit
    for column in ("pd", "pd_sd"):
        book = book.with_numbers(column, book.numbers(column) * book.numbers("ead") / rounded)
    points = unit * np.arange(600)
    reached = 1 - simulate(book.with_numbers("ead", rounded), "creditrisk-plus").exceedance(points)
    assert law.mean == pytest.approx(float(published["loss"][0]), rel=1e-6)
    for level, loss in published[1:].select(pl.col("percentile", "loss").cast(float)).iter_rows():
        assert np.interp(level / 100, reached, points) == pytest.approx(loss, rel=1e-6)
        assert law.var(level / 100) == pytest.approx(loss, rel=0.005, abs=unit * (level == 50))
