"""What a book's headers and cells say of its amounts holds, and sound small files stay as they are."""

import polars as pl
import pytest

from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.credit.facilities import restated
from obligor.lib.credit.fx import FxRates
from obligor.lib.errors import InputError
from obligor.schemas.settings.book import BookSettings

FX = FxRates({"EUR": 1.0, "USD": 0.9, "JPY": 0.007, "CAD": 0.6})
AMOUNTS, CURRENCIES = [110, 230, 470], ["EUR", "USD", "JPY"]


@pytest.fixture
def book(tmp_path):
    def read(given, fx=None, currency=None, **options):
        pl.DataFrame({"obligor": ["Acme", "Birch", "Cedar"], **given}).write_csv(tmp_path / "book.csv")
        return restated(
            read_portfolio(tmp_path / "book.csv", **options), BookSettings(currency=currency), fx=fx
        )

    return read


def codes(read):
    return [note.code for note in read.warnings]


@pytest.mark.parametrize("fx", [FX, None])
@pytest.mark.parametrize(
    "amounts",
    [{"EAD (EUR)": AMOUNTS}, {"ead_eur": AMOUNTS}, {"Drawn €": AMOUNTS}, {"ead": ["€110", "€230", "€470"]}],
)
def test_amounts_that_are_converted_already_are_not_converted_again(book, amounts, fx):
    read = book(amounts | {"currency": CURRENCIES}, fx, "EUR")
    assert read.numbers("ead").tolist() == AMOUNTS and codes(read) == ["currency-stated"]
    assert read.frame["currency"].to_list() == CURRENCIES


def test_the_currency_of_a_header_is_converted_or_refused(book):
    read = book({"EAD (USD)": AMOUNTS}, FX)
    assert read.numbers("ead").sum() == pytest.approx(729) and read.money.currency == "EUR"
    with pytest.raises(InputError, match="converted into EUR"):
        book({"EAD (USD)": AMOUNTS}, currency="EUR")
    with pytest.raises(InputError, match="is in CHF"):
        book({"EAD (CHF)": AMOUNTS}, FX)


def test_a_dollar_sign_is_the_books_own_dollar(book):
    assert book({"EAD ($)": AMOUNTS}, currency="CAD").numbers("ead").sum() == 810
    assert book({"EAD ($)": AMOUNTS, "currency": "CAD"}, FX).numbers("ead").sum() == pytest.approx(486)
    assert book({"EAD ($)": AMOUNTS, "currency": CURRENCIES}, FX).numbers("ead").sum() == pytest.approx(729)


def test_collateral_in_euros_beside_exposures_in_their_own_currencies(book):
    read = book({"ead": AMOUNTS, "currency": CURRENCIES, "Collateral (EUR)": [50, 60, 2]}, FX)
    assert read.numbers("ead") == pytest.approx([110, 207, 3.29])
    assert read.numbers("collateral") == pytest.approx([50, 60, 2])


@pytest.mark.parametrize("shares", [{"guaranteed %": [0, 80, 50]}, {"guaranteed": ["0%", "80%", "50%"]}])
def test_a_guaranteed_share_is_no_amount(book, shares):
    read = book({"ead": AMOUNTS} | shares)
    assert not read.has("guaranteed") and "holds shares" in read.warnings[0]
    with pytest.raises(InputError, match="holds shares"):
        book({"ead": AMOUNTS} | shares, columns={"guaranteed": next(iter(shares))})


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"ead": AMOUNTS, "default_flag": [0, 1, 0]}, "1 loan(s) that it marks"),
        ({"ead": AMOUNTS, "NPL": ["Y", None, "Y"], "stage": [3, 1, 1]}, "1 loan(s) that it marks"),
        ({"ead": AMOUNTS, "NPL": ["Y", "N", "N"], "stage": [3, 1, 1]}, None),
        ({"drawn": AMOUNTS, "Credit limit": [500] * 3}, "only what is drawn"),
        ({"ead": AMOUNTS, "Credit limit": [500] * 3}, None),
        ({"ead": AMOUNTS, "asset_class": "corporate", "turnover": [4e6, 2e7, 3e8]}, "read in millions"),
        ({"ead": AMOUNTS, "asset_class": "corporate", "turnover (EUR)": [4e6, 2e7, 3e8]}, None),
        ({"ead": AMOUNTS, "accounts": [40012345, 40012399, 50012345]}, "account numbers"),
    ],
)
def test_a_column_that_probably_means_more_is_named(book, columns, warning):
    assert [warning in note for note in book(columns).warnings] == [True] * bool(warning)


def test_sound_small_books_are_not_refused(tmp_path):
    path, names = tmp_path / "book.csv", ["Acme", "Birch", "Cedar", "Delta", "Elm", "Fir", "Gorse"]
    pl.DataFrame({"obligor": names, "ead": [2**i for i in range(7)]}).write_csv(path)
    assert read_portfolio(path).numbers("ead").sum() == 127
    path.write_text("obligor,ead,founded\nA,100,1999\nA,100,1999\nB,100,2003\nC,100,1987\n")
    assert len(read_portfolio(path)) == 4


@pytest.mark.parametrize(
    "segments",
    [
        {"Corporate": [17, 21, 16, 24, 18, 12], "Consumer": [398, 436, 377, 420, 376, 415]},
        {"A": [5] * 6, "B": [5] * 6, "C": [10] * 6},
    ],
)
def test_sound_histories_keep_their_segments(tmp_path, segments):
    pl.DataFrame({"year": range(2000, 2006), **segments}).write_csv(tmp_path / "history.csv")
    assert list(read_default_counts(tmp_path / "history.csv").segments) == list(segments)
