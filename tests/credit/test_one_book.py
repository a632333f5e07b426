"""Capital, concentration and valuation mean the same book."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import obligor
from obligor.lib.credit.book import Book
from obligor.lib.credit.resolution import Policy, resolve
from obligor.lib.io.settings import validated
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.study import Study

EAD = np.array([100.0, 200.0, 300.0, 400.0])
USUAL = {"obligor": list("abcd"), "ead": EAD, "lgd": 0.4, "rating": ["BB", "B", "BB", "B"], "maturity": 2.0}
# The columns that differ, each loan's grade or D, and the policies by which the analyses may differ.
AWKWARD = {
    "plain": ({}, "BB B BB B", set()),
    "stage 3": ({"stage": [1, 2, 3, 1]}, "BB B D B", set()),
    "arrears beside a stale stage": ({"stage": 1, "days_past_due": [0, 90, 91, 0]}, "BB B D B", set()),
    "rated D": ({"rating": ["BB", "B", "SD", "B"]}, "BB B D B", {"rated_default_performs"}),
    "rated D in stage 3": ({"rating": ["BB", "B", "D", "B"], "stage": [1, 1, 3, 1]}, "BB B D B", set()),
    "one loan of two in default": ({"obligor": list("abad"), "stage": [1, 1, 3, 1]}, "BB B D B", set()),
    "unrated": ({"obligor": list("abab"), "rating": ["BB", "B", None, "NR"]}, "BB B BB B", set()),
    "unrated in default": ({"rating": ["BB", "B", None, "B"], "stage": [1, 1, 3, 1]}, "BB B D B", set()),
    "two ratings": ({"obligor": list("aacd")}, "BB B BB B", {"mixed_ratings"}),
    "no coupon": ({"coupon": None}, "BB B BB B", set()),
}


def book_with(**columns):
    return pl.DataFrame({k: v for k, v in (USUAL | {"coupon": 0.05} | columns).items() if v is not None})


def matrix_of(calibration):
    return calibration.tables["point_in_time_matrix"]


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_awkward_books_agree_or_name_their_policy(case, calibration, value):
    columns, grades, policies = AWKWARD[case]
    book, matrix = book_with(**columns), matrix_of(calibration)
    pd = np.array([(dict(matrix.select("from", "default").rows()) | {"D": 1.0})[g] for g in grades.split()])
    fitted = obligor.capital(book, calibration, scenarios=1000)
    copula = obligor.capital(book, matrix=matrix, scenarios=1000)
    concentration, valued = obligor.measure_concentration(book, matrix, what_if=0), value(book, calibration)
    names, loans = concentration.borrowers, valued.tables["ecl"]
    exposed = {
        "fitted": fitted.expected_loss / 0.4,
        "copula": copula.expected_loss / 0.4,
        "concentration": names["exposure"].to_numpy() @ names["pd"].to_numpy(),
        "valuation": loans["ead"].to_numpy() @ loans["pd_12m"].to_numpy(),
    }
    for name, result in zip(exposed, (fitted, copula, concentration, valued), strict=True):
        facts, codes = result.summary()["book"], {note.code for note in result.warnings}
        assert facts["exposure"] == EAD.sum()
        assert set(facts["policies"]) <= policies, name
        if "rated_default_performs" in facts["policies"]:
            assert (name, facts["loans_in_default"]) == ("concentration", 0)
            continue
        assert facts["exposure_in_default"] == EAD @ (pd == 1), name
        assert ("in-default" in codes) == (pd == 1).any(), name
        assert ("mixed_ratings" in facts["policies"]) == (case == "two ratings"), name
        assert exposed[name] - EAD @ (pd == 1) == pytest.approx(EAD @ (pd * (pd < 1)), rel=0.01), name
    assert loans["stage"].to_numpy()[pd == 1].tolist() == [3] * (pd == 1).sum()


def test_what_only_one_analysis_fills_in_is_stated_and_the_others_refuse(calibration, value):
    unrated, undated = book_with(rating=["BB", "B", None, "B"]), book_with(maturity=None)
    found = obligor.measure_concentration(unrated, matrix_of(calibration), what_if=0)
    assert "taken as B" in found.summary()["book"]["policies"]["unrated"]
    for refusing in (obligor.capital, value):
        with pytest.raises(obligor.InputError, match=r"row 3.*needs every loan's rating"):
            refusing(unrated, calibration)
    assert (
        "2.5 year"
        in obligor.capital(undated, calibration, scenarios=100).summary()["book"]["policies"]["maturity"]
    )
    with pytest.raises(obligor.InputError, match="no maturity column"):
        value(undated, calibration)


@pytest.mark.slow
def test_a_pd_of_one_is_default_in_every_analysis(calibration, value):
    book = book_with(pd=[0.01, 0.05, 1.0, 0.05], stage=1)
    market = obligor.measure_concentration(book, model="mtm", what_if=2, lgd_dispersion=0)
    for result in (obligor.capital(book, calibration, scenarios=100), value(book, calibration), market):
        assert result.summary()["book"]["exposure_in_default"] == 300
        assert "own_pds" in result.summary()["book"]["policies"]
    # Its value is known, so it adds nothing to the shortfall from the expected value.
    rest = obligor.measure_concentration(
        book.filter(pl.col("pd") < 1), model="mtm", what_if=0, lgd_dispersion=0
    )
    assert market.var * market.exposure == pytest.approx(rest.var * rest.exposure, rel=1e-3)


@pytest.mark.parametrize(
    "flags", ["", "--model t", "--model creditrisk-plus", "--model creditrisk-plus --no-exact"]
)
def test_a_stale_pd_does_not_hide_stage_3(cli, tmp_path, flags):
    rows = [
        "obligor,ead,lgd,pd,stage",
        "Alder,1000,0.4,0.01,1",
        "Birch,1000,0.4,0.02,2",
        "Cedar,1000,0.4,0.01,3",
    ]
    found = []
    for kept in (rows, rows[:-1]):
        (tmp_path / "book.csv").write_text("\n".join(kept))
        found.append(
            cli("capital", "book.csv", *flags.split(), "--scenarios", 50_000, "--pd-scale", 0, "--json").json
        )
    whole, performing = found
    assert whole["el_exact"] == pytest.approx(412) and whole["el"] == pytest.approx(412, rel=0.01)
    assert whole["var"]["0.99"] == pytest.approx(performing["var"]["0.99"] + 400)
    assert whole["stress"]["stress"]["el"] == pytest.approx(400)
    cedar = next(row for row in whole["contributions"]["in_default"] if row["obligor"] == "Cedar")
    assert (cedar["es"], cedar["irb"]) == (pytest.approx(400), 0)
    assert "Cedar" in whole["warnings"][0] and not performing["warnings"]


@pytest.mark.parametrize("fitted", [False, True])
def test_in_migration_mode_a_loan_in_default_loses_its_lgd_and_no_more(calibration, fitted):
    curves = pl.DataFrame(
        {"rating": calibration.grades, "1": np.linspace(0.03, 0.1, len(calibration.grades))}
    )
    model = {"model": calibration} if fitted else {"matrix": matrix_of(calibration)}
    book = book_with(stage=[1, 1, 3, 1])
    whole, rest = (
        obligor.capital(b, curves=curves, scenarios=50_000, **model) for b in (book, book.filter(stage=1))
    )
    assert whole.expected_loss == pytest.approx(rest.expected_loss + 120)
    assert whole.distribution.mean == pytest.approx(whole.expected_loss, abs=4 * whole.distribution.mean_se)


@pytest.mark.slow
def test_the_remedies_of_the_default_rule_work(cli, tmp_path):
    book_with(pd=0.01, rating=["A", "B", "C", "D"], days_past_due=[0, 120, 0, 0]).write_csv(
        tmp_path / "b.csv"
    )
    strict = cli("capital", "b.csv", "--scenarios", 100, "--json").json
    assert strict["book"]["exposure_in_default"] == 600 and "--performing-ratings D" in strict["warnings"][0]
    for command in ("capital", "concentration"):
        found = cli(command, "b.csv", "--performing-ratings", "D", "--past-due-limit", 180, "--json").json
        assert found["book"]["exposure_in_default"] == 0
    assert (
        obligor.capital(book_with(pd=0.01, rating=list("BCDE")), scenarios=100).book.facts["loans_in_default"]
        == 0
    )


def test_a_study_has_one_limit_on_arrears():
    study = {"name": "a", "valuation": {"staging": {"impaired_past_due": 180}}}
    assert validated(Study, study).book.past_due_limit == 180
    with pytest.raises(obligor.InputError, match="one limit"):
        validated(Study, study | {"book": {"past_due_limit": 60}})


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["A", "B", "SD"]),
            st.sampled_from([0.01, 1.0]),
            st.integers(1, 3),
            st.integers(0, 120),
        ),
        min_size=1,
    )
)
def test_any_one_sign_is_default(rows):
    frame = pl.DataFrame(rows, ["rating", "pd", "stage", "days_past_due"], orient="row")
    book = resolve(Book(frame.with_columns(obligor=pl.lit("a"), ead=1.0)), BookSettings(), Policy())
    expected = [rating == "SD" or pd == 1 or stage == 3 or late > 90 for rating, pd, stage, late in rows]
    assert book.in_default.tolist() == expected == (book.pd == 1).tolist()


@pytest.mark.parametrize("with_sectors", [False, True])
@pytest.mark.slow
def test_valuation_and_capital_give_one_default_loss(calibration, value, with_sectors):
    """One-year loans without interest lose ead * lgd in both."""
    rng, sectors = np.random.default_rng(1), ["energy", "retail", "steel"]
    columns = {"rating": rng.choice(["BB", "B", "CCC"], 600), "sector": rng.choice(sectors, 600)}
    book = book_with(obligor=np.arange(600), ead=rng.uniform(1, 2, 600), maturity=1.0, coupon=0.0, **columns)
    correlation = pl.DataFrame(0.2 + 0.8 * np.eye(3), sectors).insert_column(0, pl.Series("sector", sectors))
    model = {"correlation": correlation if with_sectors else None, "scenarios": 40_000}
    capital = obligor.capital(book, calibration, contributions=False, **model).distribution
    valued = value(book, calibration, discount_rate=0.0, **model).book.losses.default
    assert valued.mean == pytest.approx(capital.mean, abs=4 * np.hypot(valued.mean_se, capital.mean_se))
    for level in (0.99, 0.999):
        error = np.hypot(valued.es_se(level), capital.es_se(level))
        assert valued.es(level) == pytest.approx(
            capital.es(level), abs=4 * error
        ) and error < 0.01 * valued.es(level)
    if with_sectors:
        one_cycle = value(book, calibration, discount_rate=0.0, sectors=False, **model).book.losses.default
        assert one_cycle.es(0.999) > 1.15 * valued.es(0.999)
        assert "correlation-unused" in [
            n.code for n in value(book.drop("sector"), calibration, **model | {"scenarios": 1000}).warnings
        ]
