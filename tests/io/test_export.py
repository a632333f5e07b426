import openpyxl
import polars as pl

from obligor.lib.io.export import write_table

NAMES = ["=1+1", "{=SUM(A1)}", "@cmd", "-2", "https://example.org", "007"]


def test_text_stays_text_in_spreadsheets(tmp_path):
    write_table(pl.DataFrame({"=name": NAMES, "es": [-1.5, 2, 3, 4, 5, float("nan")]}), tmp_path / "out")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (name, "s") for name in ["=name", *NAMES]
    ]
    assert [cell.value for cell in sheet["B"]][1:] == [-1.5, 2, 3, 4, 5, None]
    assert (tmp_path / "out.csv").read_text().splitlines()[:5] == [
        "'=name,es",
        "'=1+1,-1.5",
        "{=SUM(A1)},2.0",
        "'@cmd,3.0",
        "'-2,4.0",
    ]
