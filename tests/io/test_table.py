"""A file as people save it gives the same book as a clean one, or a message that says what to do."""

import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.errors import InputError
from obligor.lib.io import files, raw, text

CLEAN = "obligor,ead,lgd,pd\n007,1234567.5,0.45,0.011\nNA,2000,1,0\nCôte,3.125,0.6,0.25\n"
EXPECTED = {
    "obligor": ["007", "NA", "Côte"],
    "ead": [1234567.5, 2000.0, 3.125],
    "lgd": [0.45, 1.0, 0.6],
    "pd": [0.011, 0.0, 0.25],
}
GERMAN = "obligor;ead;lgd;pd\n007;1.234.567,5;0,45;0,011\nNA;2.000;1;0\nCôte;3,125;0,6;0,25\n"
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decomposed accents": CLEAN.replace("ô", "o\u0302").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": GERMAN.encode(),
    "declared delimiter": ("sep=;\n" + GERMAN).encode(),
    "spaces in thousands": GERMAN.replace("1.234.567", "1\u00a0234\u00a0567")
    .replace("2.000", "2 000")
    .encode(),
    "thousands": CLEAN.replace("1234567.5", '"$1,234,567.50"').replace("2000", '"2,000"').encode(),
    "percent signs": "id,ead,lgd,pd\n007,1234567.5,45%,1.1 %\nNA,2000,100%,0\nCôte,3.125,60%,25%".encode(),
    "in percent": "id,ead,LGD (%),pd_pct\n007,1234567.5,45,1.1\nNA,2000,100,0\nCôte,3.125,60,25".encode(),
    "full-width digits": CLEAN.replace("2000", "\uff12\uff10\uff10\uff10").encode(),
    "other names": CLEAN.replace("obligor,ead,lgd,pd", " Borrower , EXPOSURE (EUR),Lgd,PD ").encode(),
    "titles and blanks": ("Loan book,,,\nAs of:,2024-03-31\n\n" + CLEAN.replace("\n", "\n,,,\n\n")).encode(),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").encode(),
    "padded quotes": CLEAN.replace("NA,", ' "NA" , ').encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "book.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_portfolio(path, **options)


def refusal(tmp_path, content, **options):
    with pytest.raises(InputError) as error:
        read(tmp_path, content, **options)
    assert "book.csv" in str(error.value)
    return str(error.value)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_book(tmp_path, form):
    assert read(tmp_path, FORMS[form]).frame.to_dict(as_series=False) == EXPECTED


