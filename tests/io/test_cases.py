"""Small invented files that once gave a wrong number or advice that failed, with their right values."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.migration.reading import migrations_from, open_ratings
from obligor.schemas.settings.base import Source

CASES = Path(__file__).parent / "cases"
QUICK = "--scenarios 2000 --no-contributions"
PLUS = "--model creditrisk-plus --no-contributions"


@pytest.fixture
def run(cli, tmp_path):
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)

    def command(line, expect=0):
        answer = cli(*shlex.split(line), "--json", expect=expect)
        return " ".join(answer.err.split()) if expect else answer.json

    return command


def remedy(message, flag):
    """The first such flag in a message, with its value, as a user would copy it."""
    return re.search(rf'{flag} ("[^"]*"|[^\s,]*[^\s,.])', message)[0]


def migrations(name, as_of=None, **options):
    return migrations_from(open_ratings(Source(path=CASES / name, **options)), None, as_of)


def test_cohort_sizes_are_not_defaults():
    history = read_default_counts(CASES / "sizes_as_defaults.csv")
    assert (history.segments, history.total_defaults, history.obligors.sum()) == (("Farm", "Shop"), 100, 5885)
    assert read_default_counts(CASES / "sizes_as_defaults.csv", assume="counts").total_defaults == 5985


@pytest.mark.parametrize(
    ("name", "left_out"), [("total_column.csv", "a total"), ("counts_and_rates.csv", "Default rate (%)")]
)
def test_totals_and_rates_are_no_segments(name, left_out):
    history = read_default_counts(CASES / name)
    assert (history.segments, history.total_defaults) == (("Farm", "Shop"), 100)
    assert left_out in " ".join(history.warnings)


@pytest.mark.parametrize(
    ("name", "named", "flag", "exposure"),
    [
        ("total_in_german.csv", "row 6.*Summe", "--assume", 1000),
        ("subtotals_above.csv", "row 2.*Total Energy.*row 5.*Total Retail", "--assume", 1000),
        ("total_rounded.csv", "row 6.*Total", "--assume", 100),
        ("two_snapshots.csv", "reporting_date", "--where", 1000),
    ],
)
def test_rows_that_cannot_be_added_are_named_with_a_remedy_that_works(run, name, named, flag, exposure):
    message = run(f"capital {name}", expect=2)
    assert re.search(named, message)
    assert run(f"capital {name} {QUICK} {remedy(message, flag)}")["exposure"] == exposure


def test_repeated_loans(run):
    message = run("capital repeated_loans.csv", expect=2)
    assert "row 6, column 'loan_id'" in message
    assert run(f"capital repeated_loans.csv {QUICK} {remedy(message, '--assume')}")["exposure"] == 2000


def test_one_outlier_does_not_rescale_its_column(run):
    message = run(f"capital percent_advice.csv {PLUS}", expect=2)
    assert "row 22" in message and "outlier" in message and "--percent" not in message
    assert (
        "row 22 (4) is an outlier" in read_portfolio(CASES / "percent_advice.csv", percent="pd").warnings[0]
    )


def test_two_histories_of_one_obligor(run):
    message = run("calibrate two_currencies.csv --as-of 2017-12-31", expect=2)
    column, value = shlex.split(remedy(message, "--where"))[1].split("=")
    counts = migrations("two_currencies.csv", where={column: value}).counts.sum(axis=0)
    assert column == "currency" and counts.trace() == counts.sum() > 0


def test_a_withdrawal_on_default_leaves_the_falls_to_ca():
    assert migrations("withdrawn_for_default.csv").counts[..., -1].sum() == 6


def test_a_write_off_flag_is_no_weight(run):
    assert run(f"capital write_off_flag.csv {PLUS}")["var"]["0.999"] == pytest.approx(1700)


def test_weights_under_other_names(run):
    advice = remedy(" ".join(run(f"capital sector_weights.csv {PLUS}")["warnings"]), "--columns")
    for flag in (advice, "--columns w_North=North,w_South=South"):
        assert run(f"capital sector_weights.csv {PLUS} {flag}")["var"]["0.999"] == pytest.approx(2200)


def test_units_in_headers(run):
    assert read_portfolio(CASES / "maturity_years.csv").numbers("maturity").tolist() == [5] * 4
    assert read_portfolio(CASES / "per_mille.csv").numbers("pd").tolist() == [0.0003, 0.0008]
    assert run("backtest loss_and_var_units.csv --level 0.9 --simulations 199")["breaches"] == 2


@pytest.mark.slow
def test_new_loans_are_put_in_the_unit_of_the_book(run):
    answer = run("concentration book_in_euros.csv --new-loans new_loan_in_millions.csv --what-if 0")
    assert answer["new_loans"][0]["exposure"] == 200e6


def test_every_file_takes_reading_options(run):
    command = f"capital rated_book.csv --matrix tables.xlsx {QUICK}"
    advice = remedy(run(command, expect=2), "--sheet").replace("NAME", "Moves")
    assert advice == "--sheet matrix:Moves"
    assert (
        run(f"{command} {advice}")["el_exact"]
        == run(f"{command} --sheet Moves")["el_exact"]
        == pytest.approx(5.5)
    )


@pytest.mark.parametrize(
    ("arguments", "el"),
    [
        ("rated_book.csv --matrix matrix.csv --curves curves_ccc.csv", 8.077),
        ("side_by_side.xlsx", 3.5),
        ("outputs_beside.xlsx", 3.5),
        ("rated_book.csv --matrix subheading.csv", 10.5),
    ],
)
def test_what_is_not_used_does_not_stop_the_rest(run, arguments, el):
    assert run(f"capital {arguments} {QUICK}")["el_exact"] == pytest.approx(el, abs=5e-4)


@pytest.mark.parametrize(
    ("matrix", "said", "flag", "el"),
    [
        ("two_matrices.csv", "row 5: a second table starts", "--rows", 50 / 90 + 10),
        ("no_withdrawn_column.csv", "sums to 95", "--assume", 10.526),
    ],
)
def test_a_matrix_is_read_as_advised(run, matrix, said, flag, el):
    command = f"capital rated_book.csv --matrix {matrix} {QUICK}"
    message = run(command, expect=2)
    assert said in message
    assert run(f"{command} {remedy(message, flag)}")["el_exact"] == pytest.approx(el, abs=5e-4)


def test_rating_histories():
    assert migrations("outlook_column.csv").counts.sum() == 4
    assert migrations("cc_plus.csv").grades == ("BB", "B", "CCC")
    assert migrations("split_counts.csv").counts.tolist() == [[[90, 9, 1], [0, 45, 5]]]


def test_a_header_of_two_rows_and_a_footnote():
    for year, exposure in (("end 2031", 400), ("end 2030", 370)):
        book = read_portfolio(CASES / "two_row_header.xlsx", columns={"obligor": "Country", "ead": year})
        assert (book.numbers("ead").sum(), book.frame["rating"].to_list()) == (exposure, ["BB", "B"])
    book = read_portfolio(CASES / "footnote.csv")
    assert book.numbers("ead").sum() == 1000
    assert ["Source: finance dept" in note for note in book.warnings] == [True]


def test_returns_on_request(run):
    command = "backtest returns.csv --level 0.95 --simulations 199"
    assert run(f"{command} {remedy(run(command, expect=2), '--assume')}")["breaches"] == 1


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("capital rated_book.csv --matrix no_header.csv", "the header is missing"),
        ("check wrong_guess.csv", "no column for obligor.*taken for rating actions, because it has 'Rating"),
        ("loans csv_origination.csv", "is a Freddie Mac origination file"),
    ],
)
def test_a_refusal_names_the_cause(run, command, said):
    assert re.search(said, run(command, expect=2))


def test_supervisory_scenarios_are_covariates(run, shared_data):
    answer = run(f"check {shared_data / 'macro' / '2026_Final_Historic_Domestic.csv'}")
    assert answer["kind"] == "covariates" and "not counts" in answer["form"]["guessed because"]
