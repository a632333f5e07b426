from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from obligor import measure_concentration
from obligor.lib.analysis import Context
from obligor.lib.concentration.analysis import analyse
from obligor.lib.concentration.transitions import fitted_matrix
from obligor.lib.errors import InputError
from obligor.lib.io.results import open_result
from obligor.schemas.settings.concentration import ConcentrationSettings
from obligor.schemas.settings.inputs import Inputs

MODELS = pytest.mark.parametrize("model", ["actuarial", "mtm"])


@MODELS
def test_the_command_gives_every_method(cli, book_file, model):
    flags = ("--model", model, "--lgd", 0.45, "--methods", "all", "--scenarios", 20_000)
    run = cli("concentration", book_file, *flags, "--json")
    answer, ga = run.json, run.json["ga"]
    assert abs(ga["importance_sampling"] - ga["exact"]) < 3 * answer["ga_error"]["importance_sampling"]
    assert ga["neural"] == pytest.approx(ga["exact"], rel=0.1)
    assert ga["first_order"] > ga["exact"] > 0
    assert answer["loss"]["var"] == pytest.approx(answer["fine_grained"]["var"] + ga["exact"])
    assert answer["herfindahl"] == pytest.approx(269_400 / 1060**2)
    assert len(answer["what_if"]) == 6
    assert "Brigadoon" in run.err


def test_results_are_stored_and_survive_the_cache(cli, book_file, tmp_path):
    from obligor.lib.io import codec

    (tmp_path / "new.csv").write_text("obligor,ead,rating\nUtopia,100,B\nAvalon,50,BB\n")
    answer = cli("concentration", book_file, "--new-loans", "new.csv", "--out", "out", "--json").json
    stored = open_result(tmp_path / "out")["concentration"]
    assert float(stored["ga"].sel(estimator="exact")) == answer["ga"]["exact"]
    assert stored["new_loan_ga"].values.tolist() == [row["ga"] for row in answer["new_loans"]]
    assert "Cockaigne" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    result = analyse(ConcentrationSettings(new_loans="new.csv"), Context(Inputs(portfolio=book_file)))
    codec.save(result, tmp_path)
    assert codec.load(tmp_path).summary() == result.summary()


@MODELS
def test_several_loans_to_one_obligor_are_one_name(book, model):
    options = {"model": model, "maturity": 5, "what_if": 0}
    whole = book([6, 3, 1], rating=["BB", "B", "B-"], lgd=[0.4, 0.45, 0.45])
    parts = book(
        [2, 3, 1, 4], obligor=list("abca"), rating=["BB", "B", "B-", "BB"], lgd=[0.4, 0.45, 0.45, 0.4]
    )
    one, other = (measure_concentration(loans, **options) for loans in (whole, parts))
    assert (other.exact.var, other.herfindahl) == pytest.approx((one.exact.var, 0.46))


def test_loans_that_disagree_keep_their_expected_loss_and_say_so(book):
    loans = book([1, 3, 4], obligor=list("aab"), pd=[0.01, 0.05, 0.02], lgd=[0.2, 0.6, 0.4])
    result = measure_concentration(loans, what_if=0)
    table = result.borrowers
    assert (table["exposure"] * table["pd"] * table["lgd"]).sum() == pytest.approx(0.002 + 0.09 + 0.032)
    assert result.warnings[0].code == "mixed-ratings" and "'a'" in result.warnings[0]


def test_what_is_filled_in_or_left_out_is_reported(book):
    loans = book([5, 4, 3, 2, 0], rating=["Baa2", "NR", None, "SD", "B"], maturity=[0.3, 2, 2, 2, 2])
    result = measure_concentration(loans, model="mtm", what_if=0)
    assert result.borrowers["grade"].to_list() == ["BBB", "B-", "B-", "Cs"]
    for text in ("2 loan(s) with no rating", "default rating", "no exposure", "No lgd", "within the year"):
        assert text in " ".join(result.warnings)


@MODELS
def test_a_loan_without_a_rating_has_its_borrowers(book, tmp_path, model):
    def run(rating):
        (tmp_path / "new.csv").write_text(f"obligor,ead,rating\nb,2,{rating and 'BB'}\nc,1,B\n")
        loans = book([10, 1, 5], obligor=list("aab"), rating=["BBB", rating or "NR", "BB"])
        return measure_concentration(loans, model=model, what_if=0, new_loans=tmp_path / "new.csv")

    blank, filled = run(""), run("BBB")
    assert blank.figures() == filled.figures()
    assert sum("given their borrower's" in text for text in blank.warnings) == 2


@pytest.mark.parametrize(
    ("columns", "settings", "warning"),
    [
        ({"pd": [0.004]}, {}, None),
        ({"rating": ["BB"]}, {}, "sovereign"),
        ({"pd": [0.004]}, {"model": "mtm", "rate": 0.02, "maturity": 3}, "sovereign"),
        ({"pd": [0.004]}, {"maturity": 5}, "`maturity` has no effect"),
        ({"pd": [0.004]}, {"scenarios": 5000}, "`scenarios` has no effect"),
    ],
)
def test_the_built_in_matrix_and_idle_settings_are_pointed_out(book, columns, settings, warning):
    found = measure_concentration(book([1], **columns), lgd=0.4, what_if=0, **settings).warnings
    assert [str(warning) in text for text in found] == [True] * bool(warning)


def test_what_marking_to_market_overrides_is_pointed_out(book):
    loans = book([1000, 1], pd=[0.004, 1.0], maturity=[2.0, 2.0])
    found = " ".join(measure_concentration(loans, model="mtm", maturity=5, what_if=0).warnings)
    assert "1 with a PD of 1" in found
    assert "`maturity` has no effect, since the book has that column" in found


