import os
import time

from obligor.lib.io.digest import file_digest
from obligor.lib.io.workspace import kept_entry, trim

DAY = 86_400


def keep(workspace, shelf, name, days_unused):
    entry = kept_entry(workspace, shelf, name)
    entry.mkdir(parents=True)
    (entry / "content").write_bytes(bytes(100))
    os.utime(entry, (time.time() - days_unused * DAY,) * 2)


def kept(workspace):
    return sorted(entry.name.partition("-")[0] for entry in workspace.glob("*/*"))


def test_the_entries_used_longest_ago_go_first_whatever_their_shelf(tmp_path):
    for shelf, name, days in (("sst", "a", 9), ("loans", "b", 7), ("cache", "c", 5), ("sst", "d", 3)):
        keep(tmp_path, shelf, name, days)
    kept_entry(tmp_path, "sst", "a")
    trim(tmp_path, most_bytes=250)
    assert kept(tmp_path) == ["a", "d"]


def test_what_another_run_may_be_reading_stays(tmp_path):
    keep(tmp_path, "loans", "today", 0.5)
    keep(tmp_path, "loans", "earlier", 2)
    (tmp_path / "prefect" / "database").mkdir(parents=True)
    trim(tmp_path, most_bytes=0)
    assert kept(tmp_path) == ["database", "today"]


def test_a_folders_hash_follows_its_files_but_not_a_workspace_in_it(tmp_path):
    (tmp_path / ".zattrs").write_text("1")
    before = file_digest(tmp_path)
    keep(tmp_path / ".obligor", "loans", "a", 0)
    assert file_digest(tmp_path) == before
    (tmp_path / ".zattrs").write_text("2")
    assert file_digest(tmp_path) != before


def test_a_patterns_hash_follows_the_files_it_matches(tmp_path):
    (tmp_path / "a1.nc").write_text("1")
    before = file_digest(tmp_path / "a**.nc")
    (tmp_path / "b1.nc").write_text("1")
    assert file_digest(tmp_path / "a*.nc") == before
    (tmp_path / "a2.nc").write_text("1")
    assert file_digest(tmp_path / "a*.nc") != before
