import numpy as np
import pytest

from obligor import measure_concentration

MODELS = pytest.mark.parametrize("model", ["actuarial", "mtm"])
RATINGS = ["BB", "B+", "BBB-", "CCC", "B", "AA-", "B-"]
LOWER = ["BB-", "B", "BB+", None, "B-", "A+", "CCC"]
EXPOSURES = [45.0, 18.0, 14.0, 9.0, 7.0, 5.0, 2.0]


@MODELS
def test_each_change_equals_a_fresh_run_on_the_changed_book(book, model):
    def run(ead, ratings, **more):
        return measure_concentration(book(ead, rating=ratings), model=model, maturity=4, increase=0.2, **more)

    base = run(EXPOSURES, RATINGS)
    for i, row in enumerate(base.what_if.sort("obligor").iter_rows(named=True)):
        before, after = slice(i), slice(i + 1, None)
        changed = {
            "increase": ([*EXPOSURES[before], 1.2 * EXPOSURES[i], *EXPOSURES[after]], RATINGS),
            "removal": (EXPOSURES[before] + EXPOSURES[after], RATINGS[before] + RATINGS[after]),
            "downgrade": (EXPOSURES, [*RATINGS[before], LOWER[i], *RATINGS[after]]),
        }
        if LOWER[i] is None:
            assert row["downgrade"] is None
            del changed["downgrade"]
        for change, columns in changed.items():
            wanted = run(*columns, what_if=0).exact.var - base.exact.var
            assert row[change] == pytest.approx(wanted, abs=4e-5), (i, change)


@MODELS
def test_contributions_are_ranked_and_sum_to_the_adjustment(book, model):
    rng = np.random.default_rng(0)
    loans = book(rng.exponential(size=40), rating=rng.choice(RATINGS, 40))
    result = measure_concentration(loans, model=model, increase=0.001)
    assert result.what_if["contribution"].is_sorted(descending=True)
    assert result.what_if["contribution"].sum() == pytest.approx(result.exact.var, rel=0.01)


def test_only_the_largest_borrowers_are_tried_and_the_rest_still_count(book):
    loans = book(EXPOSURES, rating=RATINGS)
    some, every = (measure_concentration(loans, what_if=count).what_if.sort("obligor") for count in (2, 7))
    assert some["obligor"].to_list() == ["name 0", "name 1"]
    assert some["downgrade"].to_list() == pytest.approx(every["downgrade"][:2].to_list(), abs=1e-5)


def test_a_books_own_pd_rises_in_proportion_on_a_downgrade(book):
    def run(pd):
        return measure_concentration(book([3, 2, 1], rating=["BB", "B", "B"], pd=[pd, 0.03, 0.03]))

    base = run(0.008)
    change = base.what_if.sort("obligor")["downgrade"][0]
    assert change == pytest.approx(run(0.008 * 0.9 / 0.4).exact.var - base.exact.var, abs=3e-5)


def test_the_only_borrower_cannot_be_removed(book):
    assert measure_concentration(book([1], rating=["B"])).what_if["removal"].to_list() == [None]


@MODELS
def test_new_loans_join_their_borrower_or_make_a_new_one(book, tmp_path, model):
    (tmp_path / "new.csv").write_text("obligor,ead,rating\nnewcomer,10,B\nname 1,6,B+\n")
    result = measure_concentration(
        book(EXPOSURES, rating=RATINGS), model=model, what_if=0, new_loans=tmp_path / "new.csv"
    )
    topped_up = [45.0, 24.0, *EXPOSURES[2:]]
    books = [([*EXPOSURES, 10], [*RATINGS, "B"]), (topped_up, RATINGS), ([*topped_up, 10], [*RATINGS, "B"])]
    wanted = [measure_concentration(book(e, rating=r), model=model, what_if=0).exact.var for e, r in books]
    assert result.new_loans["obligor"].to_list() == ["newcomer", "name 1", None]
    assert result.new_loans["ga"].to_list() == pytest.approx(wanted)
    assert result.new_loans["change"].to_list() == pytest.approx(np.array(wanted) - result.exact.var)
