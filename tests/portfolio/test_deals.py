"""Pricing against exact convolutions, in a one-factor book whose losses are whole numbers."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import binom

import obligor
from obligor.cli import main
from obligor.lib.credit.distribution import LossDistribution
from obligor.lib.credit.lgd import LgdLaw
from obligor.lib.report.sections.price import section

pytestmark = pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")
LEVEL = 0.999


def loans(names, ead, pd, **others):
    return pl.DataFrame({"obligor": names, "ead": ead, "pd": pd, "lgd": 0.5, "loading": 0.45, **others})


def lumpy_book(size=200, largest=300.0):
    rng = np.random.default_rng(3)
    ead = np.append(largest, 2 * np.ceil(rng.lognormal(2.2, 0.9, size - 1)).clip(max=100))
    return loans(
        [f"N{i}" for i in range(size)], ead, np.append(0.01, rng.choice([0.003, 0.01, 0.04], size - 1))
    )


def exact(book, correlation=0.0):
    """The loss law by convolution at each value of the factor, and of each group's own."""
    z, g = np.linspace(-7, 5, 97), np.linspace(-5, 5, 41)
    book = book.with_columns(pl.coalesce(pl.col("^group$"), pl.lit(None, pl.String)).alias("group"))
    names = book.group_by("obligor", maintain_order=True).agg(
        pl.col("ead", "pd", "lgd"),
        pl.col("group").drop_nulls().first(),
        pl.coalesce(pl.col("^accounts$"), 1).first().alias("n"),
    )
    size = 1 << int((book["ead"] * book["lgd"]).sum()).bit_length()
    turn, whole, groups = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size), 1.0, {}
    for _, ead, pd, lgd, group, accounts in names.rows():
        amounts = np.multiply(ead, lgd)
        cut = (ndtri(np.average(pd, weights=amounts)) - 0.45 * z[:, None]) / np.sqrt(1 - 0.45**2)
        jump = turn ** round(amounts.sum() / accounts) - 1
        if group is None:
            whole = whole * (1 + ndtr(cut) * jump) ** accounts
        else:
            given = ndtr((cut - np.sqrt(correlation) * g[:, None, None]) / np.sqrt(1 - correlation))
            groups[group] = groups.get(group, 1.0) * (1 + given * jump)
    for each in groups.values():
        whole = whole * np.average(each, axis=0, weights=np.exp(-(g**2) / 2))
    return LossDistribution.from_lattice(np.fft.irfft(np.average(whole, axis=0, weights=np.exp(-(z**2) / 2))))


def mean_quantile(law):
    return (1.2 * law.es(1 - 1.2e-3) - 0.8 * law.es(1 - 0.8e-3)) / 0.4


def assert_exact(book, deals, priced, correlation=0.0):
    before = exact(book, correlation)
    for name, found in priced.summary()["deals"].items():
        after = exact(pl.concat([book, deals.filter(obligor=name)], how="diagonal_relaxed"), correlation)
        el = after.mean - before.mean
        assert found["es"] == pytest.approx(after.es(LEVEL) - before.es(LEVEL), rel=0.02), name
        assert found["el"] == pytest.approx(el, rel=2e-3), name
        assert found["capital"] == pytest.approx(
            mean_quantile(after) - mean_quantile(before) - el, rel=0.04
        ), name


DEALS = loans(
    ["small", "large", "N0", "N1", "N2"], [2.0, 300.0, 300.0, 2.0, 40.0], [0.01, 0.01, 0.01, 0.01, 0.2]
)


@pytest.fixture(scope="module")
def run():
    return obligor.capital(lumpy_book())


@pytest.mark.slow
def test_added_es_is_the_difference_of_two_convolutions_under_any_seed(run):
    priced = obligor.price(run, DEALS)
    assert_exact(lumpy_book(), DEALS, priced)
    other = obligor.price(obligor.capital(lumpy_book(), seed=2, contributions=False), DEALS).deals
    assert other["es"].to_numpy() == pytest.approx(priced.deals["es"].to_numpy(), rel=0.02)
    assert (abs(other["es"] - priced.deals["es"]) < 5 * np.hypot(other["es_se"], priced.deals["es_se"])).all()


