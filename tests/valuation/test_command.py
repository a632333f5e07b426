import numpy as np
import polars as pl
import pytest

from obligor.lib.io import codec
from obligor.lib.io.results import open_result

STUDY = """
name = "book"
[inputs]
portfolio = "book.csv"
ratings = "moves.csv"
{inputs}
[calibrate]
method = "laplace"
{calibrate}
[valuation]
scenarios = 2000
[valuation.grid]
compare = ["polynomial", "pca1"]
nodes = 3
paths = 200
check_scenarios = 200
check_paths = 200
"""


@pytest.fixture
def study(tmp_path, paper):
    grades = np.array(["A", "BB", "CCC", "D"])
    counts = paper.counts[:30] // 10
    period, source, target = np.indices(counts.shape).reshape(3, -1)
    moves = {"period": 1990 + period, "from": grades[source], "to": grades[target], "count": counts.ravel()}
    pl.DataFrame(moves).cast({"count": pl.Int64}).write_csv(tmp_path / "moves.csv")
    growth = {"period": np.arange(1989, 2020), "growth": np.random.default_rng(1).normal(2, 1, 31)}
    pl.DataFrame(growth).write_csv(tmp_path / "macro.csv")
    (tmp_path / "book.csv").write_text(
        "Borrower;Exposure;Rating;Maturity;Coupon;LTV;LGD;Repayment;DPD\n"
        "007;1.000,5;a-;5;4%;120%;;Annuity;0\n"
        "=1+1;2000;Ba2;2,5;6%;;45%;;45\n"
        "NA;500;SD;3;9%;200%;45%;linear;\n"
    )

    def write(calibrate="", inputs="", more=""):
        path = tmp_path / "study.toml"
        path.write_text(STUDY.format(calibrate=calibrate, inputs=inputs) + more)
        return path

    return write


@pytest.mark.slow
def test_without_a_study_the_papers_experiment_runs(cli):
    found = cli("valuation", "--json").json
    assert {"bayes1", "bayes2", "pca1", "pca2", "default"} <= set(found["error"])
    assert all(list(errors) == ["0.95", "0.99", "0.999"] for errors in found["error"].values())
    assert max(*found["error"]["default"].values(), found["el_error"]["default"]) < 0.01
    assert min(found["error"]["pca1"].values()) > 0.01
    assert set(found["error_by_rating"]["bayes2"]) == {"P1", "P2", "P3"}
    assert "Two-factor Bayes" in cli("valuation").out


@pytest.mark.slow
def test_a_study_is_valued_and_published(cli, study, tmp_path):
    found = cli(
        "valuation", study('model = "logit"\nfactors = 2'), "--levels", "0.99", "--json", "--out", "o"
    ).json
    assert (found["model"], found["loans"], list(found["capital"])) == ("logit", 3, ["0.99"])
    assert found["ecl"]["stage"]["3"] == pytest.approx(250)
    exported = pl.read_csv(tmp_path / "o" / "ecl.csv", schema_overrides={"obligor": pl.String})
    assert exported["obligor"][0] == "007"
    assert exported["stage"].to_list() == [1, 2, 3]
    assert exported["ecl"].sum() == pytest.approx(found["ecl"]["total"])
    assert pl.read_excel(tmp_path / "o" / "ecl.xlsx", engine="openpyxl")["ecl"].to_list() == pytest.approx(
        exported["ecl"].to_list()
    )
    assert open_result(tmp_path / "o")["valuation"]["ecl"].sum() == pytest.approx(found["ecl"]["total"])


@pytest.mark.parametrize("lag", [0, 1])
def test_the_first_years_pd_is_that_of_the_calibration(study, tmp_path, lag):
    from obligor.lib.analysis import Context
    from obligor.lib.io.study_file import read_study
    from obligor.lib.registry import run_inline

    read = read_study(study(f"lag = {lag}\npd_floor = 0.002", 'covariates = "macro.csv"'))
    results = run_inline(read, Context(read.inputs, workspace=tmp_path))
    calibrated, valuation = results["calibrate"].projection, results["valuation"]
    assert valuation.summary()["model"] == "two-factor"
    assert pytest.approx(calibrated.cumulative_pd[:5], rel=0.01) == valuation.book.provisions.cumulative_pd.T
    codec.save(valuation, tmp_path)
    assert codec.load(tmp_path).summary() == valuation.summary()


def test_a_model_without_migrations_is_refused(cli, study):
    assert '"logit" or "two-factor"' in cli("valuation", study('model = "default-only"'), expect=2).err


def test_a_book_without_a_model_is_refused(cli, study):
    path = study()
    path.write_text('name = "book"\n[inputs]\nportfolio = "book.csv"\n[valuation]')
    assert "[calibrate]" in cli("valuation", path, expect=2).err


def test_macro_weights_must_sum_to_one(cli, study):
    path = study(more='[[valuation.macro]]\nname = "base"\nweight = 0.6')
    assert "sum to 0.6" in cli("valuation", path, expect=2).err
