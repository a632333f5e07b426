"""Pools, groups and guarantees, against quadrature and against drawing every name."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import binom, chi2, chisquare, multivariate_normal, nbinom
from scipy.stats import t as student

import obligor
from obligor.lib.credit.book import Book
from obligor.lib.credit.correlation import SectorCorrelation
from obligor.lib.credit.lgd import BetaLgd
from obligor.lib.errors import InputError
from obligor.lib.numerics.quadrature import normal_nodes
from obligor.lib.portfolio.ties.covers import both_default
from obligor.lib.portfolio.ties.kernels import QUANTILES, to_normals

pytestmark = pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")
NODES, WEIGHTS = normal_nodes(1)[0][:, 0], normal_nodes(1)[1]


def plain(book, model="gaussian", scenarios=100_000, **settings):
    return obligor.capital(
        book, model, **{"plain": True, "contributions": False} | settings, scenarios=scenarios
    )


def assert_follows(losses, chances):
    """Whole losses against their exact law. Rare values are merged."""
    seen = np.bincount(np.rint(losses).astype(int), minlength=len(chances))
    expected = chances * len(losses)
    assert not seen[expected < 1e-9].any()
    rare = expected < 10
    seen, expected = (np.append(x[~rare], x[rare].sum()) for x in (seen, expected))
    live = expected > 1e-9
    assert chisquare(seen[live], expected[live] * len(losses) / expected.sum()).pvalue > 1e-3


def assert_alike(one, other):
    for level in (0.9, 0.99):
        error = np.hypot(one.distribution.es_se(level), other.distribution.es_se(level))
        assert abs(one.distribution.es(level) - other.distribution.es(level)) < 4 * error
    assert one.expected_loss == pytest.approx(other.expected_loss, rel=1e-6)
    assert one.distribution.sd == pytest.approx(other.distribution.sd, rel=0.04)
    assert abs(one.distribution.mean - one.expected_loss) < 4 * one.distribution.mean_se


def conditional(pd, loading):
    """(names, nodes)."""
    pd, loading = np.atleast_1d(pd)[:, None], np.atleast_1d(loading)[:, None]
    return ndtr((ndtri(pd) + loading * NODES) / np.sqrt(1 - loading**2))


def patterns(pds, correlation, weights=WEIGHTS):
    """The chance of each set of defaults in one group, name i being bit i. `pds` is (names, nodes)."""
    common, mass = NODES[::8], WEIGHTS[::8] / WEIGHTS[::8].sum()
    given = ndtr((ndtri(pds)[..., None] - np.sqrt(correlation) * common) / np.sqrt(1 - correlation))
    bits = (np.arange(2 ** len(pds))[:, None] >> np.arange(len(pds))) & 1
    return np.array([weights @ np.where(b[:, None, None], given, 1 - given).prod(0) @ mass for b in bits])


@pytest.mark.parametrize("accounts", [12, 3000])
def test_a_pool_is_a_binomial_mixture(make_book, accounts):
    result = plain(make_book(1, ead=float(accounts), pd=0.02, loading=0.2, accounts=accounts))
    exact = binom.pmf(np.arange(accounts + 1)[:, None], accounts, conditional(0.02, 0.2)) @ WEIGHTS
    assert_follows(result.distribution.losses, exact)


def test_a_mortgage_pool_does_not_default_as_one_name():
    columns = {"obligor": "P", "ead": 1e9, "lgd": 0.15, "pd": 0.005, "asset_class": "Retail mortgage"}
    result = obligor.capital(pl.DataFrame([columns | {"n_accounts": 8000}]), scenarios=100_000)
    reached = binom.cdf(np.arange(700)[:, None], 8000, conditional(0.005, 0.15**0.5)) @ WEIGHTS
    exact = np.searchsorted(reached, 0.999) * 1.5e8 / 8000
    assert exact == pytest.approx(10.14e6, abs=5e3)
    assert result.distribution.var(0.999) == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("accounts", [20, 400])
@pytest.mark.parametrize("case", ["beta", "t", "linked", "quarterly", "migration", "fitted migration"])
def test_a_pool_equals_its_loans_listed_singly(
    make_book, rating_model, matrix, curves, linked_law, case, accounts
):
    settings = {
        "beta": {"lgd": BetaLgd(dispersion=0.6)},
        "t": {"model": "t"},
        "linked": {"lgd": linked_law},
        "quarterly": {"model": rating_model(unit="quarter")},
        "migration": {"matrix": matrix, "curves": curves, "lgd": BetaLgd(dispersion=0.6)},
        "fitted migration": {"model": rating_model(), "curves": curves},
    }[case]
    terms = {"pd": 0.02, "rating": "BB", "lgd": 0.4, "loading": 0.1, "maturity": 4.0, "coupon": 0.06}
    pool = make_book(1, ead=float(accounts), accounts=accounts, **terms)
    assert_alike(
        *(plain(book, scenarios=30_000, **settings) for book in (pool, make_book(accounts, **terms)))
    )


@pytest.mark.parametrize("exact", [True, False])
def test_a_pool_in_creditrisk_plus_is_negative_binomial(make_book, exact):
    book = make_book(1, ead=2000.0, pd=0.01, accounts=2000, pd_sd=0.005)
    law = obligor.capital(book, "creditrisk-plus", exact=exact, scenarios=50_000).distribution
    assert law.var(0.999) == pytest.approx(nbinom.ppf(0.999, 4, 4 / 24), abs=1e-6 if exact else 1.1)


def test_pools_of_one_obligor_stay_apart_and_one_in_default_averages_its_lgd(make_book):
    book = make_book(2, obligor="retail", ead=1e4, lgd=0.5, pd=[1.0, 0.0], accounts=10_000)
    law = plain(book, scenarios=5000, lgd=BetaLgd(dispersion=0.36)).distribution
    assert (law.mean, law.sd) == pytest.approx((5000, 0.3 * 100), rel=0.05)


@pytest.mark.parametrize("correlation", [1e-9, 0.4, 0.9])
@pytest.mark.parametrize("pd", [[0.01, 0.05, 0.02, 0.1], [0.3, 0.5, 0.02, 0.4]])
def test_a_group_follows_the_law_by_quadrature(make_book, correlation, pd):
    loading = [0.3, 0.5, 0.1, 0.45]
    book = make_book(4, ead=[1.0, 2, 4, 8], pd=pd, loading=loading, group="G")
    losses = plain(book, group_correlation=correlation).distribution.losses
    assert_follows(losses, patterns(conditional(pd, loading), correlation))


def test_a_group_under_a_fitted_quarterly_model(make_book, rating_model):
    model = rating_model(unit="quarter")
    book = make_book(3, ead=[1.0, 2, 4], rating=["B", "BB", "B"], group="G")
    pds = model.conditional_pd(NODES[:, None]).T[[2, 1, 2]]
    assert_follows(plain(book, model, group_correlation=0.6).distribution.losses, patterns(pds, 0.6))


def test_groups_and_guarantees_across_sectors_match_drawing_every_name(make_book):
    rng, size = np.random.default_rng(3), 200_000
    pd, ead = np.array([0.05, 0.1, 0.03, 0.08, 0.06, 0.1]), np.array([9.0, 4, 7, 5, 0, 3])
    sector, group, covered = [0, 1, 0, 1, 1, 0], [0, 0, 1, 1, 0, 2], np.array([6.0, 0, 7, 0, 0, 1])
    guarantor = [4, 4, 1, 4, 4, 0]
    book = make_book(
        6, ead=ead, pd=pd, loading=0.5, sector=np.array(["a", "b"])[sector], group=[f"g{g}" for g in group],
        guarantor=[f"o{i}" for i in guarantor], guaranteed=covered,
    )  # fmt: skip
    sectors = np.array([[1, 0.3], [0.3, 1]])
    factors = rng.multivariate_normal([0, 0], sectors, size)[:, sector]
    own = 0.5**0.5 * (rng.standard_normal((size, 3))[:, group] + rng.standard_normal((size, 6)))
    assets = 0.5 * factors + 0.75**0.5 * own
    for model, fails in (
        ("gaussian", assets < ndtri(pd)),
        ("t", assets / np.sqrt(chi2.rvs(5, size=(size, 1), random_state=rng) / 5) < student.ppf(pd, 5)),
    ):
        losses = fails * (ead - covered) + (fails & fails[:, guarantor]) * covered
        result = obligor.capital(
            book, model, correlation=SectorCorrelation(("a", "b"), sectors), group_correlation=0.5,
            scenarios=100_000, levels=[0.99],
        )  # fmt: skip
        total = np.sort(losses.sum(axis=1))
        assert result.distribution.es(0.99) == pytest.approx(total[-size // 100 :].mean(), rel=0.02)
        assert result.distribution.sd == pytest.approx(total.std(), rel=0.015)
        assert result.facilities["el"].to_numpy() == pytest.approx(losses.mean(axis=0), rel=0.04)
        assert result.facilities["capital"].to_numpy().sum() == pytest.approx(result.economic_capital(0.99))


def test_no_group_correlation_is_the_plain_law_and_full_correlation_one_name(make_book):
    terms = {"pd": 0.05, "loading": 0.3}
    grouped = make_book(6, group=["G", "H"], **terms)
    losses = plain(make_book(6, **terms), scenarios=5000).distribution.losses
    for correlation in (None, 0.0):
        assert (
            plain(grouped, scenarios=5000, group_correlation=correlation).distribution.losses == losses
        ).all()
    together = plain(grouped, group_correlation=1.0).distribution.losses
    assert set(together) == {0, 3, 6}
    assert_follows(together / 3, binom.pmf(np.arange(3)[:, None], 2, conditional(0.05, 0.3)) @ WEIGHTS)


@pytest.mark.parametrize("fitted", [False, True])
def test_in_migration_mode_a_fully_correlated_group_moves_as_one_obligor(
    make_book, matrix, curves, rating_model, fitted
):
    settings = {"curves": curves} | ({"model": rating_model()} if fitted else {"matrix": matrix})
    terms = {"rating": "BB", "lgd": 0.3, "maturity": 6.0, "coupon": 0.06}
    grouped, merged = (make_book(6, **{name: ["G", "H"]}, **terms) for name in ("group", "obligor"))
    assert_alike(plain(grouped, group_correlation=1.0, **settings), plain(merged, **settings))


@pytest.mark.parametrize("correlation", [None, 0.7])
@pytest.mark.parametrize("migration", [False, True])
def test_a_guaranteed_amount_is_lost_only_if_both_default(
    make_book, rating_model, curves, correlation, migration
):
    book = make_book(2, ead=[3.0, 0.0], rating=["B", "BB"], group="G", guarantor="o1", guaranteed=[3.0, 0.0])
    model = rating_model()
    result = plain(book, model, group_correlation=correlation, curves=curves if migration else None)
    both = patterns(model.conditional_pd(NODES[:, None]).T[[2, 1]], correlation or 0.0)[3]
    assert_follows(result.distribution.losses, np.array([1 - both, 0, 0, both]))
    assert result.expected_loss == pytest.approx(3 * both, rel=1e-4)


@pytest.mark.parametrize(("pd", "accounts"), [(1.0, 1), (0.1, 10), (0.1, 500)])
def test_guarantees_of_pools_and_of_loans_in_default(make_book, pd, accounts):
    book = make_book(
        2,
        ead=[10.0, 0],
        pd=[pd, 0.05],
        loading=0.4,
        accounts=[accounts, 1],
        guarantor="o1",
        guaranteed=[8.0, 0],
    )
    result = plain(book)
    exact = 2 * pd + 8 * conditional([pd, 0.05], 0.4).prod(axis=0) @ WEIGHTS
    assert result.expected_loss == pytest.approx(exact)
    assert abs(result.distribution.mean - exact) < 4 * result.distribution.mean_se


def test_a_cover_loses_more_where_lgd_follows_the_cycle(make_book, linked_law):
    book = make_book(2, ead=[1.0, 0], lgd=0.4, pd=0.1, loading=0.6, guarantor="o1", guaranteed=[1.0, 0])
    result = plain(book, lgd=linked_law, scenarios=200_000)
    assert abs(result.distribution.mean - result.expected_loss) < 4 * result.distribution.mean_se
    assert result.expected_loss > 1.15 * plain(book, scenarios=100).expected_loss


def test_the_table_of_normal_quantiles():
    ranks = np.concatenate([np.random.default_rng(0).random(10_000), np.geomspace(1e-19, 0.5, 10_000)])
    exact = ndtri(ranks)
    to_normals(QUANTILES, ranks)
    assert np.abs(ranks - exact).max() < 1e-6


def test_the_joint_probability_is_the_bivariate_normal():
    rng = np.random.default_rng(0)
    for one, other, rho in [(0.5, 0.5, 0.3), (0.5, 0.01, 0), *rng.uniform([0, 0, -1], 1, (20, 3))]:
        exact = multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(ndtri([one, other]))
        assert both_default(one, other, rho) == pytest.approx(exact, abs=2e-5)
    assert both_default(0.1, 0.03, 1.0) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"guarantor": "State", "guaranteed": 1.0}, "no obligor of the book"),
        ({"guarantor": ["o1", "o0"]}, "no guaranteed amount"),
        ({"guarantor": ["o0", "o1"], "guaranteed": 1.0}, "their own borrower"),
        (
            {"guarantor": "o1", "guaranteed": [1.0, 0], "stage": [1, 3], "ead": [1.0, 0]},
            "in default or is a pool",
        ),
    ],
)
def test_a_guarantee_that_cannot_count_is_named(make_book, columns, warning):
    result = plain(make_book(2, pd=0.1, **columns), scenarios=100)
    assert any(warning in note for note in result.warnings)
    assert result.facilities["el"][0] == pytest.approx(0.1)


def test_an_obligor_is_in_one_group_once_groups_count(make_book):
    book = make_book(2, obligor="a", pd=0.1, group=["G", "H"])
    assert plain(book, scenarios=100).expected_loss == pytest.approx(0.2)
    with pytest.raises(InputError, match=r"row 2.*another group"):
        plain(book, group_correlation=0.5)


def test_creditrisk_plus_says_what_it_leaves_out(make_book):
    book = make_book(2, pd=0.1, group="G", guarantor="o1", guaranteed=[1.0, 0])
    result = obligor.capital(book, "creditrisk-plus", group_correlation=0.5)
    assert {"groups-ignored", "guarantees-ignored"} <= {note.code for note in result.warnings}
    assert result.expected_loss == pytest.approx(0.2)


@pytest.mark.slow
def test_the_bridge_runs_from_basel_iii_through_groups_and_guarantees(mixed_book):
    rows = np.arange(len(mixed_book))
    frame = mixed_book.frame.with_columns(
        pd=np.where(rows % 7, 0.02, 1e-4),
        asset_class=np.array(["corporate", "mortgage", "bank"])[rows % 3],
        accounts=np.where(rows % 3 == 1, 50, 1),
        group=(rows // 30).astype(str),
        guarantor=pl.lit("o0"),
        guaranteed=pl.col("ead") * (rows % 2),
    )
    settings = {"rules": "basel3", "group_correlation": 0.8, "scenarios": 20_000}
    steps = obligor.bridge(Book(frame), **settings).summary()["steps"]
    capital = obligor.capital(Book(frame), contributions=False, **settings).summary()
    assert steps["irb"]["var"] == pytest.approx(capital["rwa"] / 12.5)
    assert steps["floors"]["var_change"] < 0 < steps["groups"]["var_change"]
    assert steps["guarantees"]["var_change"] < 0
    assert steps["guarantees"]["var"] == pytest.approx(capital["var"]["0.999"], rel=0.04)
