"""The `[capital]` analysis and its command."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import ndtr, ndtri

from obligor.lib.analysis import Context
from obligor.lib.credit.curves import horizon_values, read_curves
from obligor.lib.errors import InputError
from obligor.lib.formats import amount
from obligor.lib.portfolio.analysis import analyse
from obligor.lib.report.blocks import Chart, Table
from obligor.lib.report.sections import section_of
from obligor.lib.report.sections.capital import with_error
from obligor.schemas.settings.capital import CapitalSettings
from obligor.schemas.settings.inputs import Inputs

CORRELATION = "sector,energy,retail,steel\nenergy,1,0.5,0.3\nretail,0.5,1,0.4\nsteel,0.3,0.4,1\n"
# J.P. Morgan, CreditMetrics Technical Document, 1997: the BBB row, and forward zero rates in percent.
GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]
BBB_ROW = [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]
CURVES = """rating,1,2,3,4
AAA,3.60,4.17,4.73,5.12
AA,3.65,4.22,4.78,5.17
A,3.72,4.32,4.93,5.32
BBB,4.10,4.67,5.25,5.63
BB,5.55,6.02,6.78,7.27
B,6.05,7.02,8.03,8.52
CCC,15.05,15.02,14.03,13.52
"""


@pytest.fixture
def capital(saved):
    def run(book, results=None, files=None, **settings):
        paths = {name: saved(f"{name}.csv", text) for name, text in (files or {}).items()}
        inputs = Inputs(portfolio=book and saved("book.csv", book), **paths)
        fitted = {name: SimpleNamespace(**parts) for name, parts in (results or {}).items()}
        return analyse(CapitalSettings(**{"scenarios": 20_000} | settings), Context(inputs, results=fitted))

    return run


@pytest.mark.slow
def test_the_command_allocates_and_exports(cli, saved, mixed_book, tmp_path):
    frame = mixed_book.frame.with_columns(Desk=pl.Series(np.resize(["=north", None, "south"], 300).tolist()))
    book = saved("book.csv", pl.concat([frame, frame.head(40).with_columns(Desk=pl.lit("west"))]))
    flags = ["--correlation", saved("c.csv", CORRELATION), "--scenarios", 5000, "--by", "desk,sector"]
    answer = cli("capital", book, *flags, "--pd-scale", 2, "--json", "--out", "out")
    summary = answer.json
    assert summary["obligors"] == 300
    assert summary["var"]["0.99"] < summary["var"]["0.999"] < summary["es"]["0.999"]
    assert abs(summary["el"] - summary["el_exact"]) < 4 * summary["el_se"]
    assert summary["stress"]["stress"]["el"] == pytest.approx(2 * summary["el_exact"], rel=0.05)
    assert "Largest names" in answer.err
    for name, rows in (("obligor", 300), ("desk", 4), ("sector", 3)):
        (path,) = (tmp_path / "out").rglob(f"*contributions_by_{name}.csv")
        table = pl.read_csv(path)
        assert path.with_suffix(".xlsx").exists() and table.height == rows
        totals = [
            summary["var"]["0.999"],
            summary["es"]["0.999"],
            summary["el_exact"],
            summary["irb_capital"],
        ]
        assert table.select("var", "es", "el", "irb").sum().row(0) == pytest.approx(totals, rel=1e-9)


def test_the_creditmetrics_bond(cli, saved):
    rows = [BBB_ROW if grade == "BBB" else 100 * np.eye(8)[i] for i, grade in enumerate(GRADES)]
    matrix = pl.DataFrame(np.array(rows), schema=[*GRADES, "D"]).insert_column(0, pl.Series("from", GRADES))
    book = saved("bond.csv", "obligor,ead,lgd,rating,coupon,maturity\nbond,100,0.4887,BBB,6%,5\n")
    curves = saved("curves.csv", CURVES)
    values = 100 * horizon_values(np.array([0.06]), np.array([5.0]), read_curves(curves).discount)[0]
    # The document's own values come from unrounded rates.
    assert values == pytest.approx([109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64], abs=0.025)
    summary = cli("capital", book, "--matrix", saved("m.csv", matrix), "--curves", curves, "--json").json
    assert summary["mean_value"] == pytest.approx(107.09, abs=0.025)
    assert np.sqrt(np.cov([*values, 51.13], aweights=BBB_ROW, ddof=0)) == pytest.approx(2.99, abs=0.005)
    assert summary["sd"] == pytest.approx(2.99, rel=0.015)
    assert summary["var"] == pytest.approx({"0.99": values[3] - values[5], "0.999": values[3] - 51.13})


def test_ratings_take_their_pds_from_a_matrix(cli, saved):
    book = saved("book.csv", "obligor,ead,lgd,rating\na,100,0.5,Baa2\nb,10,0.5,D\n")
    assert "--matrix" in cli("capital", book, expect=2).err
    matrix = saved("m.csv", "from,A,BBB,D\nA,0.9,0.09,0.01\nBBB,0.06,0.9,0.04\n")
    summary = cli("capital", book, "--matrix", matrix, "--scenarios", 1000, "--json").json
    assert summary["el_exact"] == pytest.approx(7)
    assert "Basel corporate correlation" in " ".join(summary["assumptions"])
    assert summary["book"]["loans_in_default"] == 1


def test_capital_and_concentration_take_the_same_book_and_lgd_flags(cli, saved):
    book = saved("book.csv", "borrower,exposure,rating,pd\nAvalon,100,B,0.02\n")
    assert "--lgd 0.45" in cli("capital", book, expect=2).err
    flags = ["--lgd", 0.45, "--lgd-dispersion", 0.25, "--json"]
    var = 100 * stats.beta.isf(0.001 / 0.02, 1.35, 1.65)
    capital = cli("capital", book, *flags, "--scenarios", 50_000).json
    assert capital["el_exact"] == pytest.approx(0.9)
    assert abs(capital["var"]["0.999"] - var) < 4 * capital["var_se"]["0.999"] < 8
    assert 100 * cli("concentration", book, *flags).json["loss"]["var"] == pytest.approx(var, abs=0.01)


def test_a_sector_called_d_is_not_in_default(capital, make_book, count_model):
    results = {"defaults": {"model": count_model(has_cohorts=True)}}
    with pytest.raises(InputError, match="value 'D': the default model has no such sector"):
        capital(make_book(3, sector=["energy", "retail", "D"]), results)


def test_charts_of_degenerate_results_can_be_drawn(capital, make_book, count_model):
    results = [
        capital(make_book(1, pd=pd, ead=ead), scenarios=1000) for pd, ead in ((0.0, 1), (1.0, 1), (0.1, 0))
    ]
    results.append(capital(None, {"defaults": {"model": count_model()}}))
    for result in results:
        for chart in (block for block in section_of(result).blocks if isinstance(block, Chart)):
            chart.draw(figure := Figure(layout="constrained"))
            assert np.isfinite(figure.axes[0].get_xlim()).all()


def test_creditrisk_plus_is_exact_unless_told_otherwise(cli, saved, mixed_book):
    command = ["capital", saved("book.csv", mixed_book), "--model", "creditrisk-plus", "--scenarios", 20_000]
    exact, drawn = (cli(*command, *flags, "--json").json for flags in ([], ["--no-exact"]))
    assert (exact["method"], drawn["method"]) == ("exact", "importance sampling")
    assert abs(drawn["es"]["0.999"] - exact["es"]["0.999"]) < 4 * drawn["es_se"]["0.999"]


def test_short_and_broken_maturities_are_valued():
    values = horizon_values(np.full(2, 0.1), np.array([0.5, 2.5]), lambda times: 1.05 ** -times[None, :])
    assert values[:, 0] == pytest.approx([1.1, 0.1 + 0.1 * 1.05**-0.5 + 1.1 * 1.05**-1.5])


def test_stressed_factors_pull_their_neighbours(capital, make_book):
    stresses = [
        {"name": "fixed", "fix": {"Energy": -3}},
        {"name": "moved", "shift": {"energy": -2}},
        {"name": "both", "fix": {"energy": -3}, "shift": {"retail": -1}, "lgd_scale": 3},
    ]
    book = make_book(200, pd=0.02, loading=0.5, sector="retail", lgd=0.5)
    result = capital(book, files={"correlation": CORRELATION}, stress=stresses)

    def defaults(mean, variance):
        return 200 * ndtr((ndtri(0.02) - 0.5 * mean) / np.sqrt(0.75 + 0.25 * variance))

    stress = result.summary()["stress"]
    assert stress["fixed"]["el"] == pytest.approx(0.5 * defaults(-1.5, 0.75), rel=0.015)
    assert stress["moved"]["el"] == pytest.approx(0.5 * defaults(-1, 1), rel=0.015)
    assert stress["both"]["el"] == pytest.approx(defaults(-2.5, 0.75), rel=0.015)
    assert stress["fixed"]["es_change"]["0.999"] > 10 * stress["fixed"]["es_change_se"]["0.999"] > 0
    with pytest.raises(InputError, match="factor 'oil', but the model's are 'economy'"):
        capital(book, stress=[{"fix": {"oil": -3}}])


def test_a_pd_stress_scales_a_fitted_models_default_rate(capital, make_book, rating_model):
    book, results = (
        make_book(90, rating=["A+", "Ba2", "B"], maturity=1.0, coupon=0.0),
        {"calibrate": {"model": rating_model()}},
    )
    for files in (None, {"curves": CURVES}):  # a loan that ends at the horizon feels no migration
        summary = capital(book, results, files, stress=[{"pd_scale": 3}]).summary()
        assert summary["el_exact"] == pytest.approx(30 * 0.105)
        assert summary["stress"]["stress"]["el"] == pytest.approx(90 * 0.105, rel=0.015)


def test_it_runs_until_the_error_is_met(capital, mixed_book):
    result = capital(mixed_book, scenarios=2000, relative_error=0.004, contributions=False)
    law = result.distribution
    assert len(law) > 16_384 and not result.warnings
    assert max(law.var_se(0.99) / law.var(0.99), law.var_se(0.999) / law.var(0.999)) <= 0.004
    capped = capital(mixed_book, scenarios=2000, relative_error=1e-5, max_scenarios=40_000)
    assert "above the 0.001% asked for" in capped.warnings[0]
    assert capped.contributions["obligor"]["es"].sum() == pytest.approx(capped.distribution.es(0.999))


def test_too_few_scenarios_are_flagged(capital, mixed_book):
    assert "too few to trust" in capital(mixed_book, scenarios=1000, plain=True).warnings[0]


def test_a_study_takes_the_fitted_model_that_fits_the_book(capital, make_book, rating_model, count_model):
    results = {"calibrate": {"model": rating_model()}, "defaults": {"model": count_model(has_cohorts=True)}}
    both = make_book(30, rating="BB", sector="energy", pd=0.1)
    assert capital(both, results).model == "calibrate"
    assert capital(both, results, book_pds=True).expected_loss == pytest.approx(3)
    assert capital(both, results, model="gaussian").expected_loss == pytest.approx(3)
    by_sector = capital(make_book(30, sector="energy"), results).summary()
    assert (by_sector["model"], by_sector["period"]) == ("defaults", "quarter")
    counts = capital(None, results).summary()
    assert (counts["unit"], counts["el_exact"]) == ("defaults", pytest.approx(10))
    assert capital(None, results | {"loans": {"portfolio": both}}).summary()["exposure"] == 30
    with pytest.raises(InputError, match=r"row 3, column 'rating', value 'AAA'.*Use one of 'A', 'BB', 'B'"):
        capital(make_book(2, rating=["A", "AAA"]), results)


@pytest.mark.parametrize(("unit", "periods"), [("index", 1), ("quarter", 4), ("month", 12)])
def test_a_books_yearly_pds_are_converted_to_the_horizon(capital, make_book, count_model, unit, periods):
    book = make_book(100, sector="energy", pd=[0.0, 0.2, 0.2, 1.0])
    result = capital(book, {"defaults": {"model": count_model(unit=unit)}}, contributions=False)
    assert result.expected_loss == pytest.approx(25 + 50 * (1 - 0.8 ** (1 / periods)))
    assert abs(result.distribution.mean - result.expected_loss) < 4 * result.distribution.mean_se


def test_inputs_without_effect_are_named(capital, make_book):
    book = make_book(4, pd=0.1, rating="A", sector=["energy", "steel"])
    for model in ("gaussian", "creditrisk-plus"):
        for files, said in ((None, True), ({"correlation": CORRELATION}, False)):
            result = capital(book, files=files, model=model, contributions=False)
            assert ("sectors move as one" in " ".join(result.assumptions)) == said
    assert "matrix is not used" in capital(book, files={"matrix": "from,A,D\nA,0.9,0.1\n"}).warnings[0]
    for key in ("degrees_of_freedom", "factor_variance"):
        with pytest.raises(ValueError, match=f"{key} has no effect without"):
            CapitalSettings(**{key: 4})
    with pytest.raises(ValueError, match="each give LGD a law"):
        CapitalSettings(lgd_law="recovery", lgd_dispersion=0.1)


def test_creditrisk_plus_stresses_net_exposures_and_warns_of_high_pds(capital, make_book):
    settings = {"model": "creditrisk-plus", "stress": [{"lgd_scale": 1.5}]}
    net, gross = (capital(make_book(10, pd=0.1, lgd=lgd), **settings) for lgd in (None, 0.8))
    assert [case.stresses["stress"].figures["el"] for case in (net, gross)] == pytest.approx([1.5, 1])
    assert not net.warnings
    assert "default many times" in capital(make_book(2, pd=[0.01, 0.9]), **settings).warnings[0]
    files = {"matrix": "from,C,D\nC,0.3,0.7\n"}
    assert "default many times" in capital(make_book(2, rating="C"), None, files, **settings).warnings[-1]


def test_wrong_way_risk_is_measured_against_independence(capital, mixed_book, linked_law):
    results = {"dependence": {"lgd_law": linked_law}, "recovery": {"lgd_law": linked_law.independent()}}
    linked, independent = (capital(mixed_book, results, lgd_law=law).summary() for law in (None, "recovery"))
    extra = linked["wrong_way"]["es"]["0.999"]
    assert extra == pytest.approx(linked["es"]["0.999"] - independent["es"]["0.999"], rel=0.05)
    assert extra > 20 * linked["wrong_way"]["es_se"]["0.999"] > 0
    assert linked["el_exact"] > independent["el_exact"] and "wrong_way" not in independent


def test_the_recovery_law_sets_the_mean_lgd_of_the_loan_files_book_only(capital, make_book, linked_law):
    book, recovery = make_book(10, pd=0.1, lgd=0.9), {"recovery": {"lgd_law": linked_law.independent()}}
    assert capital(None, recovery | {"loans": {"portfolio": book}}).expected_loss == pytest.approx(0.428)
    assert capital(book, recovery).expected_loss == pytest.approx(0.9)
    assert capital(book, recovery, lgd=0.3).expected_loss == pytest.approx(0.3)


def test_the_result_survives_the_cache(capital, mixed_book, tmp_path):
    from obligor.lib.io import codec

    result = capital(mixed_book, scenarios=2000, stress=[{"lgd_scale": 1.2}])
    (tmp_path / "cache").mkdir()
    codec.save(result, tmp_path / "cache")
    loaded = codec.load(tmp_path / "cache")
    assert loaded.summary() == result.summary()
    assert loaded.to_dataset().identical(result.to_dataset())


@pytest.mark.parametrize(
    ("row", "correlation", "message"),
    [
        ("b,1,0.5,1.2,steel", CORRELATION, "row 3, column 'pd', value '1.2'"),
        ("b,1,0.5,0.1,mining", CORRELATION, "value 'mining'"),
        ("", "s,energy,b,c\nenergy,1,0.9,0.9\nb,0.9,1,-0.9\nc,0.9,-0.9,1\n", "not positive semi-definite"),
        ("", "s,energy,b\nenergy,1,0.5\nb,0.4,1\n", "'energy' with 'b' is 0.5, unlike its mirror image"),
        ("", "s,energy,b\nenergy,1,1.5\nb,1.5,1\n", "between -1 and 1"),
        ("", "s,energy,b\nenergy,0.9,0\nb,0,1\n", "must be 1"),
        ("", "s,energy,b\nenergy,1,\nb,,1\n", "is missing"),
        ("", "s,energy,b\nenergy,1,0\nc,0,1\n", "must name the same sectors"),
    ],
)
def test_bad_input_is_named(cli, saved, row, correlation, message):
    book = saved("book.csv", f"obligor,ead,lgd,pd,sector\na,1,0.5,0.1,energy\n{row}\n")
    assert message in cli("capital", book, "--correlation", saved("c.csv", correlation), expect=2).err


def test_loans_that_gain_by_default_are_named(capital, make_book):
    files = {"matrix": "from,B,CCC,D\nB,0.9,0.07,0.03\nCCC,0,0.7,0.3\n", "curves": "rating,1\nB,7\nCCC,15\n"}
    alive = 0.03 + 0.03 * (1 - 1.15**-7) / 0.15 + 1.15**-7

    def warnings(lgd, **settings):
        book = make_book(2, rating=["B", "CCC"], lgd=lgd, maturity=8.0, coupon=0.03)
        return " ".join(capital(book, files=files, contributions=False, **settings).warnings)

    assert "Default is a gain for 1 loan(s): 'o1'." in warnings(1 - alive - 0.001)
    assert not warnings(1 - alive + 0.001)
    assert warnings(0.6, stress=[{"lgd_scale": 0.5}]).startswith(
        "Under the stress 'stress': Default is a gain"
    )


def test_mortgages_have_their_own_irb_formula(capital, cli, saved, make_book):
    # Basel II, Annex 5: risk weights at a PD of 1%, an LGD of 45% and a maturity of 2.5 years.
    weights = {"mortgage": 56.40, "corporate": 92.32}
    book = make_book(1, pd=0.01, lgd=0.45, ead=1250.0)
    loans, flags = {"loans": {"portfolio": book}}, ["--irb", "mortgage", "--scenarios", 1000, "--json"]
    for summary, formula in (
        (capital(None, loans).summary(), "mortgage"),
        (capital(None, loans, irb="corporate").summary(), "corporate"),
        (capital(book, loans).summary(), "corporate"),
        (cli("capital", saved("b.csv", book), *flags).json, "mortgage"),
    ):
        assert summary["irb_formula"] == formula
        assert summary["irb_capital"] == pytest.approx(weights[formula], abs=0.005)


def test_a_loan_in_default_has_no_irb_capital(capital, make_book, rating_model):
    result = capital(make_book(2, rating=["B", "D"], pd=0.5), {"calibrate": {"model": rating_model()}})
    table = result.contributions["obligor"].sort("obligor")
    assert table.select("pd", "irb").row(1) == (1, 0) and table["irb"][0] > 0


def test_headlines_say_what_they_rest_on(capital, mixed_book, rating_model):
    result = capital(mixed_book, {"calibrate": {"model": rating_model(unit="quarter")}}, contributions=False)
    economic, var, _, el, irb = section_of(result).headlines[:5]
    assert var.label == "VaR 99.9%, one quarter" and var.note.endswith("migration model on fitted PDs")
    law = result.distribution
    assert el.value == amount(result.expected_loss)
    assert economic.label.endswith("one quarter")
    assert economic.value == amount(law.var(0.999) - result.expected_loss)
    assert irb.note == (
        f"corporate formula on the book's PDs; RWA {amount(12.5 * result.book.irb_capital)}; "
        f"economic capital at 99.9% is {economic.value} on fitted PDs over one quarter"
    )


def test_digits_that_mean_nothing_are_not_shown(capital, make_book):
    blocks = section_of(capital(make_book(2, pd=[0.1, 1e-90]))).blocks
    names = next(block for block in blocks if isinstance(block, Table) and "Largest" in block.title)
    assert [row[2] for row in names.rows] == ["0.1000", "0", "0.1000"]
    assert with_error(-0.002807, 4.5, signed=True) == "0 ± 4.5"
