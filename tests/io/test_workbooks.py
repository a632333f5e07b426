"""What only a workbook can hold: formats, formulas, error values, hidden sheets and stray cells."""

import re
import zipfile
from datetime import date, datetime

import openpyxl
import pytest
import xlsxwriter

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.errors import InputError
from obligor.lib.io.settings import source_of
from obligor.lib.io.table import read_table
from obligor.schemas.tables.points import PointsSchema


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def saved(tmp_path):
    def save(book, change=lambda xml: xml):
        """`change` rewrites the first sheet's XML, as other programs would write it."""
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
            zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
        ):
            for name in old.namelist():
                new.writestr(name, change(old.read(name)) if name.endswith("sheet1.xml") else old.read(name))
        return tmp_path / "b.xlsx"

    return save


def prefixed(xml):
    return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


def test_every_digit_is_kept_under_a_merged_title(saved):
    rows = [("007", 1234567.5, 1.234567890123e-11), ("NA", 3.125, 0.1 + 0.125)]
    book = workbook(["Loan book"], [], ["id", "ead", "pd"], *rows)
    book.active.merge_cells("A1:C1")
    assert read_portfolio(saved(book)).frame.rows() == rows


@pytest.mark.parametrize("change", [lambda xml: xml, prefixed])
@pytest.mark.parametrize("options", [{}, {"percent": ("lgd",)}, {"decimal": "comma"}])
def test_a_cell_shown_as_a_percentage_is_that_percentage(saved, change, options):
    book = workbook(["id", "ead", "LTV %", "PD %", "LGD %"], ["a", 2.5, 1.2, 0.01125, 45])
    for cell, shown in {"C2": "0%", "D2": "0.000%", "E2": '0"%"'}.items():
        book.active[cell].number_format = shown
    frame = read_portfolio(saved(book, change), **options).frame
    assert frame.select("ead", "ltv", "pd", "lgd").row(0) == (2.5, 1.2, 0.01125, 0.45)


def test_the_decimal_option_settles_text_and_leaves_true_numbers_alone(saved):
    path = saved(workbook(["id", "ead"], ["a", "1.234"], ["b", 1.234]))
    with pytest.raises(InputError, match="--decimal"):
        read_portfolio(path)
    assert read_portfolio(path, decimal="comma").frame["ead"].to_list() == [1234, 1.234]


@pytest.mark.parametrize(
    ("cell", "cause"), [("#DIV/0!", "a formula failed"), ("=1/2", "without a stored result")]
)
def test_a_formula_without_a_value_is_not_an_empty_cell(saved, cell, cause):
    with pytest.raises(InputError, match=f"row 3, column 'w_a'.*{cause}"):
        read_portfolio(saved(workbook(["id", "ead", "w_a"], ["a", 1, 1], ["b", 1, cell])))
    book = read_portfolio(saved(workbook(["id", "ead", "note"], ["a", 1, cell])))
    assert book.frame["ead"].to_list() == [1]


def test_a_stored_result_is_read_but_not_the_zero_that_a_script_leaves(tmp_path):
    def write(*results):
        with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["id", "ead"])
            for row, result in enumerate(results, start=1):
                sheet.write(row, 0, f"loan {row}")
                sheet.write_formula(row, 1, f"=5*{row - 1}", None, result)
        return tmp_path / "b.xlsx"

    assert read_portfolio(write(0, 5)).frame["ead"].to_list() == [0, 5]
    with pytest.raises(InputError, match="without a stored result"):
        read_portfolio(write(0, 0))


def test_two_sheets_need_a_choice_unless_one_is_hidden_or_empty(saved):
    book = workbook(["id", "ead"], [1, 5])
    book.create_sheet("Empty")
    for row in (["id", "ead"], [1, 7]):
        (book["Q4"] if "Q4" in book else book.create_sheet("Q4")).append(row)
    with pytest.raises(InputError, match=r"'Sheet', 'Q4'.*--sheet"):
        read_portfolio(saved(book))
    book["Q4"].sheet_state, book.active.row_dimensions[2].hidden = "hidden", True
    visible = read_portfolio(saved(book))
    assert visible.frame.row(0) == ("1", 5.0)
    assert "not the hidden 'Q4'" in visible.warnings[0] and "filtered out" in visible.warnings[1]
    assert read_portfolio(saved(book), sheet="q4").frame.row(0) == ("1", 7.0)


def test_dates_since_1904_and_dates_that_were_half_converted(saved):
    book = workbook(["time", "lat", "lon"], [datetime(2020, 3, 1, 13, 5), 1, 1], ["25/01/2020", 1, 1])
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    table = read_table(source_of(saved(book)), PointsSchema)
    assert table.frame["time"].to_list() == [date(2020, 3, 1), date(2020, 1, 25)]
    assert "swapped their day and month" in table.warnings[0]


def test_a_far_value_is_refused_before_loading_but_a_far_format_is_harmless(saved):
    book = workbook(["id", "ead"], ["a", 1])
    book.active["ALL900000"].number_format = "0.0"
    assert len(read_portfolio(saved(book))) == 1
    book.active["ALL900000"] = "x"
    with pytest.raises(InputError, match="row 900,000 and column 1,000"):
        read_portfolio(saved(book, lambda xml: re.sub(rb"<dimension[^>]*>", b"", xml)))


def ods(path, last_cell, repeats=1):
    """One loan whose LTV is `last_cell`, and the empty rest of the sheet, as LibreOffice writes them."""
    spaces = {
        name: f"urn:oasis:names:tc:opendocument:xmlns:{name}:1.0" for name in ("office", "table", "text")
    }
    spaces["calcext"] = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
    declared = " ".join(f'xmlns:{name}="{url}"' for name, url in spaces.items())
    words = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    content = f"""<office:document-content {declared}>
        <office:body><office:spreadsheet><table:table table:name="Book"
        ><table:table-row>{"".join(map(words.format, ["id", "ead", "LTV %"]))}</table:table-row
        ><table:table-row table:number-rows-repeated="{repeats}"><table:table-cell office:value-type="float"
        office:value="7" table:number-columns-repeated="2"/>{last_cell}</table:table-row
        ><table:table-row table:number-rows-repeated="1048570"
        ><table:table-cell table:number-columns-repeated="1024"/></table:table-row
        ></table:table></office:spreadsheet></office:body></office:document-content>"""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content)
    return path


def test_ods_percentages_errors_and_size(tmp_path):
    percentage = '<table:table-cell office:value-type="percentage" office:value="1.2"/>'
    error = (
        '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#DIV/0!</text:p></table:table-cell>"
    )
    assert read_portfolio(ods(tmp_path / "b.ods", percentage, 2)).frame.rows() == [("7", 7.0, 1.2)] * 2
    with pytest.raises(InputError, match="row 2, column 'LTV %', value '#DIV/0!'"):
        read_portfolio(ods(tmp_path / "b.ods", error))
    with pytest.raises(InputError, match="more than 10,000,000 rows"):
        read_portfolio(ods(tmp_path / "b.ods", percentage, 10**9))
