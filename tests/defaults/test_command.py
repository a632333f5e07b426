from dataclasses import replace

import numpy as np
import pytest
from generated_histories import generate_history

from obligor.lib.analysis import Context
from obligor.lib.io import codec
from obligor.lib.io.plain import plain
from obligor.lib.io.results import open_result
from obligor.lib.io.settings import validated
from obligor.lib.registry import run_inline
from obligor.schemas.settings.study import Study


@pytest.mark.slow
def test_a_window_backtests_four_models_and_publishes(cli, rated, write_history, tmp_path):
    path = write_history(rated)
    answer = cli("defaults", path, "--window", 28, "--levels", "0.8,0.9", "--out", "out", "--json").json
    assert (answer["periods"], answer["total_defaults"]) == (40, rated.defaults.sum())
    stored = open_result(tmp_path / "out")["backtest"]
    for model in ("classical", "iid", "ar1", "best"):
        found, series = answer["backtest"][model]["0.9"], stored.sel(model=model, level=0.9)
        assert found["n"] == 12 and found["breaches"] == (series["loss"] > series["var"]).sum()
        assert 0 < found["tests"]["uc"]["p_value_exact"] <= 1
    assert series["loss"].values.tolist() == rated.totals[28:].tolist()
    assert "Losses against VaR" in (tmp_path / "out" / "report.html").read_text()


def test_rows_after_the_as_of_date_change_nothing(cli, rated, write_history, write):
    edited = replace(rated, defaults=np.where(np.arange(40)[:, None] < 24, rated.defaults, 7.0))
    answers = []
    for history, later in ((rated, 0), (edited, 50)):
        rows = [f"{label},{np.sin(t) + later * (t >= 24):.3f}" for t, label in enumerate(rated.labels)]
        macro = write("\n".join(["quarter,spread", *rows]), "macro.csv")
        flags = "--dynamics", "ar1", "--covariates", macro, "--as-of", "1976-03-30", "--json"
        answers.append(cli("defaults", write_history(history), *flags))
    assert answers[0].json == answers[1].json
    assert (answers[0].json["periods"], answers[0].json["forecast"]["period"]) == (23, "1976Q1")
    assert "Left out the first 1 period" in answers[0].err


def test_results_survive_the_cache(rated, write_history, tmp_path):
    sections = {"inputs": {"history": write_history(rated)}, "backtest": {"window": 36, "levels": 0.9}}
    study = validated(Study, {"name": "cached", **sections})
    for name, result in run_inline(study, Context(study.inputs)).items():
        (tmp_path / name).mkdir()
        codec.save(result, tmp_path / name)
        assert plain(codec.load(tmp_path / name).summary()) == plain(result.summary())


def test_bad_requests_name_their_remedy(cli, rated, write_history):
    path = write_history(rated)
    assert "shorter window" in cli("defaults", path, "--window", 40, expect=2).err
    assert '"auto"' in cli("defaults", path, "--factors", "many", expect=2).err
    assert "fewer" in cli("defaults", path, "--factors", 3, expect=2).err
    assert "at least 3" in cli("defaults", path, "--as-of", "1970-06-30", expect=2).err
    assert "earlier as-of" in cli("defaults", path, "--as-of", "9000-01-01", expect=2).err


def test_a_stale_history_is_described_by_its_own_periods(cli, rated, write_history):
    shown = cli("defaults", write_history(rated), "--as-of", "1981-12-31")
    assert "1970Q1 to 1979Q4" in shown.out and "expected in 1982Q1" in shown.out


def test_rates_without_counts_say_what_is_missing(cli, shared_data):
    error = cli("defaults", shared_data / "defaults" / "moodys_default_rates_pct.csv", expect=2).err
    assert "numbers of defaults and of obligors" in error


def test_ignored_persistence_is_pointed_out(cli, write_history):
    path = write_history(generate_history([-3.5], [0.7], 120, 0.8, [900], seed=3)[0])
    for dynamics, warned in (("iid", True), ("ar1", False)):
        shown = cli("defaults", path, "--dynamics", dynamics, "--json").err
        assert ("The fitted factor persists" in shown) == warned
