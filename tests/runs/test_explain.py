import json
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import obligor
from obligor.lib.analysis import Context
from obligor.lib.formats import amount
from obligor.lib.portfolio.snapshot import read_snapshot
from obligor.lib.registry import run_inline
from obligor.lib.report.page import render_section
from obligor.lib.report.sections import section_of
from obligor.lib.runs.compare import compare_runs
from obligor.lib.runs.plan import manifest_of
from obligor.lib.runs.publish import publish
from obligor.schemas.settings.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::obligor.ObligorWarning")
SIZE = 40
BOOK = pl.DataFrame(
    {
        "facility": [f"F{i}" for i in range(SIZE)],
        "obligor": [f"N{i // 2}" for i in range(SIZE)],
        "ead": np.random.default_rng(0).lognormal(4, 0.7, SIZE),
        "currency": ["EUR", "USD"] * (SIZE // 2),
        "rating": ["BB", "BB", "B", "B"] * (SIZE // 4),
        "sector": ["x"] * 10 + ["y"] * (SIZE - 10),
        "lgd": 0.4,
        "stage": 1,
        "maturity": 3.0,
        "coupon": 0.05,
    }
)
MOVES = pl.DataFrame({"from": ["BB", "B"], "BB": [0.9, 0.08], "B": [0.09, 0.87], "D": [0.01, 0.05]})


def stored(folder, book=BOOK, usd=0.9, defaults=None, as_of=None, seed=1, previous=None, **capital):
    folder.mkdir()
    tables = {"portfolio": book, "fx": pl.DataFrame({"currency": ["EUR", "USD"], "rate": [1.0, usd]})}
    tables |= {"matrix": MOVES} if defaults is None else {"history": defaults}
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv")
    given = {"name": "q", "seed": seed, "inputs": {name: folder / f"{name}.csv" for name in tables}}
    given |= {"valuation": {}} if defaults is None else {"defaults": {"dynamics": "ar1"}}
    study = Study.model_validate(given | {"capital": {"scenarios": 8192, "model_risk": False, **capital}})
    results = run_inline(study, Context.of(study, as_of, None, folder))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("obligor.lib.runs.publish.render_report", lambda *_: "")
        return publish(
            manifest_of(folder.name, study, as_of, {}, ""), results, str(folder / "run"), previous
        ).stored


def changed(book=BOOK, rows=4, **cells):
    first = pl.int_range(pl.len()) < rows
    return book.with_columns(
        pl.when(first).then(pl.lit(new)).otherwise(name).alias(name) for name, new in cells.items()
    )


def moved(result):
    return {key for key, step in result.steps.items() if any(step[name] for name in result.measures)}


def assert_adds_up(result, first, second):
    for end, run in ((result.start, first), (result.end, second)):
        assert end["capital"] == run.summary["capital"]["economic_capital"]["0.999"]
        assert end["rwa"] == pytest.approx(run.summary["capital"]["rwa"])
        if "valuation" in run.summary:
            assert end["ecl"] == pytest.approx(run.summary["valuation"]["ecl"]["total"])
    for name in result.measures:
        change = pytest.approx(result.end[name] - result.start[name], abs=1e-9)
        assert sum(step[name] for step in result.steps.values()) == change
        assert result.by["sector"][name].to_numpy().sum() == change
        assert result.facilities[name].to_numpy().sum() == change


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("runs") / "first")


NEW = BOOK[:2].with_columns(facility=pl.Series(["G0", "G1"]), obligor=pl.Series(["N0", "fresh"]))
ONE_CHANGE = {
    "nothing": {},
    "repaid": {"book": BOOK[3:]},
    "new": {"book": pl.concat([NEW, BOOK])},
    "exposure": {"book": changed(ead=200.0)},
    "fx": {"usd": 1.1},
    "pd": {"book": changed(rating="B")},
    "defaults": {"book": changed(rating="D")},
    "lgd": {"book": changed(lgd=0.7)},
    "stage": {"book": changed(stage=2)},
    "terms": {"book": changed(maturity=0.5)},
    "model": {"model": "t"},
}


@pytest.mark.slow
@pytest.mark.parametrize("step", ONE_CHANGE)
def test_one_change_shows_in_its_step_alone(step, first, tmp_path):
    second = stored(tmp_path / "second", **ONE_CHANGE[step])
    result = obligor.explain(first, second)
    assert moved(result) == {step} - {"nothing"}
    assert_adds_up(result, first, second)


@pytest.mark.slow
def test_each_of_many_steps_is_the_change_between_two_runs(first, tmp_path):
    books = [BOOK[:-5]]
    books += [changed(books[-1], ead=200.0)]
    books += [changed(books[-1], rows=8, lgd=0.7)]
    books += [pl.concat([books[-1], NEW])]
    runs = [first, *(stored(tmp_path / str(at), book) for at, book in enumerate(books))]
    result = obligor.explain(first, runs[-1], by=["sector", "sector:rating"])
    assert_adds_up(result, first, runs[-1])
    for key, before, after in zip(("repaid", "exposure", "lgd", "new"), runs, runs[1:], strict=False):
        alone = obligor.explain(before, after)
        for name in result.measures:
            assert result.steps[key][name] == pytest.approx(alone.end[name] - alone.start[name])
    assert "New business" in render_section(section_of(result))


@pytest.mark.slow
def test_a_further_quarter_of_history_is_the_cycle(tmp_path):
    counts = [3, 4, 9, 12, 8, 5, 2, 2, 3, 6, 11, 14, 9, 4, 3, 2, 2, 4, 5, 16]
    history = pl.DataFrame(
        {
            "period": f"{2020 + at // 4}Q{at % 4 + 1}",
            "rating": grade,
            "obligors": 1000,
            "defaults": count * times,
        }
        for grade, times in (("BB", 1), ("B", 3))
        for at, count in enumerate(counts)
    )
    runs = [
        stored(tmp_path / str(day), defaults=history, as_of=day)
        for day in (date(2024, 9, 30), date(2024, 12, 31))
    ]
    result = obligor.explain(*runs)
    assert moved(result) == {"cycle"} and result.steps["cycle"]["capital"] > 0
    assert_adds_up(result, *runs)


def test_another_seed_is_no_part_of_a_step_of_the_book(first, tmp_path):
    result = obligor.explain(first, stored(tmp_path / "second", changed(stage=2), seed=2))
    assert result.steps["stage"]["capital"] == 0 and moved(result) == {"stage", "model"}


def test_a_result_of_the_first_release_says_what_it_lacks(first, tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "releases" / "daad04c" / "result.zip").extractall(tmp_path)
    old = obligor.open_result(next(tmp_path.rglob("manifest.json")))
    with pytest.raises(obligor.InputError, match="lacks the book and the model"):
        obligor.explain(old, first)


SAMPLES = Path(__file__).parent / "snapshot_1"


@pytest.mark.parametrize("name", ["copula", "creditrisk-plus", "defaults", "probit", "logit"])
def test_models_stored_in_version_1_still_load(name):
    """Never write these samples again: a change that breaks them needs a migration."""
    run = read_snapshot(SAMPLES / f"{name}.zip")
    model = run.specification.build()
    assert model.expected.sum() == pytest.approx(run.expected_loss, rel=1e-3)
    # The stored draws must still mean the same economy.
    hazards = model.default_risk.hazards
    pds = hazards.conditional_pd(hazards.factors.drivers(run.normals[:3].astype(float))).mean(axis=0)
    assert pds == pytest.approx(json.loads((SAMPLES / "pds.json").read_text())[name], rel=1e-3)


def test_compare_leads_with_headlines_and_shows_tables(first, tmp_path):
    second = stored(tmp_path / "second", changed(ead=200.0))
    section = compare_runs(first, second).section()
    assert section.headlines[0].label.startswith("capital: ")
    tables = {block.title: block for block in section.blocks if not isinstance(block, str)}
    by_sector = {row[0]: row[1:3] for row in tables["capital.contributions.largest.sector"].rows}
    assert by_sector["x"] == [
        amount(run.summary["capital"]["capital_by"]["sector"]["x"]) for run in (first, second)
    ]
    assert not any("[{" in cell for table in tables.values() for row in table.rows for cell in row)


@pytest.mark.slow
def test_a_dated_run_explains_itself_against_the_previous_date(tmp_path):
    earlier = stored(tmp_path / "q3", as_of=date(2024, 9, 30))
    later = stored(tmp_path / "q4", changed(lgd=0.7), as_of=date(2024, 12, 31), previous=earlier)
    explanation = obligor.open_result(later.location).manifest.explanation
    assert explanation["steps"] == obligor.explain(earlier, later).steps
    assert explanation["steps"]["lgd"]["ecl"] > 0 and "changes.csv" in later.manifest.files
