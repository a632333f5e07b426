import json
import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest

import obligor
from obligor.lib.io.atomic import atomic_folder
from obligor.lib.io.results import folder_name, previous_run
from obligor.lib.io.settings import validated
from obligor.schemas.settings.study import Study

DEMO = Path(__file__).parents[2] / "data" / "demo"
FORMAT_1 = Path(__file__).parent / "format_1"


def test_a_result_of_format_1_opens_whole():
    stored = obligor.open_result(FORMAT_1)
    assert (stored.manifest.format_version, stored.manifest.as_of) == (1, date(2020, 12, 31))
    capital, defaults = stored["capital"].load(), stored["defaults"].load()
    assert capital["var"].sel(level=0.99).item() == stored.summary["capital"]["var"]["0.99"]
    assert capital["loss"].size == stored.summary["capital"]["scenarios"]
    assert defaults["segment"].values.tolist() == ["A", "BBB", "BB", "B", "CCC"]
    assert defaults.attrs["summary"]["periods"] == 45


def test_the_settings_of_format_1_are_still_valid():
    assert validated(Study, obligor.open_result(FORMAT_1).manifest.study).capital.levels == (0.99,)


def test_every_setting_of_format_1_keeps_its_key_and_value():
    stored = json.loads(FORMAT_1.with_name("format_1_study.json").read_text())

    def known_then(now, then):
        """Tables may have gained keys, also inside lists."""
        if isinstance(then, dict):
            return {key: known_then(now[key], value) for key, value in then.items()}
        if isinstance(then, list):
            return [known_then(*pair) for pair in zip(now, then, strict=True)]
        return now

    assert known_then(validated(Study, stored).model_dump(mode="json"), stored) == stored


def test_what_is_not_a_readable_result_is_refused(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(obligor.InputError, match="Upgrade obligor"):
        obligor.open_result(folder)
    (folder / "manifest.json").write_text("{")
    with pytest.raises(obligor.InputError, match="damaged"):
        obligor.open_result(folder)
    (folder / "manifest.json").unlink()
    with pytest.raises(obligor.InputError, match="neither a folder"):
        obligor.open_result(folder)


def test_the_previous_run_is_never_from_a_later_date(tmp_path):
    for label in ("2019-12-31", "2020-12-31", "2021-12-31"):
        shutil.copytree(FORMAT_1, tmp_path / "book" / label / "run")

    def previous(as_of):
        found = previous_run(str(tmp_path), "book", as_of)
        return found and Path(found.location).parent.name

    assert previous(date(2021, 12, 31)) == "2020-12-31"
    assert previous(date(2019, 12, 31)) == "2019-12-31"
    assert previous(date(2018, 12, 31)) is None
    assert previous(None) == "2021-12-31"


@pytest.mark.slow
def test_out_replaces_an_earlier_result_and_keeps_other_files(cli, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    for year, periods in ((2010, 35), (2020, 45)):
        cli("defaults", DEMO / "defaults.csv", "--as-of", f"{year}-12-31", "--out", "out")
        assert obligor.open_result("out/result.zarr").summary["defaults"]["periods"] == periods
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"
    assert not list((tmp_path / "out").glob(".*"))


def test_an_unwritable_folder_is_named_before_the_work(cli, tmp_path):
    (tmp_path / "taken").write_text("a file")
    assert "Cannot write to" in cli("defaults", DEMO / "defaults.csv", "--out", "taken/out", expect=1).err


def test_leftovers_of_a_killed_writer_go_and_those_of_a_live_one_stay(tmp_path):
    script = "import os, sys, pathlib; from obligor.lib.io.atomic import atomic_folder\n"
    script += "with atomic_folder(pathlib.Path(sys.argv[1])): os._exit(9)"
    subprocess.run([sys.executable, "-P", "-c", script, tmp_path / "killed"], check=False)
    [leftover] = tmp_path.iterdir()
    with atomic_folder(tmp_path / "first") as live:
        with atomic_folder(tmp_path / "second"):
            pass
        assert live.exists() and not leftover.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second"]


def test_names_become_distinct_plain_folders():
    names = ["a/b", "a-b", "..", ".", "a b", "x" * 100, "x" * 99]
    folders = [folder_name(name) for name in names]
    assert len(set(folders)) == len(names)
    assert not any("/" in folder or folder.startswith(".") for folder in folders)


@pytest.mark.parametrize("name", ["report.html", "result.zarr", "manifest.json"])
def test_out_spares_a_users_own_file(cli, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "not from an earlier run" in cli("defaults", DEMO / "defaults.csv", "--out", ".", expect=2).err
    assert (tmp_path / name).read_text() == "mine"


def test_a_lost_or_damaged_chunk_is_an_error(cli, tmp_path):
    cli("defaults", DEMO / "defaults.csv", "--out", "out")
    chunk = next(file for file in tmp_path.glob("out/result.zarr/defaults/*/c/0") if file.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(obligor.ObligorError, match="is damaged"):
        obligor.open_result("out")["defaults"]
    chunk.unlink()
    with pytest.raises(obligor.ObligorError, match="is missing"):
        obligor.open_result("out")["defaults"]


def test_a_result_without_checksums_warns_of_an_absent_chunk(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    (folder / "result.zarr/capital/loss/c/0").unlink()
    with pytest.warns(obligor.ObligorWarning, match="part of loss, which reads as NaN"):
        obligor.open_result(folder)["capital"]
