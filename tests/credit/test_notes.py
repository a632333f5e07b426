import pickle

import polars as pl
import pytest

import obligor
from obligor.lib.io import codec
from obligor.lib.notes import Note, spelled


@pytest.mark.parametrize(
    ("flag", "study", "keyword"),
    [
        ("give --gaps zero.", 'give gaps = "zero".', 'give gaps="zero".'),
        (
            "--pd-floor sets a least value.",
            "`pd_floor` sets a least value.",
            "`pd_floor` sets a least value.",
        ),
        ("as with --lgd 0.45.", "as with lgd = 0.45.", "as with lgd=0.45."),
        ("give --cures and", "give cures = true and", "give cures=True and"),
        (
            "--columns ead=NAME.",
            """columns = {ead = "NAME"} beside the file's path.""",
            'columns={"ead": "NAME"}.',
        ),
        (
            "The book's --matrix FILE, too",
            """The book's matrix = "FILE" under [inputs], too""",
            """The book's matrix="FILE", too""",
        ),
        ("its end as --as-of.", "its end as --as-of.", "its end as `as_of`."),
        ("Left out 'a --lgd 1'.", "Left out 'a --lgd 1'.", "Left out 'a --lgd 1'."),
        ("a haircut under [valuation.collateral].",) * 2 + ("a haircut in the keyword collateral.",),
    ],
)
def test_a_remedy_suits_its_reader(flag, study, keyword):
    assert [spelled(flag, spelling) for spelling in ("flag", "study", "keyword")] == [flag, study, keyword]


def test_a_note_survives_the_cluster_and_the_cache(tmp_path):
    note = Note("no-defaults", "--pd-floor sets one.").about("a.csv")
    codec.save(note, tmp_path)
    for copy in (pickle.loads(pickle.dumps(note)), codec.load(tmp_path)):
        assert (copy, copy.code, copy.setting) == ("a.csv: --pd-floor sets one.", "no-defaults", "pd_floor")


def test_one_warning_reaches_the_command_the_study_and_python(cli, tmp_path):
    from obligor.lib.analysis import Context
    from obligor.lib.io.settings import validated
    from obligor.lib.registry import run_inline
    from obligor.schemas.settings.study import Study

    counts = pl.DataFrame({"year": [2001, 2002, 2004, 2005], "defaults": [3, 9, 1, 5]})
    counts.write_csv(tmp_path / "counts.csv")
    assert "give --gaps zero" in cli("defaults", "counts.csv", "--json").json["warnings"][0]
    study = validated(Study, {"name": "a", "inputs": {"history": "counts.csv"}})
    assert (
        'give gaps = "zero"' in run_inline(study, Context(study.inputs))["defaults"].summary()["warnings"][0]
    )
    for call in (obligor.read_default_counts, obligor.PoissonFactorModel().fit):
        with pytest.warns(obligor.ObligorWarning, match='give gaps="zero"') as caught:
            result = call(counts)
        first = caught[0]
        assert (first.message.code, first.message.setting, first.filename) == (
            "missing-counts",
            "gaps",
            __file__,
        )
        assert result.warnings == tuple(str(each.message) for each in caught)
    assert not obligor.read_default_counts(counts, gaps="zero").warnings
