"""A frame gives what the same file gives."""

import inspect
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import obligor
from obligor.schemas.settings.study import Study

INPUTS = Path(__file__).parents[1] / "releases" / "daad04c" / "inputs"
READERS = {
    "portfolio.csv": obligor.read_portfolio,
    "correlation.csv": obligor.read_correlation,
    "matrix.csv": obligor.read_transition_matrix,
    "curves.csv": obligor.read_curves,
    "defaults.csv": obligor.read_default_counts,
    "covariates.csv": obligor.read_covariates,
    "ratings.csv.gz": obligor.read_migrations,
    "recoveries.csv": obligor.read_recoveries,
}
LOADERS = {
    "polars": lambda path: pl.read_csv(path, try_parse_dates=True),
    "pandas": pd.read_csv,
    "indexed": lambda path: pd.read_csv(path, index_col=0).convert_dtypes(),
}


@pytest.mark.parametrize("loader", LOADERS)
@pytest.mark.parametrize("file", READERS)
def test_every_reader_takes_frames(file, loader):
    from_file, from_frame = (
        READERS[file](given) for given in (INPUTS / file, LOADERS[loader](INPUTS / file))
    )
    for name in {field.name for field in fields(from_file)} - {
        "path",
        "rows",
        "name",
        "warnings",
        "durations",
    }:
        ours, theirs = getattr(from_frame, name), getattr(from_file, name)
        if isinstance(ours, pl.DataFrame):
            assert ours.equals(theirs)
        else:
            np.testing.assert_equal(ours, theirs)
    assert [note.code for note in from_frame.warnings] == [note.code for note in from_file.warnings]


def test_what_pandas_keeps_in_an_index_is_read():
    counts = pd.DataFrame(
        {"A": [1, 2, 3], "B": [4, np.nan, 6]}, pd.period_range("2020Q1", periods=3, freq="Q")
    )
    history = obligor.read_default_counts(counts)
    assert (history.labels, history.total_defaults) == (["2020Q1", "2020Q2", "2020Q3"], 16)
    assert obligor.read_correlation(counts.corr()).sectors == ("A", "B")
    book = pd.DataFrame({"obligor": ["007", 7, "NA"], "ead": [1.0, 2, 3], "pd": 0.1}).iloc[[2, 0, 1]]
    assert obligor.read_portfolio(book).frame["obligor"].to_list() == ["NA", "007", "7"]


def test_a_frame_meets_a_files_checks():
    book = pd.DataFrame({"obligor": ["a", "b"], "ead": [1.0, 2.0], "pd": [2.0, 3.0]})
    with pytest.raises(obligor.InputError, match=r"""(?s)portfolio frame.*row 2, column 'pd'.*percent="pd"""):
        obligor.read_portfolio(book)
    assert obligor.read_portfolio(book, percent="pd").frame["pd"].to_list() == [0.02, 0.03]
    for broken, message in (
        (book.assign(ead=[1, np.nan]), "ead is missing"),
        (book[["ead", "ead"]], "more than one"),
    ):
        with pytest.raises(obligor.InputError, match=message):
            obligor.read_portfolio(broken, percent="pd")


def test_loan_files_and_grids_may_be_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = min((INPUTS / "loans").iterdir())
    archive = zipfile.ZipFile(file)
    frames = [
        pd.read_csv(archive.open(name), sep="|", header=None, low_memory=False) for name in archive.namelist()
    ]
    assert obligor.read_loans(frames).defaults.equals(obligor.read_loans(file).defaults)

    grid, points = xr.load_dataset(INPUTS / "sst.nc"), pd.read_csv(INPUTS / "sst_points.csv")
    found = [
        obligor.sst(given, points, samples=10, validation_months=0).tables["sst_points"]
        for given in (INPUTS / "sst.nc", grid, grid.to_dataframe())
    ]
    assert found[0].equals(found[1]) and found[0].equals(found[2])


