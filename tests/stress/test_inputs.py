"""Histories of rates, scenario files, the default drivers, and the command."""

import numpy as np
import polars as pl
import pytest

import obligor
from obligor.lib.credit.covariates import Covariates
from obligor.lib.credit.scenarios import read_scenarios
from obligor.lib.io import codec
from obligor.lib.io.settings import source_of
from obligor.lib.stress.drivers import chosen_drivers, describe, driver_values
from obligor.lib.stress.history import read_history
from obligor.schemas.settings.stress import Driver, StressSettings


def test_every_layout_of_rates_is_one_history(world):
    wide = world.rates()
    in_percent = wide.with_columns(pl.exclude("period") * 400)
    long = in_percent.unpivot(index="period", variable_name="Segment", value_name="Default rate").reverse()
    signed = in_percent.with_columns(pl.exclude("period").cast(pl.String) + "%")
    for frame, options in ((in_percent, {"percent": "all"}), (long, {"percent": "rate"}), (signed, {})):
        found = read_history(source_of(frame, **options), StressSettings(annualised=True))
        assert found.rates == pytest.approx(wide.select(found.segments).to_numpy())
    with pytest.raises(obligor.InputError, match="--percent all"):
        read_history(source_of(in_percent), StressSettings())
    with pytest.raises(obligor.InputError, match="segments is empty"):
        read_history(source_of(long.with_columns(Segment=pl.lit("")), percent="rate"), StressSettings())


def test_counts_with_thousands_separators_are_no_rates():
    counts = pl.DataFrame({"year": [2020, 2021], "cards": ["1,204", "980"]})
    assert read_history(source_of(counts, decimal="point"), StressSettings()).kind == "counts"


def test_the_default_drivers_and_their_values():
    names = ("Nominal GDP growth", "Real GDP growth", "Unemployment rate", "HPI", "Prime rate", "VIX", "oil")
    steps = np.arange(8.0)
    values = np.column_stack([steps, steps, steps**2, 100 * np.exp(0.01 * steps), steps, steps, -steps])
    covariates = Covariates(8000 + np.arange(8), "quarter", names, values)
    drivers, _ = chosen_drivers((), covariates, [])
    found = driver_values(drivers, covariates, np.array([8007]), "quarter")[0].round(9)
    assert [(describe(d), d.sign, value) for d, value in zip(drivers, found, strict=True)] == [
        ("Real GDP growth, yearly average", "negative", 5.5),
        ("Unemployment rate", "positive", 49),
        ("Unemployment rate, yearly change", "positive", 40),
        ("HPI, yearly growth", "negative", 4),
        ("oil", "free", -7),
    ]
    assert driver_values([Driver(variable="oil", lag=1)], covariates, np.array([2001]), "year") == -1.5


def test_a_scenario_without_a_name_has_its_files(world, tmp_path):
    world.scenarios(a=6).drop("scenario").write_csv(tmp_path / "slump.csv")
    assert [scenario.name for scenario in read_scenarios([source_of(tmp_path / "slump.csv")])] == ["slump"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s.filter(pl.col("period") != "2010Q3"), {}, "no row for 2010Q3"),
        (lambda s: s.tail(5), {}, "no row for the period before"),
        (lambda s: pl.concat([s, s.head(1)]), {}, "same period and scenario"),
        (lambda s: [s, s], {}, "Two scenarios"),
        (lambda s: s.rename({"unemployment": "x"}), {}, "share 0 variable"),
        (
            lambda s: s.rename({"unemployment": "x"}),
            {"drivers": ["unemployment"]},
            "no column 'unemployment'",
        ),
        (lambda s: s.with_columns(unemployment=pl.col("unemployment").shift(-1)), {}, "no value .* 2011Q4"),
        (lambda s: s.head(1).with_columns(period=2010), {}, "comes by year"),
        (lambda s: s.with_columns(period=pl.int_range(10, 18)), {}, "numbers its periods from 10"),
        (lambda s: s.select("unemployment", year=pl.int_range(1, 9)), {}, "number the coming quarters"),
        (lambda s: s, {"periods": 9}, "covers 8"),
        (lambda s: s, {"drivers": ["gdp"]}, "no column 'gdp'"),
        (lambda s: None, {}, "no scenario"),
    ],
)
def test_bad_scenarios_are_refused(world, change, options, message):
    with pytest.raises(obligor.InputError, match=message):
        obligor.stress(world.rates(), world.economy, change(world.scenarios(a=6)), **options)


def test_numbered_periods_follow_the_as_of_date(world):
    history, path = world.rates().drop("firms"), pl.DataFrame({"scenario": "a", "unemployment": [7.0, 9.0]})
    dated, numbered = (
        obligor.stress(
            history, world.economy, path.with_columns(period=periods), as_of="2005-08-15", paths=400
        )
        for periods in (pl.Series(["2005Q3", "2005Q4"]), pl.Series([1, 2]))
    )
    assert dated.figures() == numbered.figures()
    assert "quarters from 2005Q3 on" in " ".join(numbered.warnings)


def test_future_covariates_are_a_scenario_and_a_far_one_is_pointed_out(world):
    history, ahead = world.rates().drop("firms"), world.scenarios(covariates=0.06)
    given = obligor.stress(history, world.economy, ahead, paths=400)
    implied = obligor.stress(history, pl.concat([world.economy, ahead.drop("scenario")]), paths=400)
    assert given.summary()["scenarios"] == implied.summary()["scenarios"]
    assert "outside-history" in [note.code for note in given.warnings]


@pytest.mark.slow
def test_the_command_and_the_study_agree_and_publish(cli, world, tmp_path):
    from obligor.lib.analysis import Context
    from obligor.lib.io.study_file import read_study
    from obligor.lib.registry import run_inline

    portfolio = pl.DataFrame({"obligor": ["a", "b"], "ead": 100, "lgd": 0.4, "rating": ["A", "CCC"]})
    tables = {
        "moves": world.migrations(),
        "economy": world.economy,
        "book": portfolio,
        "paths": world.scenarios(a=6, b=9),
    }
    for name, table in tables.items():
        table.write_csv(tmp_path / f"{name}.csv")
    flags = "--covariates economy.csv --scenario paths.csv --portfolio book.csv --paths 400 --reverse 15"
    found = cli("stress", "moves.csv", *flags.split(), "--out", "o", "--json").json
    assert found["scenarios"]["reverse"]["book"]["loss"] == pytest.approx(15, rel=1e-5)
    assert obligor.open_result(tmp_path / "o")["stress"]["matrix"].shape == (3, 8, 3, 4)
    assert "The book by year: b" in (tmp_path / "o" / "report.html").read_text()

    (tmp_path / "study.toml").write_text(
        'name = "s"\n[inputs]\nratings = "moves.csv"\ncovariates = "economy.csv"\nportfolio = "book.csv"\n'
        '[stress]\nscenario = "paths.csv"\npaths = 400'
    )
    study = read_study(tmp_path / "study.toml")
    result = run_inline(study, Context(study.inputs))["stress"]
    assert result.summary()["scenarios"]["b"] == found["scenarios"]["b"]
    codec.save(result, tmp_path)
    assert codec.load(tmp_path).summary() == result.summary()
