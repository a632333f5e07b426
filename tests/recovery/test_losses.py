"""Losses, defaults and data faults, on files written by hand."""

from datetime import date

import numpy as np
import pytest

from obligor.lib.errors import InputError
from obligor.lib.loans.book import default_history, live_book
from obligor.lib.recovery.workouts.trajectories import workouts_of

both_layouts = pytest.mark.parametrize("new", [False, True])
DEFAULTING = list(range(9))  # 180 days late in the seventh month
SALE = {9: "09", 15: 60_000, 17: -5_000, 28: 4_000, 22: -49_000}

# The two examples of Freddie Mac's General User Guide (October 2025).
REO_SALE = {9: "09", 28: 32272.58, 15: 37348.78, 14: 27843.41, 16: 0, 17: -15139.83}
SHORT_SALE = {9: "03", 28: 13021.51, 15: 99575.03, 14: 0, 16: 1733.83, 17: -21753.40, 13: 201103}


def faults(tape):
    return {kind: count for kind, count in tape.faults.items() if count}


@both_layouts
@pytest.mark.parametrize("with_loss_column", [False, True])
def test_the_worked_examples_come_out_to_the_cent(files, new, with_loss_column):
    for fields, balance, loss in ((REO_SALE, 96721.02, 78941.24), (SHORT_SALE, 125811.69, 59277.74)):
        files.loan(range(24), balance, (2011, 3), exit=fields | ({22: -loss} if with_loss_column else {}))
    tape = files.read(new)
    assert tape.defaults["loss"].to_list() == [78941.24, 59277.74]
    assert tape.defaults["reconciled"].to_list() == [with_loss_column] * 2
    assert (tape.total_loss, faults(tape)) == (138218.98, {})


def test_early_layouts_get_the_interest_from_the_rate_and_the_dates(files):
    defaults = files.loan(range(24), 125811.69, (2011, 3), exit=SHORT_SALE).read(width=17).defaults
    assert defaults.select("interest", "loss").row(0) == (13021.51, 59277.74)


@both_layouts
def test_a_large_loss_is_not_clipped_and_a_gain_stays_a_gain(files, new):
    files.loan(DEFAULTING, exit={9: "09", 15: 1_000, 17: -20_000, 28: 6_000, 22: -125_000})
    files.loan(DEFAULTING, exit={9: "09", 15: 130_000, 17: -5_000, 28: 6_000, 22: 19_000})
    assert files.read(new).defaults["loss"].to_list() == [125_000, -19_000]


def test_a_third_party_sale_is_a_default_and_a_repurchase_is_not(files):
    files.loan([0, 1, 2], exit=SALE | {9: "02"}).loan([0, 1, 2], exit={9: "96", 22: 0})
    files.loan(exit={9: "16"}).loan(exit={9: "15"}).loan(exit={9: "01"})
    tape = files.read()
    assert tape.defaults.select("loan", "outcome", "loss").rows() == [("F10Q10000001", "early_sale", 49_000)]


@both_layouts
def test_letters_in_numeric_fields_are_understood_however_late_they_come(files, new):
    for _ in range(3):
        files.loan([0] * 120)
    files.loan([0, "XX", 2, "R", "RA"], exit=SALE | {8: "Y", 24: "Y", 30: "F"})
    files.loan(DEFAULTING, exit={9: "09", 15: "C", 22: 0}).loan(DEFAULTING, exit={9: "03", 15: "U", 22: 0})
    tape = files.read(new)
    assert tape.defaults["loss"].to_list() == [49_000, None, None]
    assert faults(tape) == {"unknown_status": 1, "undisclosed_losses": 2}


@pytest.mark.parametrize(
    "fields",
    [{}, {15: 104_000, 28: 4_000, 22: 0}, {7: 201101, 14: 0, 15: 0, 16: 0, 17: 0, 22: 0}],
    ids=["not yet final", "covered", "defect"],
)
def test_a_loss_that_is_not_disclosed_is_censored_and_not_zero(files, fields):
    tape = files.loan(DEFAULTING, exit={9: "09"} | fields).read()
    assert tape.defaults["loss"].to_list() == [None]
    assert workouts_of(tape).frame.select("months", "closed").row(0) == (1, False)


@both_layouts
def test_expenses_are_not_added_to_their_own_parts(files, new):
    parts = {18: -1_000, 19: -1_500, 20: -2_000, 21: -500, 22: ""}
    assert files.loan(DEFAULTING, exit=SALE | parts).read(new).total_loss == 49_000


def test_the_loss_column_wins_and_a_difference_is_reported(files):
    tape = files.loan(DEFAULTING, exit=SALE | {22: -50_000}).loan(DEFAULTING, exit=SALE | {22: 49_000}).read()
    assert tape.defaults["loss"].to_list() == [50_000, 49_000]
    assert faults(tape) == {"unreconciled_losses": 2}


