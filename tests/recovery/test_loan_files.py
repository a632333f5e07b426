"""Layouts, archives, refusals and the Parquet store."""

import gzip
import io
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.errors import InputError
from obligor.lib.loans import archives, follow, performance, store
from obligor.lib.loans import tape as tape_module
from obligor.lib.loans.generate import generate_loan_files
from obligor.lib.loans.layouts import layout_of

SMALL = {"loans": 250, "seed": 5, "years": range(2007, 2008), "cut_off": date(2011, 6, 30)}


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    sample = generate_loan_files(tmp_path_factory.mktemp("texts"), zipped=False, **SMALL)
    return sample, *(path.read_bytes() for path in sample.paths)


@pytest.fixture
def put(tmp_path):
    def write(**contents):
        for name, content in contents.items():
            (tmp_path / name).write_bytes(content)
        return [tmp_path / name for name in contents]

    return write


def zipped(entries):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in entries.items():
            archive.writestr(name, data)
    return content.getvalue()


def figures(tape):
    return tape.loans.height, tape.defaults.height, tape.total_loss


def truth(sample):
    return sample.loans, sample.defaults, sample.total_loss


def test_the_reader_finds_the_generated_truth(generated, tape):
    assert figures(tape) == truth(generated)
    assert sum(vintage.rows for vintage in tape.vintages) == generated.rows
    found = tape.defaults.join(generated.truth, on="loan", suffix="_true")
    for name in ("default_month", "ead", "loss"):
        assert found[name].eq_missing(found[f"{name}_true"]).all()
    assert {kind for kind, count in tape.faults.items() if count} <= {"undisclosed_losses"}


@pytest.mark.parametrize("release", [8, 13, 14, 15, 17, 19, 20, 21, 24, 25, 26, 27, 28, 29, 35, 48])
@pytest.mark.slow
def test_the_same_loans_give_the_same_results_in_every_layout(texts, read, tmp_path, release):
    sample = generate_loan_files(tmp_path / "old", release=release, **SMALL)
    old, new = read(sample.paths), read(texts[0].paths)
    assert figures(old) == figures(new) == truth(sample)
    assert old.defaults.drop("loan", "reconciled").equals(new.defaults.drop("loan", "reconciled"))
    assert old.loans.drop("loan").equals(new.loans.drop("loan")) and old.faults == new.faults


def test_thirty_one_origination_fields_are_told_apart_by_content():
    start = "700|200605|N|203604||0|1|P|80|30|150000|80|6.25|T|N|FRM|GA|SF|303|F06Q10000002|N|360|1|OTHER|"
    assert layout_of(start + "N|||N|7|N|9999", "origination", "x").release == 47
    assert layout_of(start + "Other servicers|||9||2|N", "origination", "x").release == 27


def test_the_last_bar_of_a_release_47_row_is_a_field(texts, read, put):
    sample, origination, rows = texts
    assert rows.splitlines()[0].endswith(b"|")
    assert read(sample.paths).vintages[0].releases == "47+"
    with pytest.raises(InputError, match=r"34 fields. A Release 47 row has 35 and often ends in \|"):
        read(put(a=origination, b=rows.replace(b"|\n", b"\n")))


def test_rows_are_followed_block_by_block_without_the_origination_fields(texts, read, tmp_path, monkeypatch):
    whole = tape_module.read_loans(texts[0].paths, workspace=tmp_path / "whole")
    monkeypatch.setattr(performance, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(performance, "PART_BLOCKS", 5)
    monkeypatch.setattr(performance, "_EXITS_AT_ONCE", 40)
    shapes, advance = [], follow._advance

    def spy(loans, rows, *rest):
        shapes.append((len(rows[0]), len(rows)))
        return advance(loans, rows, *rest)

    monkeypatch.setattr(follow, "_advance", spy)
    blocks = read(texts[0].paths)
    assert blocks.loans.equals(whole.loans) and blocks.defaults.equals(whole.defaults)
    assert max(shapes) < (texts[0].rows / 4, 9)


def shuffled(text):
    lines = text.splitlines(keepends=True)
    return b"".join(np.random.default_rng(0).permutation(lines))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: b"loan|month|and|so|on\n" + text.replace(b"|", b" | ") + b"\n\n",
        lambda text: text.replace(b"OTHER", "SOCIÉTÉ".encode("cp1252")).rstrip(b"\n"),
        gzip.compress,
        shuffled,
    ],
)
def test_a_file_saved_again_reads_the_same(texts, read, put, change):
    assert figures(read(put(b=change(texts[2]), a=change(texts[1])))) == truth(texts[0])