def test_sampling_that_misses_a_rare_default_says_so(book):
    settings = {"model": "mtm", "methods": "importance_sampling", "scenarios": 1000, "what_if": 0}
    result = measure_concentration(book([1], rating=["A"], loading=[0.0]), lgd=0.5, **settings)
    assert result.es == pytest.approx(0.5 * 0.0001 / 0.001, rel=0.01)
    assert result.sampled.var == pytest.approx(result.exact.var, abs=5e-5)
    assert "four standard errors" in result.warnings[-1]


def test_given_parameters_replace_the_irb_ones(book):
    loans = book([2, 1], pd=[0.3, 0.01], omega=[0.1, 0.2], loading=[0.5, 0.6])
    assert measure_concentration(loans, what_if=0).borrowers["omega"].to_list() == pytest.approx([0.1, 0.2])
    market = measure_concentration(loans, model="mtm", what_if=0)
    assert market.borrowers["correlation"].to_list() == pytest.approx([0.25, 0.36])
    assert "takes those of the transition matrix" in " ".join(market.warnings)


def test_a_matrix_file_gives_the_pds(cli, tmp_path):
    (tmp_path / "matrix.csv").write_text("from,good,poor,D\ngood,90,9,1\npoor,10,82,8\n")
    (tmp_path / "rated.csv").write_text("obligor,ead,rating\na,3,good\nb,2,poor\nc,1,poor\n")
    (tmp_path / "priced.csv").write_text("obligor,ead,pd\na,3,0.01\nb,2,0.08\nc,1,0.08\n")
    rated = cli("concentration", "rated.csv", "--matrix", "matrix.csv", "--json").json
    assert rated["ga"] == pytest.approx(cli("concentration", "priced.csv", "--json").json["ga"])


@dataclass
class ProbitMoves:
    unit: str
    segments = ("A", "B")
    factor_names = ("cycle",)

    def conditional_pd(self, normals):
        return stats.norm.cdf(np.array([-3.0, -2.0]) + 0.75 * normals)

    def conditional_matrix(self, normals):
        pd = self.conditional_pd(normals)[:, :, None]
        return np.concatenate([(1 - pd) * np.eye(2), pd], axis=2)


def test_the_fitted_matrix_is_the_models_mean_over_a_year(tmp_path):
    pd = stats.norm.cdf(np.array([-3.0, -2.0]) / 1.25)
    assert fitted_matrix(ProbitMoves("quarter")).pd == pytest.approx(1 - (1 - pd) ** 4, rel=1e-4)
    assert "not dated" in fitted_matrix(ProbitMoves("index")).warnings[0]
    (tmp_path / "book.csv").write_text("obligor,ead,rating\na,3,A\nb,2,B\n")
    calibrated = {"calibrate": SimpleNamespace(model=ProbitMoves("year"))}
    inputs, settings = (
        Inputs(portfolio=tmp_path / "book.csv"),
        ConcentrationSettings(fitted_matrix=True, what_if=0),
    )
    assert analyse(settings, Context(inputs, results=calibrated)).borrowers["pd"].to_numpy() == pytest.approx(
        pd, rel=1e-4
    )
    with pytest.raises(InputError, match=r"needs a \[calibrate\]"):
        analyse(settings, Context(inputs))


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("obligor,ead\na,1\n", "", "neither a pd nor a rating"),
        ("obligor,ead,rating\na,1,B\nb,2,Z9\n", "", "row 3"),
        ("obligor,ead,pd\na,0,0.1\n", "", "no exposure"),
        ("obligor,ead,rating\na,1,NR\n", "--unrated Z", "Give --unrated"),
        ("obligor,ead,pd\na,1,0.1\n", "--lgd 45", "lgd"),
        ("obligor,ead,pd\na,1,0.1\n", "--level 99.9", "write 0.999"),
        ("obligor,ead,pd\na,1,0.1\n", "--methods magic", "importance_sampling"),
        ("obligor,ead,pd\na,1,0.1\n", "--svensson 1,2,3", "six numbers"),
        (
            "obligor,ead,pd\na,1,0.5\n",
            "--model mtm --lgd 1 --coupon 0 --maturity 99 --sharpe-ratio 3",
            "no positive value",
        ),
        ("obligor,ead,pd\na,1,0.1\n", "--network none.npz", "none.npz"),
    ],
)
def test_bad_input_gets_a_message(cli, tmp_path, text, flags, message):
    (tmp_path / "bad.csv").write_text(text)
    assert message in cli("concentration", "bad.csv", *flags.split(), expect=2).err


def test_a_matrix_without_effect_is_named(book, tmp_path):
    (tmp_path / "book.csv").write_text("obligor,ead,lgd,rating,pd\na,3,0.4,A,0.01\nb,2,0.4,B,0.05\n")
    calibrated = {"calibrate": SimpleNamespace(model=ProbitMoves("year"))}
    context = Context(Inputs(portfolio=tmp_path / "book.csv"), results=calibrated)
    usual, fitted, market = (
        analyse(ConcentrationSettings(what_if=0, **settings), context)
        for settings in ({}, {"fitted_matrix": True}, {"fitted_matrix": True, "model": "mtm"})
    )
    assert (fitted.var, fitted.pds, market.pds) == (usual.var, "the book's PDs", "fitted PDs")
    assert ["has no effect" in " ".join(r.warnings) for r in (usual, fitted, market)] == [False, True, False]
    with pytest.raises(InputError, match="fitted_matrix needs a study"):
        measure_concentration(book([1], pd=[0.01]), fitted_matrix=True)
