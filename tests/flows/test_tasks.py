"""Flows that users write, and what Prefect shows of any flow."""

import re
import shutil
from collections import Counter
from pathlib import Path

import polars as pl
import pytest
from prefect import flow

import obligor
from obligor import tasks
from obligor.lib.io import cells

DEMO = Path(__file__).parents[2] / "data" / "demo"


def checked(kind, path, **options):
    return tasks.validate(tasks.ingest(kind, path, **options))


@flow
def quarter_end(book_path, history_path):
    book, history = checked("portfolio", book_path), checked("history", history_path)
    model = tasks.fit_defaults(history, dynamics="ar1", factors=1)
    capital = tasks.simulate(book, model, scenarios=20_000, levels=[0.9, 0.99])
    return tasks.publish("quarter-end", capital=capital, backtest=tasks.backtest(model, window=46))


@pytest.fixture(autouse=True)
def _in_the_folder(study, monkeypatch):
    monkeypatch.chdir(study.parent)


def test_a_users_flow_gives_the_numbers_of_its_study(cli, study, last_flow, mlflow_runs):
    with obligor.session():
        run = quarter_end("portfolio.csv", "defaults.csv")
    assert last_flow(8).edges["publish"] == {"simulate", "backtest"}
    assert mlflow_runs()[0].data.metrics["capital.var.0.99"] == run.summary()["capital"]["var"]["0.99"]

    study.edit("model_risk = false", "")
    study.edit("factors = 1", 'dynamics = "ar1"\n[backtest]\nwindow = 46')
    stored, same = obligor.open_result(run.output), obligor.run_study(study, force=True)
    assert stored.summary == obligor.open_result(same.output).summary and not stored.manifest.steps
    assert stored.manifest.fingerprint == obligor.open_result(same.output).manifest.fingerprint


def test_the_graph_and_its_cached_states(cli, study, last_flow, monkeypatch):
    opened, open_file = Counter(), cells.open_file
    monkeypatch.setattr(
        cells, "open_file", lambda given: opened.update([given.path.name]) or open_file(given)
    )
    study.write_text(study.read_text() + '[concentration]\nnew_loans = "new.csv"\n')
    Path("new.csv").write_text("obligor,ead,lgd,pd\nnew,1000,0.4,0.02\n")
    pl.read_csv("portfolio.csv").head(30).with_columns(pd=0.01).write_csv("portfolio.csv")
    answer = cli("run", study, "--json").json
    assert opened == {"portfolio.csv": 1, "defaults.csv": 1, "new.csv": 1}

    first = last_flow(10)
    assert first.edges == {
        "ingest defaults.csv": set(),
        "ingest portfolio.csv": set(),
        "validate defaults.csv": {"ingest defaults.csv"},
        "validate portfolio.csv": {"ingest portfolio.csv"},
        "ingest new.csv": set(),
        "validate new.csv": {"ingest new.csv"},
        "fit_defaults": {"validate defaults.csv"},
        "simulate": {"validate portfolio.csv", "fit_defaults"},
        "measure_concentration": {"validate portfolio.csv", "validate new.csv"},
        "publish": {"fit_defaults", "simulate", "measure_concentration"},
    }
    assert set(first.states.values()) == {"Completed"}
    assert first.runs["validate portfolio.csv"].end_time <= first.runs["fit_defaults"].start_time
    assert "30 rows" in first.logs["validate portfolio.csv"] and "VaR" in first.logs["simulate"]
    assert f"runs/{answer['run_id']}/artifacts/report.html" in first.artifact

    study.edit("20_000", "21_000")
    cli("run", study)
    states = last_flow(10).states
    assert {name for name in states if states[name] != "Cached"} == {"simulate", "publish"}