@pytest.mark.slow
def test_a_deal_may_join_a_group_or_be_a_pool():
    book = lumpy_book(100).with_columns(group=pl.Series(["G"] * 4 + [None] * 96))
    deals = loans(
        ["joins", "N0", "N1", "few", "many"],
        [100.0, 2.0, 60.0, 200.0, 400.0],
        0.01,
        group=["G", "G", "G", None, None],
        accounts=[1, 1, 1, 5, 200],
    )
    priced = obligor.price(obligor.capital(book, group_correlation=0.6, contributions=False), deals)
    assert_exact(book, deals, priced, 0.6)


def quarterly_fit():
    rng = np.random.default_rng(0)
    rate = np.exp(0.6 * np.convolve(rng.standard_normal(42), [0.6, 0.6, 0.5], "valid"))
    periods = [f"{2010 + i // 4}Q{i % 4 + 1}" for i in range(40)]
    rows = [
        {
            "period": period,
            "rating": grade,
            "obligors": 2000,
            "defaults": binom.rvs(2000, pd * x, random_state=rng),
        }
        for grade, pd in (("BB", 0.003), ("B", 0.01))
        for period, x in zip(periods, rate, strict=True)
    ]
    return obligor.PoissonFactorModel(dynamics="ar1").fit(obligor.read_default_counts(pl.DataFrame(rows)))