def test_either_sign_of_the_interest_reconciles_in_release_47(files):
    tape = files.loan(DEFAULTING, exit=SALE | {28: -4_000}).read(new=True)
    assert tape.defaults.select("interest", "loss", "reconciled").row(0) == (4_000, 49_000, True)


def test_signs_that_contradict_the_layout_are_refused(files):
    with pytest.raises(InputError, match="unknown layout: with 35 fields, sale proceeds are negative"):
        files.loan(DEFAULTING, exit=SALE).read(width=35)


def test_data_faults_are_counted_by_kind(files):
    files.loan([]).loan([0, None, None, 0, 0, 0, 0, 0, 0]).loan([0, 0], fico=9999).loan([0] * 9, fico=12)
    files.rows[-1][5] = 40
    files.rows.append(files.rows[-2])
    files.loan(exit={9: "01"})
    files.rows.append({1: "F10Q10000005", 2: 201004, 3: 0, 4: 9})
    files.rows.append({1: "F10Q19999999", 2: 201004, 3: 5, 4: 9})
    tape = files.read()
    ones = "no_history loans_with_gaps broken_off out_of_range inconsistent_age repeated_rows rows_after_exit"
    assert faults(tape) == dict.fromkeys([*ones.split(), "unknown_loan_rows"], 1) | {"missing_fico": 2}
    assert (tape.loans.height, tape.defaults.height) == (5, 0)
    assert tape.loans["live"].to_list() == [False, True, False, True, False]


def test_outcomes_and_durations_come_from_dates(files):
    files.loan([*range(7), None, None, None, "RA"], exit=SALE)
    files.loan([*range(8), 0, 0, 0], exit={9: "01"})
    files.loan([*range(7), 0, 6, 7, 8])
    files.loan(DEFAULTING, exit={9: "01"}).loan(DEFAULTING, exit={9: "96"})
    defaults = files.read().defaults
    assert defaults["outcome"].to_list() == ["sold", "cured", "open", "repaid", "repurchased"]
    assert (defaults["end_month"] - defaults["default_month"]).to_list() == [4, 2, 4, 2, 2]


def test_the_default_threshold_can_be_moved(files):
    files.loan([0, 1, 2, 3, 0]).loan([0, 1, 2, 3, 4, 5, 0]).loan(range(7))
    assert [files.read(default_days=days).defaults.height for days in (90, 150, 180)] == [3, 2, 1]


def test_a_trajectory_is_the_fall_in_balance_and_then_the_net_recovery(files):
    tape = files.loan(range(11), [100_000] * 8 + [90_000] * 3, exit=SALE | {22: -39_000}).read()
    assert workouts_of(tape).frame.select("step_months", "months", "closed").row(0) == ([2, 4], 4, True)
    assert workouts_of(tape).frame["step_rates"][0].to_list() == pytest.approx([0.1, 0.65])
    assert workouts_of(tape, interest=True).frame["step_rates"][0][-1] == pytest.approx(0.61)


def test_counts_cohorts_and_the_live_book(files):
    files.loan([0] * 10, fico=650).loan(DEFAULTING, fico=640, exit=SALE).loan(
        [0] * 4, fico=600, exit={9: "01"}
    )
    files.loan([0] * 6, 80_000, (2010, 5), fico=726).loan(range(10), fico=651)
    tape = files.read()
    history, book = default_history(tape), live_book(tape).frame
    assert history.labels == ["2010Q1", "2010Q2", "2010Q3"]  # the fourth is not over
    assert history.segments == ("FICO up to 650", "FICO 650 to 685", "FICO over 725")
    np.testing.assert_array_equal(history.obligors, [[3, 1, 0], [3, 1, 0], [2, 1, 1]])
    np.testing.assert_array_equal(history.defaults, [[0, 0, np.nan], [0, 0, np.nan], [1, 1, 0]])
    assert book.select("ead", "segment").rows() == [(100_000, "FICO up to 650"), (80_000, "FICO over 725")]
    assert book["pd"][0] == pytest.approx(1 - np.exp(-12 / 21))
    assert book["lgd"][0] == pytest.approx(0.49)


def test_an_as_of_date_gives_what_the_files_would_have_said_then(files):
    files.loan(range(14), exit=SALE).loan([*range(9), 0, 0]).loan([0] * 14).loan(start=(2011, 1))
    then = files.read(as_of=date(2010, 9, 29))
    files.rows = [row for row in files.rows if row[2] <= 201008]
    del files.originations[-1]
    cut = files.read()
    assert then.loans.equals(cut.loans) and then.defaults.equals(cut.defaults) and then.faults == cut.faults
    assert then.defaults["outcome"].to_list() == ["open", "open"]
    with pytest.raises(InputError, match="later as-of date"):
        files.read(as_of=date(2009, 1, 1))