def test_a_failure_shows_its_cause_and_blocks_only_what_uses_it(cli, study, last_flow, tmp_path):
    study.edit("[defaults]", 'ratings = "late.csv"\nloans = "bad.txt"\n[calibrate]\n[defaults]')
    study.edit("[capital]", '[capital]\nmodel = "gaussian"')
    (tmp_path / "bad.txt").write_text("not a loan file")
    pl.read_csv("portfolio.csv").head(30).with_columns(pd=0.01).write_csv("portfolio.csv")
    answer = cli("run", study, "--json", expect=2).json
    assert set(answer["failures"]) == {"loans", "calibrate"} and {"defaults", "capital"} < set(answer)
    seen = last_flow(10)
    assert {name for name in seen.states if seen.states[name] != "Completed"} == {
        "ingest late.csv",
        "validate bad.txt",
    }
    assert "late.csv does not exist" in seen.runs["ingest late.csv"].state.message
    assert seen.edges["simulate"] == {"validate portfolio.csv"}
    [pickled] = (tmp_path / ".obligor" / "prefect" / "storage").iterdir()  # and not under the user's home
    assert pickled.stat().st_size < 5_000


def test_outcomes_that_no_one_study_describes_are_reproduced(cli, tmp_path):
    """Outside a flow and a session, too."""
    book = checked("portfolio", pl.read_csv("portfolio.csv").head(30).with_columns(pd=0.01))
    model = tasks.fit_defaults(checked("history", "defaults.csv"))
    fitted, gaussian = (
        tasks.simulate(book, model, scenarios=2_000),
        tasks.simulate(book, scenarios=2_000, seed=7),
    )
    run = tasks.publish("two", gaussian, fitted=fitted)
    assert list(run.results) == ["capital", "defaults", "fitted"]
    assert run.summary()["capital"]["model"] == "gaussian" != run.summary()["fitted"]["model"]
    assert cli("reproduce", run.output, "--json").json["identical"]
    assert not (tmp_path / "mlruns").exists() and not (tmp_path / ".obligor" / "cache").exists()


def test_a_task_inherits_the_date_and_the_inputs_of_what_it_is_given():
    model = tasks.fit_defaults(checked("history", "defaults.csv", as_of="2020-12-31"))
    book = checked("portfolio", pl.read_csv("portfolio.csv").head(30))
    capital = tasks.simulate(book, model=model, scenarios=2_000, levels=0.999)
    assert (model.summary()["periods"], str(capital.as_of)) == (45, "2020-12-31")
    assert tasks.bridge(capital).result.steps[-1].var.value == capital.summary()["var"]["0.999"]


def test_a_file_that_a_setting_names_is_given_by_its_keyword():
    history = tasks.validate(tasks.ingest("history", "defaults.csv"), section="stress")
    economy, scenarios = checked("covariates", DEMO / "economy.csv"), DEMO / "scenarios.csv"
    by_task = tasks.stress(history, economy, scenario=checked("scenario", scenarios), paths=200)
    assert by_task.key == tasks.stress(history, economy, scenario=scenarios, paths=200).key
    with pytest.raises(obligor.InputError, match="has not been validated"):
        tasks.stress(history, economy, scenario=[tasks.ingest("scenario", scenarios)])


def test_wrong_arguments_are_named():
    raw, history = tasks.ingest("portfolio", "portfolio.csv"), checked("history", "defaults.csv")
    book, model = tasks.validate(raw), tasks.fit_defaults(history)
    mistakes = {
        "not a kind of input": lambda: tasks.ingest("book", "portfolio.csv"),
        "portfolio cannot be a list": lambda: tasks.ingest("portfolio", ["portfolio.csv"] * 2),
        "has not been validated": lambda: tasks.simulate(raw),
        "cannot take a str": lambda: tasks.simulate("portfolio.csv"),
        "no use for portfolio": lambda: tasks.fit_defaults(book),
        "no use for 'defaults'": lambda: tasks.simulate(book, model, model="t"),
        "did you mean 'scenarios'": lambda: tasks.simulate(book, scenario=10),
        "as of 2020-12-31 and no date": lambda: tasks.simulate(book, model, as_of="2020-12-31"),
        "cannot be named 'capital'": lambda: tasks.publish("run", capital=model),
        "nothing to publish": lambda: tasks.publish("run"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(obligor.InputError, match=re.escape(message)):
            mistake()


def test_a_file_that_changes_after_its_validation_is_refused():
    history = checked("history", "defaults.csv")
    shutil.copy(DEMO / "portfolio.csv", "defaults.csv")
    with pytest.raises(obligor.InputError, match="changed while"):
        tasks.fit_defaults(history)
