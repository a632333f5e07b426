"""Conditional contributions and totals against convolution, closed forms and counted defaults."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from obligor import BetaLgd, Copula, CreditRiskPlus, capital, simulate
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.sampling import tune
from obligor.lib.numerics.sobol import sobol_blocks
from obligor.lib.portfolio.conditional.granular import Granular
from obligor.lib.portfolio.conditional.nodes import Nodes
from obligor.lib.portfolio.dense_kernels import COEFFICIENTS, cumulants, fill_normal
from obligor.lib.portfolio.engine import scenario_losses
from obligor.lib.portfolio.models.fitted import Fitted
from obligor.lib.portfolio.specification import Specification

NODES = np.linspace(-5, 6.5, 231)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


def by_name(result):
    return result.contributions["obligor"].sort(pl.col("obligor").str.slice(1).cast(pl.Int64))


def convolved(amounts, pd, loading, counts, points, level=0.999):
    """The exact law of kinds of equal names with whole amounts, and one name's VaR and ES of each kind."""
    p = ndtr((ndtri(pd) + np.outer(NODES, loading)) / np.sqrt(1 - loading**2))[:, :, None]
    turns = np.exp(-2j * np.pi * np.outer(amounts, np.arange(points // 2 + 1)) / points)
    each = 1 - p + p * turns
    whole = WEIGHTS[:, None] * (each ** counts[:, None]).prod(axis=1)
    law = LossDistribution.from_lattice(np.fft.irfft(whole.sum(axis=0)))
    with_default = amounts[:, None] * np.fft.irfft((whole[:, None] * p * turns / each).sum(axis=0))
    at = int(law.var(level))
    var = with_default[:, at] / law.weights[at]
    es = with_default[:, at + 1 :].sum(axis=1) + (1 - level - law.weights[at + 1 :].sum()) * var
    return law, var, es / (1 - level)


@pytest.fixture
def lumpy(make_book):
    rng = np.random.default_rng(1)
    ead, pd = np.ceil(rng.lognormal(1, 1, 40)), rng.uniform(0.003, 0.04, 40)
    ead[:3], pd[:3] = [200, 120, 60], [0.0004, 0.002, 0.01]
    return make_book(40, ead=ead, pd=pd, loading=rng.uniform(0.2, 0.5, 40))


@pytest.fixture
def wide(make_book):
    """3,000 obligors, of which most are small enough to be granular."""
    rng = np.random.default_rng(2)
    return make_book(
        3000,
        ead=np.append([150, 60], rng.lognormal(0, 0.5, 2998)),
        lgd=0.5,
        pd=rng.uniform(0.005, 0.05, 3000),
        loading=rng.uniform(0.35, 0.45, 3000),
        rating=["A", "BB", "B"],
        sector=rng.choice(["energy", "retail", "steel"], 3000),
        desk=np.append(["first", "second"], rng.choice(["north", "south"], 2998)),
    )


@pytest.mark.slow
def test_large_names_match_convolution_and_their_intervals_cover(lumpy):
    law, var, es = convolved(*map(lumpy.numbers, ("ead", "pd", "loading")), np.ones(40), 1024)
    results = [capital(lumpy, scenarios=50_000, seed=seed) for seed in range(8)]
    values, errors = (np.array([by_name(r)[column] for r in results]) for column in ("es", "es_se"))
    assert values.mean(axis=0) == pytest.approx(es, rel=0.01)
    assert (np.abs(values - es) <= 1.96 * errors + 1e-9).mean() > 0.85
    assert np.median(errors.mean(axis=0) / values.std(axis=0, ddof=1)) < 2
    assert (values <= lumpy.numbers("ead")).all()
    assert by_name(results[0])["var"][:3].to_numpy() == pytest.approx(var[:3], abs=0.02 * law.var(0.999))
    for result in results:
        totals = [result.distribution.var(0.999), result.distribution.es(0.999)]
        assert by_name(result).select("var", "es").sum().row(0) == pytest.approx(totals, rel=1e-9)


def test_the_sampling_is_aimed_at_the_names_that_make_the_tail(lumpy):
    aimed, unaimed = (capital(lumpy, scenarios=50_000, conditional=on) for on in (True, False))
    assert {0, 1} <= set(aimed.plan.focus.names)
    assert aimed.distribution.es_se(0.999) < unaimed.distribution.es_se(0.999) / 4
    assert abs(aimed.distribution.mean - aimed.expected_loss) < 4 * aimed.distribution.mean_se


@pytest.mark.slow
def test_granular_and_large_names_match_convolution(make_book):
    amounts, counts = np.array([600.0, 60, 11, 7, 3, 2]), np.array([1, 3, 300, 900, 900, 900])
    pd, loading = np.array([0.01, 0.2, 0.03, 0.005, 0.02, 0.04]), np.array([0.4, 0.2, 0.3, 0.5, 0.4, 0.35])
    law, var, es = convolved(amounts, pd, loading, counts, 8192)
    columns = {"ead": amounts, "pd": pd, "loading": loading, "kind": np.arange(6).astype(str)}
    book = make_book(counts.sum(), **{name: values.repeat(counts) for name, values in columns.items()})
    # Off the lattice by a hair, as it would otherwise be simulated.
    book = book.with_numbers(
        "lgd", np.append(np.ones(4), np.random.default_rng(0).uniform(0.98, 1.02, 3000)) / 2
    )
    book = book.with_numbers("ead", 2 * book.numbers("ead"))
    result = capital(book, by=["kind"])
    ours, table = result.distribution, result.contributions["kind"].sort("kind")
    sizes = np.bincount(np.arange(6).repeat(counts), 2 * book.numbers("lgd"))
    assert result.plan.focus.granular.sum() > 2500
    assert ours.es(0.999) == pytest.approx(es @ sizes, abs=4 * ours.es_se(0.999) + 1)
    assert ours.var(0.99) == pytest.approx(law.var(0.99), rel=0.004)
    assert table["es"].to_numpy() == pytest.approx(es * sizes, rel=0.005)
    assert table["var"].to_numpy() == pytest.approx(var * sizes, rel=0.015)


def test_defaults_are_twisted_where_bad_luck_makes_the_tail(make_book):
    amounts, counts = np.array([1.0, 2.0]), np.array([100, 100])
    law, var, es = convolved(amounts, np.array([0.05, 0.03]), np.full(2, 0.05), counts, 512, 0.99999)
    book = make_book(201, ead=[1.0, 2.0], pd=[*[0.05, 0.03] * 100, 1.0], loading=0.05)
    ours = capital(book, scenarios=30_000, levels=[0.99999])
    found = ours.distribution
    assert found.es(0.99999) == pytest.approx(1 + law.es(0.99999), abs=4 * found.es_se(0.99999))
    assert found.es_se(0.99999) < 0.001 * found.es(0.99999)
    assert abs(found.mean - ours.expected_loss) < 4 * found.mean_se
    assert by_name(ours)["es"].to_numpy() == pytest.approx([*np.tile(es, 100), 1], rel=0.05)
    assert by_name(ours)["var"][:2].to_numpy() == pytest.approx(var, rel=0.05)


def test_losses_on_a_coarse_lattice_stay_on_it(make_book):
    losses = simulate(make_book(5000, pd=0.02, loading=0.3, ead=[1.0, 1.5]), scenarios=5000).losses
    assert (2 * losses == np.round(2 * losses)).all()


@pytest.mark.parametrize("pd", [0.004, 0.02, 0.3, 0.9])
def test_the_expansion_is_within_its_bound_or_declines(make_book, pd):
    """Against a binomial, whose quantiles are taken between its steps."""
    risk = Specification(make_book(2000, pd=pd, loading=0.0)).build().default_risk
    counts = np.arange(2000)
    z = ndtri(stats.binom.cdf(counts, 2000, pd))
    counts, z = counts[np.abs(z) < 3.5], z[np.abs(z) < 3.5]
    granular = Granular.of(risk.hazards, risk.severity, risk.sampler(np.ones(2000, dtype=bool)))
    losses, smooth = granular.expanded(np.zeros((len(z), 1)), z)
    assert (smooth == (pd > 0.01)).all()
    assert pd < 0.01 or np.abs(losses - counts - 0.5).max() < 0.01 * np.sqrt(2000 * pd * (1 - pd))


@pytest.mark.parametrize("model", ["gaussian", "t", "creditrisk-plus", "fitted"])
def test_nodes_give_each_terms_conditional_pd(make_book, rating_model, model):
    rng = np.random.default_rng(3)
    book = make_book(500, pd=10 ** rng.uniform(-4, -0.3, 500), loading=rng.uniform(0.1, 0.7, 500), rating="B")
    models = {"gaussian": Copula(), "t": Copula(None, 3), "creditrisk-plus": CreditRiskPlus()}
    hazards = Specification(book, models.get(model) or Fitted(rating_model(), book_pds=True)).build()
    hazards = hazards.default_risk.hazards
    normals, nodes = rng.uniform(-3.5, 3.5, (200, hazards.draws)), Nodes.of(hazards)
    exact = hazards.conditional_pd(hazards.factors.drivers(normals))
    for term in range(0, 500, 25):
        coefficients = np.zeros((len(nodes.ladders), COEFFICIENTS), np.float32)
        coefficients[:, 0] = nodes.weights[[term]].toarray()[0]
        found = sum(cumulants(rows, coefficients[part])[0] for part, rows in nodes.ladders.tiles(normals))
        assert found == pytest.approx(exact[term], rel=1e-3, abs=1e-6)


def assert_alike(ours, counted, column):
    """Within their errors, and with less noise for a name."""
    for name, error in (("mean", "mean_se"), ("es", "es_se"), ("var", "var_se")):
        figures = [getattr(r.distribution, key) for r in (ours, counted) for key in (name, error)]
        a, a_error, b, b_error = figures if name == "mean" else (figure(0.999) for figure in figures)
        assert abs(a - b) < 4 * np.hypot(a_error, b_error), name
    one, other = (result.contributions[column].sort(column) for result in (ours, counted))
    for measure in ("es", "var"):
        margin = 4.5 * np.hypot(one[f"{measure}_se"], other[f"{measure}_se"]) + 1e-6
        assert ((one[measure] - other[measure]).abs() < margin).all(), measure
    assert by_name(ours)["es_se"].median() < by_name(counted)["es_se"].median() / 2


@pytest.mark.slow
@pytest.mark.parametrize("case", ["t", "beta", "linked", "creditrisk", "fitted", "defaulted", "tied"])
def test_every_model_agrees_with_counted_defaults(wide, correlation, linked_law, rating_model, case):
    first = np.arange(3000) < 40
    tied = {
        "group": np.where(first, "family", None).tolist(),
        "accounts": np.where(np.arange(3000) == 50, 40, 1),
    }
    covered = np.arange(3000) == 1
    tied |= {"guarantor": np.where(covered, "o60", None).tolist(), "guaranteed": 40.0 * covered}
    book, options = {
        "t": (wide, {"model": "t"}),
        "beta": (wide, {"lgd": BetaLgd()}),
        "linked": (wide, {"lgd": linked_law}),
        "creditrisk": (wide, {"model": "creditrisk-plus"}),
        "fitted": (wide, {"model": rating_model(unit="quarter")}),
        "defaulted": (wide.with_numbers("pd", np.where(first, 1, wide.numbers("pd"))), {"lgd": BetaLgd()}),
        "tied": (
            wide.frame.with_columns(pl.Series(*item) for item in tied.items()),
            {"group_correlation": 0.8},
        ),
    }[case]
    options |= {"correlation": correlation, "by": ["desk"], "scenarios": 20_000}
    ours, counted = (capital(book, conditional=on, **options) for on in (True, False))
    assert case == "fitted" or ours.plan.focus.granular.sum() > 2000
    assert_alike(ours, counted, "desk")


def test_a_stress_of_the_factors_reaches_the_granular_obligors(wide):
    result = capital(wide, scenarios=10_000, stress=[{"fix": {"economy": -2}}], contributions=False)
    pd, loading = wide.numbers("pd"), wide.numbers("loading")
    exact = 0.5 * wide.numbers("ead") @ ndtr((ndtri(pd) + 2 * loading) / np.sqrt(1 - loading**2))
    assert result.plan.focus.granular.any()
    assert result.stresses["stress"].figures["el"] == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [False, True])
def test_migration_agrees_with_counted_moves(mixed_book, matrix, curves, rating_model, fitted):
    options = {"model": rating_model()} if fitted else {"matrix": matrix, "model": "t", "lgd": BetaLgd()}
    ratings = pl.Series("rating", ["D", *mixed_book.frame["rating"][1:]])
    book = replace(mixed_book, frame=mixed_book.frame.drop("pd").with_columns(ratings))
    ours, counted = (
        capital(book, curves=curves, scenarios=30_000, conditional=on, **options) for on in (True, False)
    )
    assert_alike(ours, counted, "rating")


def test_a_random_lgd_has_its_exact_tail(make_book):
    """The large name alone reaches the tail, and only when its LGD is high."""
    book = make_book(2, ead=[100.0, 1e-3], lgd=0.4, pd=0.02, loading=0.0)
    table = by_name(capital(book, lgd=BetaLgd(), scenarios=100_000))
    law = stats.beta(1.2, 1.8)
    assert table["es"][0] == pytest.approx(100 * law.expect(lb=law.isf(0.05), conditional=True), rel=0.003)
    assert table["es"][1] == pytest.approx(1e-3 * 0.4 * 0.02, rel=0.05)


@pytest.mark.slow
def test_obligors_may_all_have_weights_of_their_own(make_book):
    """Weights that differ by a hair give the figures of the sectors that they are near."""
    rng, sector = np.random.default_rng(4), np.arange(6000) % 2
    plain = make_book(
        6000, ead=np.append(300, rng.lognormal(0, 1, 5999)), pd=0.01, loading=0.5, sector=["a", "b"]
    )
    own = plain.with_numbers("w_a", 1 - sector + rng.uniform(0, 1e-4, 6000)).with_numbers("w_b", 1.0 * sector)
    model = Copula(SectorCorrelation(("a", "b"), np.array([[1, 0.3], [0.3, 1]])))
    ours, counted = (
        capital(own, model, scenarios=8000),
        capital(plain, model, scenarios=20_000, conditional=False),
    )
    assert_alike(ours, counted, "sector")


def test_fast_totals_are_the_sums_of_the_events(mixed_book, matrix, curves):
    ratings = pl.Series("rating", ["D", *mixed_book.frame["rating"][1:]])
    book = replace(mixed_book, frame=mixed_book.frame.with_columns(ratings))
    sampler = Specification(book, Copula(), BetaLgd(), matrix, curves).build().sampler
    normals, totals = np.random.default_rng(5).standard_normal((2001, 1)), np.zeros(2001)
    for events in sampler.events(normals, np.random.default_rng(6)):
        totals += np.bincount(events.scenario, events.loss, 2001)
    assert scenario_losses(sampler, normals, np.random.default_rng(6)) == pytest.approx(totals, rel=1e-12)


def test_any_number_of_workers_gives_the_same_numbers(wide, correlation):
    found = []
    for workers in (1, 3):
        with ThreadPoolExecutor(workers) as threads:
            found.append(
                capital(wide, Copula(correlation), lgd=BetaLgd(), scenarios=30_000, executor=threads)
            )
    assert np.array_equal(found[0].distribution.losses, found[1].distribution.losses)
    assert found[0].contributions["obligor"].equals(found[1].contributions["obligor"])


def test_the_bulk_normals_are_normal_and_independent():
    normals = np.empty(4_000_000, np.float32)
    fill_normal(np.uint64(12345), 0, normals)
    edges = np.array([-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf])
    assert stats.chisquare(np.histogram(normals, edges)[0], 4e6 * np.diff(ndtr(edges))).pvalue > 0.001
    cells = (20 * ndtr(normals.astype(float))).astype(int)
    for one, other in (cells.reshape(2, -1), cells.reshape(-1, 2).T):  # from one number, and from neighbours
        assert stats.chisquare(np.bincount(20 * one + other)).pvalue > 0.001


def test_sobol_blocks_are_stratified_and_differ():
    points = sobol_blocks(1, np.random.default_rng(0), 600, 256, 130)
    assert points.shape == (600, 130) and 0 < points.min() < points.max() < 1
    assert (np.arange(256) == np.sort((256 * points[256:512, :128]).astype(int), axis=0).T).all()
    assert (points[:256] != points[256:512]).all()


def test_a_narrowed_proposal_keeps_the_probabilities():
    rng = np.random.default_rng(3)
    proposal = tune(lambda normals: normals.max(axis=1), 3, [0.999], rng, narrowed=True)
    normals, ratios = proposal.draw(rng, 100_000, 256)
    assert proposal.spreads.min() < 0.6
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    assert (ratios * (normals.max(axis=1) > 3.4)).mean() == pytest.approx(1 - ndtr(3.4) ** 3, rel=0.02)