@given(
    st.lists(st.integers(0, 10**13), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
)
def test_grouped_amounts_read_back_exactly(tmp_path_factory, cents, marks):
    written = [f"{c // 100:,}.{c % 100:02d}".translate(str.maketrans(",.", marks)) for c in cents]
    book = read(tmp_path_factory.mktemp("t"), "id;ead\n" + "".join(f"x;{cell}\n" for cell in written))
    assert book.frame["ead"].to_list() == [c / 100 for c in cents]


@pytest.mark.parametrize(
    ("content", "hint", "options", "column", "expected"),
    [
        ("id;ead\na;1.234\nb;5", "--decimal", {"decimal": "comma"}, "ead", [1234, 5]),
        ('id,ead\na,"1,234"\nb,5', "--decimal", {"decimal": "point"}, "ead", [1234, 5]),
        ("id,ead,pd\na,1,2.5\nb,1,0.5", "--percent pd", {"percent": ("pd",)}, "pd", [0.025, 0.005]),
        ("id,ead,pd\na,1,2.5%\nb,1,0.5", "--fraction pd", {"fraction": ("pd",)}, "pd", [0.025, 0.5]),
        ("id,ead,PD %\na,1,0.5\nb,1,0.1", "--percent pd", {"percent": ("pd",)}, "pd", [0.005, 0.001]),
        ("id,ead,LTV %\na,1,0.8\nb,1,1.2", "--fraction ltv", {"fraction": ("ltv",)}, "ltv", [0.8, 1.2]),
        ("id,lent\na,1", "--columns ead=NAME", {"columns": {"ead": "Lent"}}, "ead", [1]),
        ("id,ead,EAD\na,1,2", "--columns ead=NAME", {"columns": {"ead": "EAD"}}, "ead", [2]),
        (
            "id,ead\nЖилищный,1".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            "obligor",
            ["Жилищный"],
        ),
    ],
)
def test_ambiguity_stops_and_names_the_option_that_settles_it(
    tmp_path, content, hint, options, column, expected
):
    assert hint in refusal(tmp_path, content)
    assert read(tmp_path, content, **options).frame[column].to_list() == expected


def test_faults_are_listed_together_with_their_rows_in_the_file(tmp_path):
    message = refusal(tmp_path, 'Title\n\nid,Exposure,pd\n"a\nb",-3,0.1\n\nc,5,abc\nd,,0.1\n')
    assert "3 faults" in message
    assert "row 4, column 'Exposure', value '-3': ead must be at least 0" in message
    assert "row 7, column 'pd', value 'abc': not a number" in message
    assert "row 8, column 'Exposure': ead is missing" in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("id,ead\n", "no rows"),
        ("id,ead\nCôte,1\n".encode() + b"C\xf4te,2", "row 3: a byte that is not UTF-8"),
        ("id,ead\na,1\nb,2\nAcme, Inc,3\n", "row 4: 3 cells under 2 headers"),
        ('id,ead\n"a,1\nb,2\n', "row 2: a quotation mark"),
        ("id,ead,ead\na,1,2\n", "more than one column"),
        ("id,ead\na,inf\n", "not a number"),
        ("id,ead\na,\u0663\n", "not a number"),
        ("id,ead\na,1e999\n", "too large"),
        ("id,ead\na,1\nb,2\nTotal,3\n", "a row of totals"),
        (
            "id,ead\na,1\nb,2\nNorth Total,3\nc,4\n",
            "row 4, column 'id', value 'North Total': a row of totals",
        ),
        ("id,ead\na,$1\nb,2 USD\nc,¥200\n", "row 4, column 'ead', value '¥200': an earlier row is in USD"),
        ("id,ead\n#REF!,1\n", "a formula failed"),
        ("id,ead\n#N/A,1\n", "obligor is missing"),
        ("<html><table><tr><td>id</td></tr></table>", "holds HTML"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut-off gzip"),
        (b"PAR1 and no more", "Parquet"),
        (b"PK\x03\x04 and no more", "not a readable workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
    ],
)
def test_broken_files_name_their_cause(tmp_path, content, cause):
    assert cause in refusal(tmp_path, content)


def test_an_obligor_may_be_called_total(tmp_path):
    assert len(read(tmp_path, "id,ead\na,1\nb,2\nTotal,9\n")) == 3


def test_where_keeps_matching_rows_and_says_when_there_are_none(tmp_path):
    content = "id,ead,Desk\na,1,North\nb,x,South\nc,3, north\n"
    assert read(tmp_path, content, where={"desk": "NORTH"}).frame["obligor"].to_list() == ["a", "c"]
    assert "It has 'North', 'South'" in refusal(tmp_path, content, where={"desk": "West"})


def test_spellings_of_a_rating_are_merged(tmp_path):
    book = read(tmp_path, "id,ead,rating\na,1,BB-\nb,1, bb\u2013\nc,1,BB-\n")
    assert book.frame["rating"].to_list() == ["BB-"] * 3


def test_an_empty_optional_column_counts_as_absent(tmp_path):
    book = read(tmp_path, "id,ead,pd\na,1,\nb,2,\n")
    assert not book.has("pd") and "'pd', which is empty" in book.warnings[0]


@pytest.mark.parametrize("twin", ["ACME Ltd", "Acme Ltd.", "Acme  Ltd", "\uff21cme Ltd"])
def test_names_that_are_nearly_alike_stay_apart_with_a_warning(tmp_path, twin):
    book = read(tmp_path, f"id,ead\nAcme Ltd,1\nBolt,1\nBolt,2\n{twin},2\n")
    assert book.frame["obligor"].n_unique() == 3
    assert f"such as 'Acme Ltd', {twin!r}." in book.warnings[0]


def test_skipped_titles_are_reported(tmp_path):
    assert "Skipped 2 title row(s)" in read(tmp_path, FORMS["titles and blanks"]).warnings[0]


@pytest.mark.parametrize(
    ("limit", "value", "content", "unit"),
    [
        ("MAX_ROWS", 2, CLEAN, "rows"),
        ("MAX_ROWS", 2, CLEAN.strip(), "rows"),
        ("MAX_LINE", 23, CLEAN, "characters in a line"),
        ("MAX_COLUMNS", 3, CLEAN, "columns"),
        ("MAX_CELLS", 11, CLEAN, "cells"),
        ("MAX_BYTES", 50, CLEAN, "bytes"),
        ("MAX_BYTES", 5000, gzip.compress(CLEAN.encode() * 1000, mtime=0), "bytes once unzipped"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, value, content, unit):
    for module in (files, raw, text):
        monkeypatch.setattr(module, limit, value, raising=False)
    assert f"more than {value:,} {unit}" in refusal(tmp_path, content)


@pytest.mark.parametrize(
    ("header", "cells", "column", "expected"),
    [
        ("Maturity (months)", ("84", "6"), "maturity", [7, 0.5]),
        ("Maturity [days]", ("730", "73"), "maturity", [2, 0.2]),
        ("Maturity (years)", ("84", "6"), "maturity", [84, 6]),
        ("PD (bps)", ("3", "0.5"), "pd", [0.0003, 0.00005]),
        ("LTV %", ("80", "120"), "ltv", [0.8, 1.2]),
        ("sector", ("retail.", "re\u00adtail"), "sector", ["re\u00adtail"] * 2),
        ("rating", ("#N/A", "NA"), "rating", [None, "NA"]),
        ("*", ("x", "y"), "(*)", ["x", "y"]),
    ],
)
def test_a_column_is_read_in_the_sense_of_its_header(tmp_path, header, cells, column, expected):
    book = read(tmp_path, f"id,ead,{header}\na,1,{cells[0]}\nb,1,{cells[1]}\n")
    assert book.frame[column].to_list() == expected


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("id,ead,note\na,5,\nb,1,234,\n", "Row 3 has 4 cells under 3 headers"),
        ("id,ead,w_a\na,5,1\nb,1", "Row 3 has 2 cells under 3 headers"),
        ("id,ead,w_a\na,5,1\nb,1,#N/A\n", "say #N/A, and count as empty"),
        ("id,ead,\na,5,\nb,1,234\n", "no header in '(column 3)'"),
        ("id,ead\n1.23457E+11,5\n1.23457E+11,1\n", "a spreadsheet has rounded"),
        ("id,ead\nO'Neil,5\nO\u2019Neil,1\n", "kept apart"),
    ],
)
def test_signs_of_damage_are_reported(tmp_path, content, doubt):
    (warning,) = read(tmp_path, content).warnings
    assert doubt in warning


def test_a_delimiter_after_every_row_is_no_sign_of_damage(tmp_path):
    assert read(tmp_path, "id,ead\na,5,\n\nb,1,\n").warnings == ()


def test_a_name_that_is_shielded_from_spreadsheets_is_the_name(tmp_path):
    assert read(tmp_path, 'id,ead\n="007",1\n').frame["obligor"].to_list() == ["007"]


def test_where_takes_our_name_for_a_mapped_column(tmp_path):
    book = read(tmp_path, "id,ead,Note\na,1,B\nb,2,A\n", columns={"rating": "Note"}, where={"Rating": "A"})
    assert book.frame["obligor"].to_list() == ["b"]


def test_a_name_too_long_for_the_system_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_portfolio(tmp_path / ("x" * 300))