@pytest.mark.usefixtures("prefect_server")
@pytest.mark.slow
def test_a_study_may_be_a_dict_of_frames(cli):
    files = {"portfolio": INPUTS / "portfolio.csv", "history": INPUTS / "defaults.csv"}
    book = pd.read_csv(files["portfolio"]).rename(columns={"ead": "Drawn"})
    frames = {
        "portfolio": {"path": book, "columns": {"ead": "Drawn"}},
        "history": pl.read_csv(files["history"]),
    }
    first, second, again = (
        obligor.run_study({"inputs": given, "capital": {"scenarios": 2000}})
        for given in (files, frames, frames)
    )
    assert first.summary()["capital"]["var"] == second.summary()["capital"]["var"]
    assert set(again.cached) == {"defaults", "capital"}
    assert cli("reproduce", second.output, "--json").json["identical"]


@pytest.mark.slow
def test_the_main_job_runs_on_frames_and_writes_no_file(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = pd.read_csv(shared_data / "defaults" / "sp_defaults_by_rating_1981_2000.csv")
    fit = obligor.PoissonFactorModel(dynamics="ar1").fit(counts)
    book = pd.read_csv(shared_data / "portfolios" / "gaussian_10k.csv").drop(columns="pd")
    book["rating"] = np.resize(fit.segments, len(book))
    capital = obligor.capital(book, fit, scenarios=5000, by=["sector"])
    assert capital.tables["contributions_by_obligor"].height == 10_000
    by_sector = capital.tables["contributions_by_sector"].to_pandas()
    assert by_sector["es"].sum() == pytest.approx(capital.tables["measures"]["es"][-1])
    tested = obligor.rolling_backtest(counts, window=15, levels=0.9, simulations=99)
    assert tested.tables["backtest"]["forecasts"].to_list() == [5] * 4
    assert "Largest names" in capital._repr_html_() and "Losses against VaR" in tested._repr_html_()
    assert len(repr(capital)) < 200 and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_bridge_ends_at_capital(calibration):
    book = pd.read_csv(INPUTS / "portfolio.csv")
    steps = obligor.bridge(book, calibration, lgd_dispersion=0.2, scenarios=20_000).tables["bridge_steps"]
    capital = obligor.capital(book, calibration, lgd_dispersion=0.2, scenarios=20_000, contributions=False)
    assert steps["var"][0] == pytest.approx(capital.summary()["irb_capital"])
    assert steps["es"][-1] == pytest.approx(capital.distribution.es(0.999), abs=6 * steps["es_se"][-1])


def test_a_users_own_model_is_checked():
    class Steady:
        segments, factor_names, unit, pd = ("B",), ("economy",), "quarter", 0.01

        def conditional_pd(self, normals):
            return np.full((len(normals), 1), self.pd)

    book = pd.DataFrame({"obligor": ["a"], "ead": 100.0, "lgd": 0.5, "rating": "B"})
    summary = obligor.capital(book, Steady(), scenarios=1000).summary()
    assert isinstance(Steady(), obligor.CreditModel)
    assert (summary["period"], summary["el_exact"]) == ("quarter", pytest.approx(0.5))
    for fault, message in (({"unit": "quarterly"}, "unit is 'quarterly'"), ({"pd": 2.0}, "from 0 to 1")):
        with pytest.raises(obligor.InputError, match=message):
            obligor.capital(book, type("Faulty", (Steady,), fault)())


def test_public_functions_list_explicit_arguments():
    for name in obligor.__all__:
        if inspect.isfunction(function := getattr(obligor, name)):
            for parameter in inspect.signature(function).parameters.values():
                assert (
                    parameter.kind != parameter.VAR_KEYWORD and f"\n{parameter.name}\n" in function.__doc__
                ), name


@pytest.mark.parametrize(
    ("section", "functions", "of_studies"),
    [
        ("capital", "capital", {"lgd_law", "migration"}),
        ("calibrate", "calibrate read_migrations", set()),
        ("concentration", "measure_concentration", set()),
        ("valuation", "valuation", set()),
        ("stress", "stress", {"link"}),
        ("recovery", "fit_recovery", set()),
        ("dependence", "fit_dependence", set()),
        ("sst", "sst", set()),
        ("book", "capital", set()),
    ],
)
def test_every_setting_is_a_keyword(section, functions, of_studies):
    keys = getattr(Study.model_validate({"name": "a", section: {}}), section).model_dump()
    taken = {
        key for name in functions.split() for key in inspect.signature(getattr(obligor, name)).parameters
    }
    assert set(keys) - taken == of_studies
