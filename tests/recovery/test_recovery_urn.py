"""The recovery urn against hand counts, simulated urns, Kaplan-Meier and the thesis's tables."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from obligor import fit_recovery
from obligor.lib.errors import InputError
from obligor.lib.recovery.workouts.checks import check, run_checks
from obligor.lib.recovery.workouts.levels import RecoveryScale
from obligor.lib.recovery.workouts.table import read_recoveries
from obligor.lib.recovery.workouts.trajectories import COLUMNS, Workouts, workouts_of


def workouts(paths):
    """From (months, closed, {month: fraction recovered by then})."""
    rows = []
    for i, (months, closed, steps) in enumerate(paths):
        loan = f"L{i:05d}", 24_000 + i, 24_000 + i, "workout", months, closed
        rows.append((*loan, 1.0, 1.0, None, None, [*steps], [*steps.values()]))
    return Workouts(pl.DataFrame(rows, COLUMNS, orient="row"))


def sales(rng, count, mean_months=12, watched=None):
    """Workouts that recover all they will at their close, and are watched for a random time."""
    months, rates = 1 + rng.poisson(rng.gamma(3, mean_months / 3, count)), rng.beta(3, 2, count)
    limits = rng.integers(0, watched, count) if watched else months
    ends = zip(months.tolist(), rates.tolist(), limits.tolist(), strict=True)
    return [(t, True, {t: rate}) if t <= limit else (limit, False, {}) for t, rate, limit in ends]


# Section 2.4.3, on the levels 0%, under 50%, under 100% and 100%; colour 4 closes.
THESIS = [(3, True, {1: 0.7, 2: 1.0}), (5, True, {3: 0.2, 4: 0.7}), (11, True, {4: 0.2, 5: 0.7})]
# (level, month, colour): the draws, read off the three lists of states.
BY_HAND = {
    **{(0, 0, 0): 3, (0, 1, 0): 2, (0, 1, 2): 1, (0, 2, 0): 2, (0, 3, 0): 1, (0, 3, 1): 1, (0, 4, 1): 1},
    **{(1, 0, 1): 2, (1, 1, 2): 2},
    **{(2, 0, 2): 3, (2, 1, 2): 1, (2, 1, 3): 1, (2, 1, 4): 1, (2, 2, 2): 1, (2, 3, 2): 1, (2, 4, 2): 1},
    **{(3, 0, 3): 1, (3, 1, 4): 1},
}


@pytest.mark.parametrize(("limit", "beyond"), [(None, {(2, 5, 2): 1, (2, 6, 4): 1}), (9, {})])
def test_the_three_trajectories_of_the_thesis_give_the_counts_worked_out_by_hand(limit, beyond):
    counts = fit_recovery(workouts(THESIS), steps=2, censor_after=limit).urns["all"].counts
    assert {tuple(cell): counts[tuple(cell)] for cell in np.argwhere(counts).tolist()} == BY_HAND | beyond


@pytest.mark.parametrize(
    ("prior", "stay", "move"),
    [("empirical", 2 / 3, 1 / 3), ("uniform", 3 / 5, 1 / 5), ("flat", 99 / 101, 1 / 101)],
)
def test_an_urn_holds_its_prior_and_its_reinforcement(prior, stay, move):
    urn = fit_recovery(workouts(THESIS), steps=2, prior=prior, strength=3, reinforcement=10).urns["all"]
    expected = 3 * np.array([stay, *[move / 4] * 4]) + 10 * np.array([2, 0, 1, 0, 0])
    np.testing.assert_allclose(urn.balls[0, 1], expected)


def walk(urn, rng, count, level=0, month=0, clock=0):
    """Draw balls, one workout at a time. Gives the months, final levels and present values at 20%."""
    level, month, clock = (np.full(count, value) for value in (level, month, clock))
    value, going = urn.values[level], np.ones(count, bool)
    while going.any():
        who = np.flatnonzero(going)
        balls = urn.balls[level[who], month[who]].cumsum(axis=1)
        colour = (rng.random(len(who))[:, None] * balls[:, -1:] >= balls).sum(axis=1)
        stays, closes = colour == level[who], colour == len(urn.scale)
        moves, target = who[~stays & ~closes], colour[~stays & ~closes]
        value[moves] += (urn.values[target] - urn.values[level[moves]]) * 1.2 ** (-clock[moves] / 12)
        level[moves], month[moves] = target, 0
        month[who[stays]] += 1
        clock[who[stays]] += 1
        going[who[closes]] = False
    return clock, level, value


@pytest.mark.parametrize("under_way", [False, True])
def test_the_exact_law_matches_simulated_urns(under_way):
    options = {"steps": 2, "prior": "uniform", "strength": 4, "discount_rate": 0.2}
    model, count = fit_recovery(workouts([*THESIS, (9, True, {2: 0.1, 7: 0.6})]), **options), 200_000
    law = model.predict_under_way("all", 6, 0.1, at_level=2) if under_way else model.predict()
    start = {"level": 1, "month": 3, "clock": 7} if under_way else {}
    months, levels, values = walk(model.urns["all"], np.random.default_rng(1), count, **start)
    seen = np.zeros_like(law.probabilities)
    np.add.at(seen, (months, levels), 1)
    possible = law.probabilities > 0
    assert stats.chisquare(seen[possible], count * law.probabilities[possible]).pvalue > 0.001
    assert law.mean_lgd == pytest.approx(1 - values.mean(), abs=4 * values.std() / count**0.5)
    assert law.lgd_law.mean == pytest.approx(law.mean_lgd)


@pytest.mark.parametrize("prior", ["empirical", "uniform", "flat"])
def test_a_weak_prior_gives_kaplan_meier(prior):
    paths = sales(np.random.default_rng(2), 400, watched=40)
    months, closed = np.array([path[:2] for path in paths]).T
    expected = stats.ecdf(stats.CensoredData.right_censored(months, ~closed.astype(bool))).cdf
    law = fit_recovery(workouts(paths), prior=prior, strength=1e-9).predict()
    grid = np.arange(months.max() + 1)
    np.testing.assert_allclose(law.months.cumsum()[grid], expected.evaluate(grid), atol=1e-8)


def test_the_flat_prior_alone_gives_the_medians_of_the_thesis():
    """Tables 2.6 to 2.9 give 123 or 124 months and level 10 or 11, by simulation and with no stay of 0."""
    law = fit_recovery(workouts(THESIS), prior="flat", reinforcement=0).predict()
    assert law.median_months == pytest.approx(123, abs=2)
    assert law.levels[-1] == pytest.approx(0.5) and law.median_level == 10


@st.composite
def paths(draw):
    months = draw(st.integers(0, 30))
    times = sorted(draw(st.sets(st.integers(0, months), max_size=4)))
    return months, draw(st.booleans()), {time: draw(st.floats(-0.2, 1.2)) for time in times}


@given(st.lists(paths(), min_size=1, max_size=8), st.sampled_from(["empirical", "uniform", "flat"]))
def test_any_workouts_give_a_law_whose_means_agree_with_the_backward_recursion(sample, prior):
    model = fit_recovery(workouts(sample), prior=prior, steps=4)
    law, (months, recovery, _) = model.predict(), model.urns["all"].prospects()
    assert law.probabilities.min() >= 0 and law.probabilities.sum() == pytest.approx(1)
    assert (law.mean_months, law.mean_recovery) == pytest.approx((months[0, 0], recovery[0, 0]))
    assert 1 - law.mean_recovery <= law.mean_lgd + 1e-12 <= 1 + 2e-12
    assert model.open_workouts().height == sum(not closed for _, closed, _ in sample)


def test_open_workouts_get_the_law_of_a_workout_under_way():
    model = fit_recovery(workouts([*THESIS, (6, False, {4: 0.6})]), steps=2)
    law, row = model.predict_under_way("all", 6, 0.6, at_level=2), model.open_workouts().row(0, named=True)
    assert row["expected_further_months"] == pytest.approx(law.mean_months - 6)
    assert row["expected_final_recovery"] == pytest.approx(law.mean_recovery)


def test_a_workout_that_has_closed_is_not_listed_as_open_when_the_urns_censor_it():
    model = fit_recovery(workouts([*THESIS, (200, False, {10: 0.6})]), steps=2, censor_after=9)
    (row,) = model.open_workouts().rows(named=True)
    law = model.predict_under_way("all", 200, 0.6, at_level=190)
    assert (row["loan"], row["months"], row["recovered"]) == ("L00003", 200, 0.6)
    assert row["expected_final_recovery"] == pytest.approx(law.mean_recovery)


@pytest.mark.parametrize(
    ("newer", "warns"),
    [((9, True, {2: 0.1, 9: 0.6}), False), ((9, True, {9: 0.5}), True), ((4, False, {2: 0.1}), True)],
)
def test_an_update_that_loses_part_of_a_workout_says_so(newer, warns):
    model = fit_recovery(workouts([(6, False, {2: 0.1}), (3, False, {})]))
    warnings = model.update(workouts([newer, (5, False, {})])).workouts.warnings
    assert ["1 workout(s), such as 'L00000'" in each for each in warnings] == [True] * warns


def test_a_workout_older_than_any_seen_ends_like_the_others():
    model = fit_recovery(workouts([(5, True, {5: 0.35})] * 200 + [(9, False, {})] * 200))
    assert model.predict().mean_recovery == pytest.approx(0.35, abs=0.01)
    assert model.urns["all"].beyond_data == pytest.approx(0.5, abs=0.01)
    assert model.predict_under_way("all", 500).median_months == 501


@pytest.mark.parametrize(
    "options", [{}, {"scale": "quantile", "prior": "uniform", "by": "fico", "cures": True}]
)
def test_updating_equals_fitting_on_all_even_as_open_workouts_close(tape, options):
    everything = workouts_of(tape)
    early = everything.until(12 * 2010)
    assert not early.frame["closed"].all()
    still_news = everything.where(pl.col("default_month") + pl.col("months") >= 12 * 2010)
    updated, whole = fit_recovery(early, **options).update(still_news), fit_recovery(everything, **options)
    for name, urn in whole.urns.items():
        np.testing.assert_array_equal(updated.urns[name].balls, urn.balls)


def test_the_generated_workouts_are_recovered(generated, tape):
    ended = generated.truth.filter(
        pl.col("fate").is_in(["foreclosure", "short_sale", "auction", "note_sale", "repaid"])
    )
    ended = ended.filter(pl.col("exit_month") < 12 * 2019)
    recovery = (1 - (ended["loss"] - ended["interest"]).fill_null(0) / ended["ead"]).clip(0, 1)
    law = fit_recovery(workouts_of(tape)).predict()
    assert law.mean_recovery == pytest.approx(recovery.mean(), abs=0.015)
    assert law.median_months == pytest.approx((ended["exit_month"] - ended["default_month"]).median(), abs=1)


def test_levels():
    rates = np.array([-0.1, 0, 0.01, 0.1, 0.1 + 0.2, 0.7 - 0.4, 0.999, 1, 1.3])
    assert RecoveryScale.equal().level(rates).tolist() == [0, 0, 1, 2, 4, 4, 10, 11, 11]
    sample = workouts(sales(np.random.default_rng(3), 1000))
    levels = fit_recovery(sample, scale="quantile", strength=1e-9).predict().levels
    np.testing.assert_allclose(levels[1:-1], 0.1, atol=0.002)
    # Costs that take a recovery back lower the earlier levels too.
    counts = fit_recovery(workouts([(4, True, {1: 0.8, 3: 0.2})]), steps=2).urns["all"].counts
    assert counts[0, 1, 1] == counts[1, 3, 4] == 1 and not counts[2].any()


def test_an_experts_prior(tmp_path):
    path = tmp_path / "expert.csv"
    path.write_text("recovered,months,months_to,next,weight\n0,12,23,65%,3\n0,6,,,1\n65%,2,,,1\n")
    law = fit_recovery(workouts(THESIS), expert=path, reinforcement=0).predict()
    assert law.probabilities[6, 0] == pytest.approx(1 / 4)
    np.testing.assert_allclose(law.probabilities[14:26, 7], 3 / 4 / 12)
    assert law.mean_recovery == pytest.approx(0.75 * 0.65)
    path.write_text("recovered,months,next\n0,1,0.5\n0.5,3,0.55\n")
    with pytest.raises(InputError, match=r"row 3.*not in a higher level"):
        fit_recovery(workouts(THESIS), expert=path)


@pytest.mark.slow
def test_the_checks_hold_their_level_under_censoring_and_see_a_change():
    rng, p_values = np.random.default_rng(4), []
    for _ in range(60):
        training, sample = workouts(sales(rng, 300, watched=80)), workouts(sales(rng, 150, watched=30))
        model = fit_recovery(training)
        found = check(model.predict(), model.recipe.scale, sample, training, rng)
        p_values += [found.months_p_value, found.level_p_value]
    assert np.mean(np.array(p_values) <= 0.1) < 0.18 and 0.4 < np.mean(p_values) < 0.6
    checks = run_checks(fit_recovery(workouts(sales(rng, 600) + sales(rng, 200, mean_months=20))), seed=1)
    assert checks.validation_from == 24_600 and checks.in_sample["all"].months_p_value > 0.5
    assert checks.out_of_sample["all"].months_p_value == 0.005 < checks.out_of_sample["all"].level_p_value


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_check_says_which_way_recoveries_have_moved(power):
    rng = np.random.default_rng(6)
    earlier, later = sales(rng, 600), [(t, True, {t: got[t] ** power}) for t, _, got in sales(rng, 200)]
    found = run_checks(fit_recovery(workouts(earlier + later)), seed=1).out_of_sample["all"]
    assert found.level_gap == pytest.approx(np.sign(1 - power) * found.level_distance)


@pytest.mark.parametrize(("later_months", "fails"), [(12, False), (30, True)])
def test_a_change_is_seen_over_many_classes(later_months, fails):
    rng = np.random.default_rng(5)
    frame = workouts(sales(rng, 1200) + sales(rng, 400, later_months)).frame
    classed = Workouts(frame.with_columns(segment=(pl.col("cohort") % 8).cast(pl.String)))
    assert run_checks(fit_recovery(classed, by="segment"), seed=1).fails_out_of_sample == fails


TABLE = """loan,default_date,ead,date,amount,cost,close_date
007,2020-01-15,1000,2020-03-02,100,,2020-07-31
007,,,2020-03-20,200,,
007,,,2020-07-01,500,50,
B,2020-02-01,500,,,,
C,2020-06-30,200,2020-12-31,20,,
"""


def test_a_table_of_dated_recoveries(tmp_path):
    path = tmp_path / "recoveries.csv"
    path.write_text(TABLE)
    shown = ("loan", "months", "closed", "step_months", "step_rates")
    assert read_recoveries(path).frame.select(shown).rows() == [
        ("007", 6, True, [2, 6], [0.3, 0.75]),
        ("B", 10, False, [], []),
        ("C", 6, False, [6], [0.1]),
    ]
    then = read_recoveries(path, as_of=date(2020, 5, 31)).frame.select(shown).rows()
    assert then == [("007", 4, False, [2], [0.3]), ("B", 3, False, [], [])]
    path.write_text("\n".join(line.rpartition(",")[0] for line in TABLE.splitlines()))
    assert "taken to have closed" in read_recoveries(path).warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2020-03-02", "2019-03-02", "row 2.*before the default"),
        ("2020-07-01", "2020-08-01", "row 4.*after the workout closed"),
        (",,,2020-03-20", ",,900,2020-03-20", "row 3.*another ead"),
        ("2020-12-31", "", "row 6.*needs its date"),
        ("2020-02-01,500", ",500", "row 5.*date of default is missing"),
        ("2020-02-01,500", "2020-02-01,", "row 5.*exposure at default is missing"),
        ("2020-02-01", "1920-02-01", "row 5.*over 600 months"),
    ],
)
def test_faults_in_the_table(tmp_path, old, new, message):
    (tmp_path / "t.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_recoveries(tmp_path / "t.csv")


def table_of(tmp_path, *rows, **options):
    header = "loan,default_date,ead,date,amount,cost,status,close_date"
    (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
    return read_recoveries(tmp_path / "t.csv", **options)


def test_a_cure_in_a_table_is_a_full_recovery_less_its_costs(tmp_path):
    rows = "A,2020-01-15,1000,2020-03-01,30,10,cured,2020-06-30", "B,2020-01-15,100,2020-02-01,5,,Cured,"
    found = table_of(tmp_path, *rows)
    assert found.frame.select("step_months", "step_rates").rows() == [([2, 5], [0.02, 0.99]), ([1], [1.0])]
    assert found.warnings == ("2 workout(s) are cured, and count as recovered in full, less their costs.",)
    then = table_of(tmp_path, rows[0], as_of=date(2020, 4, 30))
    assert (then.frame.select("closed", "step_rates").row(0), then.warnings) == ((False, [0.02]), ())


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2020-03-01,300,,open,2020-04-30", "marked open but have a close_date"),
        (",,,closed,", "closed with no date at all"),
        ("2020-03-01,300,,closed,", "may not have been known"),
        ("2020-03-01,1300,,closed,2020-04-30", "running totals"),
    ],
)
def test_doubtful_workouts_in_a_table_are_counted(tmp_path, row, message):
    later = "B,2020-01-15,1000,2021-03-01,300,,closed,"
    warnings = table_of(tmp_path, f"A,2020-01-15,1000,{row}", later, as_of=date(2020, 12, 31)).warnings
    assert any(each.startswith("1 workout(s)") and message in each for each in warnings)


def test_workouts_are_open_where_the_close_date_is_empty_in_every_row(tmp_path):
    found = table_of(tmp_path, "A,2020-01-15,1000,2020-03-01,300,,,", "B,2020-01-15,1000,2020-09-01,300,,,")
    assert found.frame.select("months", "closed").rows() == [(8, False)] * 2


def test_recoveries_written_as_credits_are_refused(tmp_path):
    with pytest.raises(InputError, match="most amounts are negative"):
        table_of(tmp_path, "A,2020-01-15,1000,2020-03-01,-300,,closed,")


def test_a_workout_under_way_keeps_what_it_has_recovered():
    model = fit_recovery(workouts([(8, True, {4: 0.21})] * 50 + [(5, False, {4: 0.29})]))
    law = model.predict_under_way("all", 5, 0.29, at_level=1)
    assert 0.29 < law.mean_recovery < 0.31
    assert model.open_workouts()["expected_final_recovery"][0] == pytest.approx(law.mean_recovery)


def test_options_that_would_have_no_effect_are_refused(tape):
    with pytest.raises(InputError, match="applies only to loan files"):
        fit_recovery(workouts(THESIS), interest=True)
    with pytest.raises(InputError, match="does not read a stored model"):
        fit_recovery(workouts(THESIS), update="model")
    with pytest.raises(InputError, match="interest = True, and the new ones False"):
        fit_recovery(workouts_of(tape, interest=True), interest=True).update(workouts_of(tape))


def test_the_neutral_prior_lets_twenty_workouts_speak():
    rng, gaps = np.random.default_rng(1), []
    for _ in range(10):
        months, rates = rng.integers(3, 30, 20).tolist(), rng.beta(1.9, 3.1, 20).tolist()
        sample = workouts([(t, True, {t: rate}) for t, rate in zip(months, rates, strict=True)])
        with pytest.warns(UserWarning, match='prior="neutral"'):
            thesis = fit_recovery(sample, discount_rate=0).predict().mean_lgd
        neutral = fit_recovery(sample, discount_rate=0, prior="neutral").predict()
        assert neutral.probabilities.sum() == pytest.approx(1)
        gaps.append(np.array([thesis, neutral.mean_lgd]) - 1 + np.mean(rates))
    # One prior workout with an LGD of a half, among 21.
    assert np.mean(gaps, axis=0) == pytest.approx([-0.09, (0.5 - 0.62) / 21], abs=0.012)


def test_a_loan_that_was_sold_or_repurchased_is_censored_but_not_open(files):
    late = range(10)
    files.loan(late, loan="F10Q10000001").loan(late, exit={9: "96"}).loan(late, exit={9: "09"})
    every = workouts_of(files.read())
    model = fit_recovery(every)
    assert len(model.fitted) == 3 and model.open_workouts()["loan"].to_list() == ["F10Q10000001"]
    assert fit_recovery(every.until(12 * 2010 + 8)).open_workouts().height == 3  # a month before they left