MOVES = pl.DataFrame({"from": ["BB", "B"], "BB": [0.9, 0.08], "B": [0.09, 0.87], "D": [0.01, 0.05]})
CURVES = pl.DataFrame({"rating": ["BB", "B"], "1": [0.04, 0.08], "5": [0.045, 0.09]})
SECTORS = pl.DataFrame({"sector": ["x", "y"], "x": [1.0, 0.4], "y": [0.4, 1.0]})
LINKED = LgdLaw(np.array([0.2, 0.8]), np.array([[0.6, 0.4], [0.2, 0.8]]), np.array([0.8, 0.2]))
CASES = {
    "t": lambda: {"model": "t", "correlation": SECTORS},
    "beta": lambda: {"lgd_dispersion": 0.3},
    "linked": lambda: {"lgd": LINKED},
    "creditrisk-plus": lambda: {"model": "creditrisk-plus"},
    "migration": lambda: {"matrix": MOVES, "curves": CURVES},
    "quarterly": lambda: {"model": quarterly_fit(), "correlation": SECTORS},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_model_agrees_with_running_the_book_again(case):
    book = lumpy_book(60).with_columns(
        rating=pl.Series(["BB", "B"] * 30), sector=pl.Series(["x", "x", "y"] * 20), maturity=4.0, coupon=0.06
    )
    deals = pl.concat([book[:1], book[1:2].with_columns(obligor=pl.lit("new"), ead=300.0)])
    options = CASES[case]() | {"contributions": False, "scenarios": 300_000, "model_risk": False}
    before = obligor.capital(book, **options)
    priced = obligor.price(before, deals)
    assert ("short-horizon" in {note.code for note in priced.warnings}) == (case == "quarterly")
    for at, found in enumerate(priced.deals.to_dicts()):
        after = obligor.capital(pl.concat([book, deals[at]]), **options)
        assert found["es"] == pytest.approx(
            after.distribution.es(LEVEL) - before.distribution.es(LEVEL), rel=0.03
        )
        assert found["el"] == pytest.approx(after.expected_loss - before.expected_loss)
        assert found["rwa"] == pytest.approx(after.summary()["rwa"] - before.summary()["rwa"])


def test_the_break_even_margin_earns_the_hurdle(run):
    deal = DEALS[1].with_columns(margin=0.03)
    first = obligor.price(run, deal, hurdle=0.15, costs=0.004).deals.row(0, named=True)
    assert first["raroc"] == pytest.approx((0.026 * 300 - 1.5) / first["capital"])
    again = obligor.price(run, deal.with_columns(margin=first["break_even_margin"]), hurdle=0.15, costs=0.004)
    assert again.deals["raroc"][0] == pytest.approx(0.15)


def test_a_known_obligor_lends_its_columns_and_a_new_one_needs_them(run):
    bare = obligor.price(run, DEALS[2].select("obligor", "ead", "lgd")).deals
    assert bare["es"][0] == obligor.price(run, DEALS[2]).deals["es"][0]
    assert [note.code for note in obligor.price(run, DEALS[4]).warnings] == ["mixed-ratings"]
    with pytest.raises(obligor.InputError, match="has no pd"):
        obligor.price(run, DEALS[0].drop("pd"))
    with pytest.raises(obligor.InputError, match="another loading"):
        obligor.price(run, DEALS[2].with_columns(loading=0.1))


def test_limits_give_use_breaches_and_whether_a_deal_fits(run):
    total = lumpy_book()["ead"].sum()
    limits = pl.DataFrame(
        [
            ("obligor", None, "exposure", 250.0),
            ("obligor", "large", "EAD", 300.0),
            ("book", None, "exposure", total + 100),
            ("obligor", "N0", "capital", 1e3),
            ("obligor", "nobody", "exposure", 1.0),
        ],
        ["by", "name", "measure", "limit"],
        orient="row",
    )
    priced = obligor.price(run, DEALS, limits=limits)
    assert priced.limits.filter("breached").select("name", "use", "headroom").rows() == [("N0", 300.0, -50.0)]
    assert priced.limits.filter(measure="capital")["use"][0] == pytest.approx(run.facilities["capital"][0])
    assert priced.deals["breaks"].to_list() == [
        "",
        "exposure of the book",
        "exposure of obligor N0; exposure of the book",
        "",
        "",
    ]
    assert {note.code for note in priced.warnings} >= {"limit-unused", "limit-breached"}


@pytest.fixture(scope="module")
def labelled():
    book = loans(list("aabcd"), 100.0, 0.01, country=["Chile", "Chile", "CHILE", "Peru", "Peru"])
    book = book.with_columns(group=pl.Series([None, "G", "G", None, None]))
    return obligor.capital(book, group_correlation=0.5, scenarios=5000)


def test_a_limit_holds_in_any_spelling_and_a_verdict_says_what_it_left_out(labelled):
    deals = loans(list("wxyz"), 20.0, 0.01, country=["chile", "Peru", "Chili", None])
    limits = pl.DataFrame({"by": "country", "name": ["Chile", "chile"], "limit": [310.0, 1e6]})
    priced = obligor.price(labelled, deals, limits=limits)
    assert priced.limits.select("name", "limit", "use").rows() == [("Chile", 310, 300)]
    assert priced.deals["fits"].to_list() == [False, True, True, True]
    assert [row[-1] for row in section(priced).blocks[1].rows[1:]] == [
        "fits",
        *["fits; not checked by country"] * 2,
    ]
    with pytest.raises(obligor.InputError, match="not a share"):
        obligor.price(labelled, limits=limits.with_columns(limit=pl.lit("25%")))


def test_a_deal_stays_in_its_obligors_group(labelled):
    limits = pl.DataFrame({"by": "group", "name": "G", "limit": 310.0})
    assert (
        obligor.price(labelled, loans(["a"], 20.0, 0.01), limits=limits).deals["breaks"][0]
        == "exposure of group G"
    )
    with pytest.raises(obligor.InputError, match="in that group"):
        obligor.price(labelled, loans(["c"], 20.0, 0.01, group="G"))


def test_what_a_price_leaves_out_is_said(labelled):
    deals = loans(
        list("xyz"), 20.0, 0.01, guarantor=["a", "a", None], guaranteed=[5.0, None, None], currency="JPY"
    )
    priced = obligor.price(labelled, deals)
    assert {note.code for note in priced.warnings} >= {"guarantees-ignored", "currency-assumed"}
    for table in section(priced).blocks:
        assert [row[0] for row in table.rows] == ["x (guarantee not priced)", "y (guarantee not priced)", "z"]


@pytest.mark.slow
def test_a_stored_run_prices_without_its_files_and_without_simulating(tmp_path, monkeypatch, capsys):
    def command(*words):
        with pytest.raises(SystemExit) as stop:
            main([*words, "--json"])
        captured = capsys.readouterr()
        return json.loads(captured.out) if not stop.value.code else captured.err

    monkeypatch.chdir(tmp_path)
    lumpy_book().write_csv("book.csv")
    DEALS.write_csv("deals.csv")
    direct = command("price", "book.csv", "deals.csv", "--scenarios", "20000")
    command("capital", "book.csv", "--scenarios", "20000", "--out", "run")
    (tmp_path / "book.csv").unlink()
    monkeypatch.setattr("obligor.lib.portfolio.engine.outcomes", None)
    assert command("price", "run", "deals.csv", "--out", "priced")["deals"] == direct["deals"]
    assert "Leave out --model" in command("price", "run", "deals.csv", "--model", "t")
