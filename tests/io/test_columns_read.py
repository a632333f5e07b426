"""Every command says which columns it read as what: in the terminal, in its JSON and in its report."""

from pathlib import Path

import pytest

import obligor
from obligor.lib.analysis import Context
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.io import codec
from obligor.lib.io.columns_read import recording
from obligor.lib.io.held import held
from obligor.lib.registry import run_inline
from obligor.schemas.settings.base import Source
from obligor.schemas.settings.study import Study

CASES = Path(__file__).parent / "cases"
BOOK = "Borrower,Drawn (EUR m),LGD,Grade,Desk,<b>Notes\na,10,0.4,A,x,\nb,20,0.5,B,x,new\nc,5,0.5,B,y,\n"


@pytest.mark.slow
def test_the_terminal_the_json_and_the_report_agree(cli, tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    (tmp_path / "moves.csv").write_text("Von,A,B,D,Total\nA,90,9,1,100\nB,10,80,10,100\n")
    flags = "--matrix moves.csv --where Desk=x --scenarios 2000 --no-contributions --out run --json"
    answer = cli("capital", "book.csv", *flags.split())
    book, matrix = sorted(answer.json["columns_read"], key=lambda table: table["file"])
    used = {"obligor": "Borrower", "lgd": "LGD", "rating": "Grade", "drawn": "Drawn (EUR m)"}
    assert book["used"] == used | {"where Desk": "Desk"}
    assert (book["other"], book["amounts"]) == (["<b>Notes"], "millions of EUR")
    assert (matrix["used"], matrix["other"]) == ({"from": "Von", "A": "A", "B": "B", "D": "D"}, ["Total"])
    assert "moves.csv: read from = 'Von', A, B, D; other columns: 'Total'" in answer.err
    assert list(obligor.open_result("run").manifest.columns_read) == answer.json["columns_read"]
    report = (tmp_path / "run" / "report.html").read_text()
    assert "drawn = “Drawn (EUR m)”" in report and "&lt;b&gt;Notes" in report


def test_a_wide_history_names_its_cohort_sizes_and_not_its_total(tmp_path):
    rows = [
        f"{2011 + t},{a + b},{a},{b},{500 + 9 * t},{300 + 7 * t}"
        for t, (a, b) in enumerate([(1, 9), (0, 6), (3, 17), (2, 12), (0, 5), (1, 8), (4, 21), (1, 10)])
    ]
    (tmp_path / "wide.csv").write_text("\n".join(["Year,Alle,A_d,B_d,A_n,B_n", *rows]))
    with recording() as tables:
        read_default_counts(tmp_path / "wide.csv")
        read_default_counts(CASES / "total_column.csv")
    roles = {"A defaults": "A_d", "A obligors": "A_n", "B defaults": "B_d", "B obligors": "B_n"}
    assert (tables[0].used, tables[0].other) == ({"period": "Year"} | roles, ["Alle"])
    assert list(tables[-1].used) == ["period", "Farm defaults", "Shop defaults"]


def test_a_result_keeps_them_when_its_file_was_read_before_and_when_it_is_cached(tmp_path):
    read_portfolio(book := held(Source(path=CASES / "maturity_years.csv")))
    capital = {"scenarios": 2000, "contributions": False}
    study = Study(name="q4", inputs={"portfolio": book}, capital=capital)
    codec.save(run_inline(study, Context.of(study, None, None))["capital"], tmp_path)
    (table,) = codec.load(tmp_path).columns_read
    assert table.used["maturity"] == "maturity_years"