@given(st.lists(st.decimals(-(10**9), 10**9, places=3), min_size=10, max_size=10))
def test_the_scan_reads_numbers_as_python_does(numbers):
    text = "|".join(["F06Q10000001", *map("{:f}".format, numbers), "x", "\n"]).encode()
    widths, found, letters = np.empty(1, np.int64), np.empty((11, 1)), np.empty((11, 1), np.uint8)
    buffers = np.empty(2, np.int64), widths, np.zeros((1, 16), np.uint8), found, letters
    performance._scan(np.frombuffer(text, np.uint8), *buffers)
    assert found[1:, 0].tolist() == [float(number) for number in numbers]
    assert widths[0] == 13 and not letters[1:].any()


def test_nested_zips_with_clutter_and_copies(texts, read, put):
    quarter = zipped({"x.txt": texts[2], "y.txt": texts[1], "__MACOSX/._x.txt": b"\0"})
    tape = read(
        put(full=zipped({"year.zip": zipped({"q.zip": quarter}), "notes.txt": b"Hello"}), again=texts[1])
    )
    assert figures(tape) == truth(texts[0])
    assert tape.warnings[:2] == (
        "Left out 'notes.txt': not loan files.",
        "Left out 'again': exact copies of other files.",
    )


def half(text):
    return text[: text.index(b"\n", len(text) // 2) + 1]


def with_field(text, place, value):
    lines = text.split(b"\n")
    fields = lines[4].split(b"|")
    fields[place - 1] = value
    return b"\n".join([*lines[:4], b"|".join(fields), *lines[5:]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: (a, b.replace(b"\n", b"|1\n")), "unknown layout: performance rows of 36 fields"),
        (lambda a, b: (a.replace(b"\n", b"||\n"), b), "unknown layout: origination rows of 33 fields"),
        (lambda a, b: (a, b"F107Q1000001|200701|1|0|0|360|||||5\n"), "Releases 1 to 7"),
        (lambda a, b: (a, b.replace(b"|", b",")), "saved again with .,."),
        (lambda a, b: (a, b[:-30]), r"row \d+: \d+ fields where the first row has 35. The file is cut off"),
        (lambda a, b: (a[:-30], b), "row 250: .* cut off"),
        (lambda a, b: (a, half(b)), "f1 is cut off: it lacks the last"),
        (lambda a, b: (half(a), b), "f0 is cut off: it lacks the last"),
        (lambda a, b: (a, b[: len(b) // 2] + bytes(20_000)), "cut off|damaged"),
        (lambda a, b: (a, b""), "is empty"),
        (lambda a, b: (a,), "no performance file goes with it"),
        (lambda a, b: (a, b.replace(b"F07Q", b"F107Q")), "Loan ids changed in Release 27"),
        (lambda a, b: (a, b, a + b"\n", b + b"\n"), "is in both"),
        (lambda a, b: (a + a.splitlines(True)[0], b), "row 251.* an earlier row has the same loan"),
        (
            lambda a, b: (a, with_field(b, 2, b"200713")),
            r"row 5, column '2 \(month\)', value '200713': not a month",
        ),
        (lambda a, b: (a, with_field(b, 3, b"1,000")), "row 5.*'1,000': not a number"),
        (lambda a, b: (a, with_field(b, 3, b"1 000")), "row 5.*'1 000': not a number"),
        (lambda a, b: (a, with_field(b, 3, b"-5")), "row 5.*'-5': outside the possible range"),
        (lambda a, b: (a, with_field(b, 4, b"late")), "row 5.*neither a number of months"),
        (lambda a, b: (a, with_field(b, 9, b"44")), "row 5.*not a code that Freddie Mac uses"),
        (lambda a, b: (with_field(a, 11, b""), b), r"row 5, column '11 \(amount\)'.*missing"),
        (lambda a, b: (zipped({"a": a, "b": b})[:-200],), "damaged or cut-off archive"),
        (lambda a, b: (a, gzip.compress(b)[:-200]), "damaged or cut-off archive"),
        (lambda a, b: (zipped({"../a": a, "b": b}),), "unsafe: the entry '../a' points outside"),
        (lambda a, b: (zipped({"notes": b"Hello"}),), "No Freddie Mac loan file"),
    ],
)
def test_a_bad_file_is_refused_and_leaves_nothing_wrong_behind(texts, read, put, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read(put(**{f"f{i}": content for i, content in enumerate(change(*texts[1:]))}))
    assert not list(tmp_path.glob(".obligor/loans/.partial*"))


def test_files_are_found_by_a_pattern(texts, read, put, tmp_path):
    put(a1=texts[1], a2=texts[2], b=b"")
    assert figures(read(tmp_path / "a**")) == truth(texts[0]) and archives.holds_loan_files(tmp_path / "a**")
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "c**")


def test_limits_on_zips(read, put, monkeypatch):
    nested = b"Hello"
    for _ in range(archives.MAX_DEPTH + 1):
        nested = zipped({"inner": nested})
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED_BYTES", 100_000)
    monkeypatch.setattr(archives, "MAX_ENTRIES", 10)
    for content, message in (
        (nested, "nest more than 5 deep"),
        (zipped({"inner": zipped({"zeros": bytes(10**6)})}), "would unzip to more than"),
        (gzip.compress(bytes(10**6)), "would unzip to more than"),
        (zipped({str(number): b"" for number in range(11)}), "more than 10 entries"),
    ):
        with pytest.raises(InputError, match=f"refused as unsafe: .*{message}"):
            read(put(archive=content))


def test_only_new_content_is_parsed(texts, read, put, tmp_path, monkeypatch):
    parsed = []
    monkeypatch.setattr(
        tape_module, "ingest", lambda v, folder: (parsed.append(v.label), store.ingest(v, folder))
    )
    first = read(texts[0].paths)
    renamed = put(renamed=zipped({"a": texts[1], "b": texts[2]}))
    again = read(renamed)
    assert again.loans.equals(first.loans) and again.defaults.equals(first.defaults)
    later = generate_loan_files(tmp_path / "later", **SMALL | {"years": range(2008, 2009)})
    assert read([*renamed, *later.paths], default_days=90, as_of=date(2010, 1, 1)).loans.height == 500
    assert parsed == ["2007Q1", "2008Q1"]
    read(put(a=texts[1], b=with_field(texts[2], 4, b"01")))
    assert len(parsed) == 3
    monkeypatch.setattr("obligor.lib.io.workspace.code_digest", lambda: "edited")
    read(renamed)
    assert len(parsed) == 4


def test_a_damaged_store_is_rebuilt_and_concurrent_runs_agree(texts, read, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        tapes = list(pool.map(lambda _: read(texts[0].paths), range(3)))
    assert {figures(tape) for tape in tapes} == {truth(texts[0])}
    (folder,) = (file.parent for file in tmp_path.glob(".obligor/loans/*/exits.parquet"))
    assert pl.read_parquet(store.month_files(folder)).height == texts[0].rows
    (folder / "months-0000.parquet").unlink()
    assert read(texts[0].paths, default_days=90).defaults.height >= texts[0].defaults
    (folder / "exits.parquet").write_bytes(b"PAR1")
    assert figures(read(texts[0].paths, as_of=date(2020, 1, 1))) == truth(texts[0])


def test_a_first_loan_that_is_broken_in_two_is_no_title(texts, read, put):
    _, origination, monthly = texts
    with pytest.raises(InputError, match="row 1: 16 fields"):
        read(put(one=origination.replace(b"|FRM|", b"|FRM\n|", 1), other=monthly))
