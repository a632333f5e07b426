from datetime import date

import pytest

from obligor import InputError
from obligor.lib.io.study_file import read_study
from obligor.lib.runs.plan import plan_run
from obligor.lib.runs.realised import what_happened

HISTORY = "year,sector,obligors,defaults\n2020,C,100,1\n2020,F,50,1\n2021,C,100,4\n2021,F,50,5\n"


@pytest.fixture
def losses(tmp_path):
    def after_2020(book, capital=""):
        (tmp_path / "history.csv").write_text(HISTORY)
        (tmp_path / "book.csv").write_text(book)
        inputs = '[inputs]\nhistory = "history.csv"\nportfolio = "book.csv"\n'
        (tmp_path / "study.toml").write_text(f"{inputs}[capital]\n{capital}")
        study = read_study(tmp_path)
        run = plan_run(study, date(2020, 12, 31)).manifest("run")
        return what_happened(study, [run.model_copy(update={"summary": {"capital": {}}})]).losses

    return after_2020


def test_a_books_loss_is_taken_at_the_next_years_default_rates(losses):
    book = "obligor,ead,lgd,sector\na,1000,0.5,C\nb,200,0.25,F\n"
    assert losses(book) == {2021: pytest.approx(500 * 0.04 + 50 * 0.1)}
    without_lgd = "obligor,ead,sector\na,1000,C\nb,200,F\n"
    assert losses(without_lgd, "lgd = 0.5") == {2021: pytest.approx(500 * 0.04 + 100 * 0.1)}


def test_a_history_that_calibrate_takes_tells_what_happened_too(losses):
    book = "obligor,ead,lgd,sector\na,1000,0.5,C\n"
    assert losses(book, "[calibrate]") == {2021: pytest.approx(500 * 0.04)}


def test_a_sector_called_d_is_not_in_default(losses):
    with pytest.raises(InputError, match="not those of the default history"):
        losses("obligor,ead,lgd,sector\na,1000,0.5,C\nb,200,0.25,D\n")
