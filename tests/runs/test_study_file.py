import pytest

from obligor.lib.errors import InputError
from obligor.lib.io.settings import validated
from obligor.lib.io.study_file import read_study
from obligor.lib.registry import planned
from obligor.lib.runs.edges import narrowed
from obligor.lib.runs.inputs import require_unchanged
from obligor.lib.runs.plan import plan_run
from obligor.schemas.settings.study import Study

SMALLEST = """
name = "corporate-book"
seed = 1

[inputs]
history = "defaults.csv"
portfolio = "portfolio.csv"

[capital]
scenarios = 1_000_000
levels = [0.99, 0.999]

[backtest]
window = 10
"""


def study(folder, text=SMALLEST, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "study.toml").write_bytes(text.encode(encoding))
    for name in ("defaults.csv", "portfolio.csv"):
        (folder / name).write_text(name)
    return read_study(folder / "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_smallest_study_fits_its_history(tmp_path, encoding):
    read = study(tmp_path, SMALLEST.replace("\n", "\r\n"), encoding)
    assert [analysis.name for analysis in planned(read)] == ["defaults", "capital", "backtest"]
    assert [analysis.name for analysis in planned(narrowed(read, "backtest"))] == ["defaults", "backtest"]
    assert read.inputs.history.path == tmp_path / "defaults.csv"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scenarios", "senarios", "capital: unknown key 'senarios': did you mean 'scenarios'?"),
        ("[backtest]", "[backtests]", "did you mean 'backtest'?"),
        ("history =", "histroy =", "inputs: unknown key 'histroy': did you mean 'history'?"),
        ('"defaults.csv"', '{ path = "d.csv", shet = "a" }', "did you mean 'sheet'?"),
        ("0.999]", "99.9]", "write 0.999, not 99.9"),
        ("0.999]", "0.01]", "write 0.99, not 0.01"),
        ("1_000_000", "1_000_000_000_000", "capital.scenarios = 1000000000000"),
        ("1_000_000", "true", "capital.scenarios"),
        ("window = 10", "window = ", "line 14"),
        ("window = 10", "window = " + "9" * 5000, "not valid TOML"),
        pytest.param("window = 10", "#" * 1_000_000, "too large for a study file", id="1 MB"),
        ("defaults.csv", r"data\new.csv", "with / instead of a backslash"),
        ("defaults.csv", r"C:\Users\d.csv", "with / instead of a backslash"),
        ('"defaults.csv"', "\u201cdefaults.csv\u201d", "straight quotation marks"),
        ("0.999]", "99.9%]", "Write a fraction"),
        ("window = 10", "window = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError) as error:
        study(tmp_path, SMALLEST.replace(old, new))
    assert message in str(error.value)


def test_keys_follow_contents_settings_and_code_but_not_the_folder(tmp_path, monkeypatch):
    first = plan_run(study(tmp_path / "a")).keys

    def changed(other):
        return {name for name, key in plan_run(other).keys.items() if key != first[name]}

    moved = study(tmp_path / "b")
    assert changed(moved) == set()
    (tmp_path / "b" / "portfolio.csv").write_text("other")
    assert changed(moved) == {"capital"}
    assert changed(study(tmp_path / "c", SMALLEST.replace("10\n", "11\n"))) == {"backtest"}
    monkeypatch.setattr("obligor.lib.runs.plan.code_digest", lambda: "edited")
    assert changed(study(tmp_path / "d")) == set(first)


def test_a_file_that_changes_during_a_run_is_noticed(tmp_path):
    plan = plan_run(study(tmp_path))
    (tmp_path / "portfolio.csv").write_text("other")
    require_unchanged({path: sha for path, sha in plan.inputs.items() if path.name != "portfolio.csv"})
    with pytest.raises(InputError, match="changed while"):
        require_unchanged(plan.inputs)


def test_init_overwrites_nothing(cli, tmp_path):
    cli("init", "mine")
    assert read_study(tmp_path / "mine").capital.scenarios == 1_000_000
    (tmp_path / "mine" / "portfolio.csv").write_text("my own")
    assert "already has" in cli("init", "mine", expect=2).err
    assert (tmp_path / "mine" / "portfolio.csv").read_text() == "my own"


def test_inputs_switch_their_sections_on_unless_a_manifest_has_them_off():
    study = validated(Study, {"name": "a", "inputs": {"history": "h.csv", "loans": "files"}, "sst": {}})
    assert study.defaults and study.loans
    stored = narrowed(study, "sst").model_dump(mode="json")
    assert [analysis.name for analysis in planned(validated(Study, stored))] == ["sst"]
