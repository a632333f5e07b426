"""Faults are told by arithmetic and structure, so other names, languages and layouts come out right too."""

import re
import shlex

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obligor.lib.backtest.forecasts import read_forecasts
from obligor.lib.check.files import check_file
from obligor.lib.credit.book_file import read_portfolio
from obligor.lib.credit.curves import read_curves
from obligor.lib.credit.default_counts import read_default_counts
from obligor.lib.credit.matrices import read_transition_matrix
from obligor.lib.errors import InputError
from obligor.lib.io.units import Unit, amount_unit
from obligor.lib.migration.reading import migrations_from, open_ratings
from obligor.lib.runs.realised import _in_unit, read_realised
from obligor.schemas.settings.base import Source


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("meaning") / "table.csv"

    def write(text):
        path.write_text(text)
        return path

    return write


def codes(read):
    return [note.code for note in read.warnings]


def migrations(path, **options):
    return migrations_from(open_ratings(Source(path=path, **options)))


LOANS = ["Acme,1203.5", "Birch,310.25", "Cedar,2507", "Delta,358.4", "Elm,77.1"]


@pytest.mark.parametrize(
    "rows",
    [
        [*LOANS, "Kokku,4456.25"],
        ["Whole book,4456.25", *LOANS],
        [*LOANS[:2], "Celá kniha,4456.25", *LOANS[2:]],
        [*LOANS, "Kokku,4456.26"],
        [*LOANS[:2], "North,1513.75", *LOANS[2:], "South,2942.5"],
        [*LOANS[:2], "North,1513.75", *LOANS[2:], "South,2942.5", "Bank,4456.25"],
        ["Bank,4456.25", "North,1513.75", *LOANS[:2], "South,2942.5", *LOANS[2:]],
        ["Bank,4456.25", *LOANS[:2], "North,1513.75", *LOANS[2:], "South,2942.5"],
        [*LOANS[:2], "North,1513.75", LOANS[2], "East,2507", *LOANS[3:], "South,435.5"],
        [*LOANS[:2], "Zwischensumme,1513.75", *LOANS[2:]],
    ],
)
def test_totals_under_any_name_and_in_any_place(file, rows):
    path = file("\n".join(["obligor,ead", *rows]))
    with pytest.raises(InputError, match="a row of totals"):
        read_portfolio(path)
    assert read_portfolio(path, assume="totals").numbers("ead").sum() == pytest.approx(4456.25)
    assert len(read_portfolio(path, assume="no-totals")) == len(rows)


@pytest.mark.parametrize(
    "rows",
    [
        "Acme,100\nBirch,300\nTotal SA,400\nCedar,250",
        "Acme,100\nBirch,300\nTotal SA,400",
        "Acme,123.45\nBirch,300.5\nCedar,423.95\nDelta,80",
        "Acme,123.45\nBirch,300.5\nCedar,423.95",
        "Acme,100\nTotal Produce,70\nBirch,300",
        "".join(f"o{i},1\n" for i in range(100)) + "big,100",
    ],
)
def test_a_loan_that_only_looks_like_a_total_is_kept(file, rows):
    assert len(read_portfolio(file("obligor,ead\n" + rows))) == rows.count("\n") + 1


ROUND = ["Acme,100,0.01", "Birch,250,0.02", "Cedar,150,0.005", "Delta,300,0.03", "Elm,200,0.01"]


@pytest.mark.parametrize(
    ("rows", "loans"),
    [
        ([*ROUND, "Fir,1000,0.004"], 1000),
        (["Fir,1000,0.02", *ROUND], 1000),
        (["Acme,137,0.01", "Birch,263,0.01", "Cedar,600,0.01", "Republic,1000,0.01"], 1000),
        ([*ROUND[1:], "Gum,1251,0.01", "Fir,2153,0.001"], 2151),
        ([*ROUND[:2], "Summa Health,350,0.005", ROUND[3]], 650),
        ([*ROUND[:2], "Fir,350,0.04", *ROUND[3:], "Gum,500,0.04"], 850),
    ],
)
def test_a_round_sum_of_other_loans_is_counted_with_a_warning(file, rows, loans):
    path = file("\n".join(["obligor,ead,pd", *rows]))
    book = read_portfolio(path)
    assert (len(book), codes(book)) == (len(rows), ["possible-total"])
    assert read_portfolio(path, assume="totals").numbers("ead").sum() == loans
    assert not read_portfolio(path, assume="no-totals").warnings


@pytest.mark.parametrize(
    "rows",
    [
        [*ROUND, "Kokku,1000,0.0178"],
        [*ROUND[:2], "Kokku põhi,350,0.04", *ROUND[3:], "Kokku lõuna,500,0.04"],
    ],
)
def test_a_round_total_is_refused_where_its_pd_or_its_name_bears_it_out(file, rows):
    with pytest.raises(InputError, match="a row of totals"):
        read_portfolio(file("\n".join(["obligor,ead,pd", *rows])))


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("obligor,branch,ead;a,B01,100;a,B01,100;b,B02,300;c,B03,270", "repeated-loans"),
        ("loan_id,tranche,obligor,ead;L1,A,a,100;L1,B,a,100;L2,A,b,300", "repeated-loans"),
        ("loan_id,obligor,ead;TBD,a,100;TBD,a,100;L2,b,300", "repeated-loans"),
        ("facility,obligor,ead;RCF 3Y,a,100;RCF 3Y,a,100;RCF 3Y,b,300", "repeated-loans"),
        ("id,ead;L1,10234.55;L2,3001.12;L3,77.3;L2,3001.12", "repeated-loans"),
        (
            "period,obligor,ead;2022,a,100;2022,b,300;2022,c,250;2023,a,40;2023,b,520;2023,c,90",
            "stacked-books",
        ),
        (
            "period,obligor,ead;2022,a,100;2022,b,105;2022,c,98;2023,a,103;2023,b,99;2023,c,104",
            "stacked-books",
        ),
        (
            "reference_date,obligor,ead;2023-03-14,a,9;2023-03-14,b,30;2024-07-02,a,40;2024-07-02,b,7",
            "stacked-books",
        ),
    ],
)
def test_rows_that_may_be_different_loans_are_added_with_a_warning(file, text, code):
    path = file(text.replace(";", "\n"))
    book = read_portfolio(path)
    assert (len(book), codes(book)) == (text.count(";"), [code])
    assert not read_portfolio(path, assume="distinct").warnings


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("No,loan_id,obligor,ead;1,L1,a,100;2,L2,b,300;3,L1,a,100", "loan_id"),
        ("Tunnus,obligor,ead" + ";K-1,a,100;K-2,b,300;K-3,c,250" * 2, "Tunnus"),
        (
            "period,obligor,ead;2022,a,100;2022,b,300;2022,c,700;2023,a,98;2023,b,290;2023,c,650",
            "period=2023",
        ),
    ],
)
def test_copies_and_snapshots_that_leave_no_doubt(file, text, named):
    with pytest.raises(InputError, match=named):
        read_portfolio(file(text.replace(";", "\n")))


def test_a_total_that_sums_the_rates_is_no_sign_of_percentages(file):
    with pytest.raises(InputError, match=r"row 5.*sum of the other rows") as error:
        read_portfolio(file("id,ead,lgd\na,1,0.45\nb,2,0.6\nc,5,0.75\nAll,8,1.8"))
    assert "--percent" not in str(error.value) and "percent=" not in str(error.value)


def test_two_columns_for_what_a_book_can_do_without(file):
    book = read_portfolio(file("id,ead,Currency (loan),Currency (collateral)\na,1,EUR,USD"))
    assert codes(book) == ["unused-column"] * 2 and not book.has("currency")


@given(st.integers(0, 999), st.integers(4, 30), st.integers(0, 30))
def test_a_total_of_rounded_amounts_is_found_wherever_it_stands(file, seed, size, place):
    cents = np.random.default_rng(seed).integers(10**5, 10**8, size).tolist()
    rows = [f"{'ABCDEFGHIJKLMNOPQRSTUVWXYZabcd'[i]}x{'y' * i},{round(c / 100)}" for i, c in enumerate(cents)]
    rows.insert(place, f"Kokku,{round(sum(cents) / 100)}")
    book = read_portfolio(file("\n".join(["obligor,ead", *rows])), assume="totals")
    assert len(book) == len(cents) and "Kokku" not in book.frame["obligor"]


def test_copies_and_snapshots_under_other_headers(file):
    rows = [f"K-{i}7,{loan}" for i, loan in enumerate(LOANS)]
    with pytest.raises(InputError, match="row 7, column 'Vertrag'"):
        read_portfolio(file("\n".join(["Vertrag,obligor,ead", *rows, rows[1]])))
    stacked = [f"{day},{loan}" for day in ("31.12.2024", "30.09.2024") for loan in LOANS]
    with pytest.raises(InputError, match=r'--where "Datum=31\.12\.2024"'):
        read_portfolio(file("\n".join(["Datum,obligor,ead", *stacked])))
    assert not read_portfolio(file("\n".join(["Origination date,obligor,ead", *stacked]))).warnings
    products = "obligor,facility,ead\nAcme,Term loan,5\nAcme,Term loan,5\nBirch,Overdraft,7"
    assert not read_portfolio(file(products)).warnings


DEFAULTS = np.array([[1, 9], [0, 6], [3, 17], [2, 12], [0, 5], [1, 8], [4, 21], [1, 10]])
SIZES = np.array(
    [[484, 217], [520, 230], [555, 251], [601, 240], [640, 262], [633, 281], [700, 270], [741, 299]]
)


def wide(header, *blocks):
    return "\n".join(
        [header, *(",".join(map(str, [2011 + t, *row])) for t, row in enumerate(np.hstack(blocks)))]
    )


@pytest.mark.parametrize(
    "header",
    [
        "Ausfälle A,Ausfälle B,Bestand A,Bestand B",
        "A_d,B_d,A_n,B_n",
        "ADEFAULTS,BDEFAULTS,A_NO,B_NO",
        "A,B,A firms,B firms",
        "A defaults,B defaults,A,B",
        "Adefaults,Bdefaults,Afirms,Bfirms",
        "A (défauts),B (défauts),A (effectif),B (effectif)",
    ],
)
def test_cohort_sizes_under_any_name(file, header):
    history = read_default_counts(file(wide("year," + header, DEFAULTS, SIZES)))
    assert history.segments == ("A", "B")
    assert (history.defaults.tolist(), history.obligors.tolist()) == (DEFAULTS.tolist(), SIZES.tolist())


def test_cohort_sizes_that_pair_with_nothing_are_named_as_advised(file):
    path = file(wide("year,Farm defaults,Shop defaults,N1,N2", DEFAULTS, SIZES))
    with pytest.raises(InputError, match='--columns "Farm obligors=N1"'):
        read_default_counts(path)
    history = read_default_counts(path, columns={"Farm obligors": "N1", "Shop obligors": "N2"})
    assert history.obligors.tolist() == SIZES.tolist()


def test_segments_that_differ_only_in_size_are_all_counted(file):
    path = file(wide("year,A large,B large,A small,B small", DEFAULTS, 20 * DEFAULTS[::-1] + 3))
    assert read_default_counts(path).total_defaults == 100 + 2000 + 48


@pytest.mark.parametrize(
    "header",
    [
        "Fixed rate defaults,Floating rate defaults,Other defaults",
        "Bonds (USD),Bonds (EUR),Loans",
        "Small (< EUR 10 m),Large (> EUR 10 m),Other",
        "Pool defaults 1,Pool defaults 2,Other",
        "Retail,Mining,Total Return",
    ],
)
def test_segments_that_only_sound_like_rates_amounts_or_totals_are_counted(file, header):
    path = file(wide("year," + header, DEFAULTS, 9 * DEFAULTS[::-1, 1:]))
    assert read_default_counts(path).total_defaults == 100 + 9 * 88


def test_the_pd_of_each_rating_is_no_second_history(file):
    walks = ["A BBB A BBB A", "BBB BB BBB BB BBB", "BB B BB B BB"] * 3
    pds = {"A": 0.001, "BBB": 0.003, "BB": 0.01, "B": 0.05}
    rows = [
        f"o{i},{2010 + t}-12-31,{r},{pds[r]}" for i, w in enumerate(walks) for t, r in enumerate(w.split())
    ]
    assert migrations(file("\n".join(["obligor,date,rating,pd", *rows]))).counts.sum() == 36


def test_three_histories_that_never_move_are_told_apart(file):
    scales = (("03", "AA", "national"), ("06", "BBB", "local"), ("09", "BB", "foreign"))
    rows = [f"o{i},{2010 + t}-{m}-01,{r},{s}" for i in range(3) for t in range(5) for m, r, s in scales]
    with pytest.raises(InputError, match="'scale' is"):
        migrations(file("\n".join(["obligor,date,rating,scale", *rows])))


def test_a_placeholder_identifier_joins_no_obligors(file):
    rows = [f"{name},0,{year}-12-31,{rating}" for name, rating in ("aA", "bB") for year in (2019, 2020)]
    history = migrations(file("\n".join(["obligor,central_index_key,date,rating", *rows])))
    assert history.counts.sum() == history.counts[-1].trace() == 2


def test_row_numbers_and_running_totals_are_no_segments(file):
    numbers, running = np.arange(1, 9)[:, None], DEFAULTS.sum(axis=1, keepdims=True).cumsum(axis=0)
    for header, column in (("Nr", numbers), ("Bisher", running), ("a YTD", DEFAULTS[:, 1:].cumsum(axis=0))):
        path = file(wide(f"year,a,b,{header}", DEFAULTS, column))
        assert read_default_counts(path).total_defaults == 100
        assert read_default_counts(path, assume="counts").total_defaults == 100 + column.sum()


def test_a_history_with_its_periods_across_is_named(file):
    with pytest.raises(InputError, match="periods across the top"):
        read_default_counts(file("segment,2018,2019,2020\nFarm,1,2,0\nShop,5,7,3"))


def test_weights_that_leave_a_specific_share_are_mapped_as_advised(file):
    path = file("id,ead,weight_north,South weight\na,1,0.5,0.2\nb,2,0,0.7")
    (note,) = read_portfolio(path).warnings
    pairs = shlex.split(note[note.index("--columns") : -1])[1].split(",")
    book = read_portfolio(path, columns=dict(pair.split("=") for pair in pairs))
    assert (book.numbers("w_north").tolist(), book.numbers("w_south").tolist()) == ([0.5, 0], [0.2, 0.7])


@pytest.mark.parametrize("header", ["Residual term", "Asset correlation", "Recovery rate"])
def test_another_term_for_a_missing_column_is_warned_of(file, header):
    assert codes(read_portfolio(file(f"id,ead,{header}\na,1,0.3"))) == ["unused-column"]


def test_subtotals_among_the_columns_of_a_history(file):
    others = DEFAULTS[::-1] + 2
    sums = [block.sum(axis=1, keepdims=True) for block in (DEFAULTS, others)]
    history = read_default_counts(
        file(wide("year,a,b,IG,c,d,HY,Alle", DEFAULTS, sums[0], others, sums[1], sum(sums)))
    )
    assert history.segments == ("a", "b", "c", "d")


@pytest.mark.parametrize(
    "text",
    [
        "von,A,B,D,Kokku\nA,90,9,1,100\nB,10,80,10,100",
        "von,Bestand,A,B,D\nA,200,180,18,2\nB,50,5,40,5\nAlle,250,185,58,7",
        "von,Bestand,A,B,D\nA,217,0.9,0.09,0.01\nB,54,0.1,0.8,0.1",
        "from,A,B,D\nA,0.9,0.09,0.01\nB,0.1,0.8,0.1\n\nQuelle: Bank, eigene Rechnung",
    ],
)
def test_a_matrix_with_margins(file, text):
    assert read_transition_matrix(file(text)).probabilities == pytest.approx(
        np.array([[90, 9, 1], [10, 80, 10]]) / 100
    )


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("EAD (TEUR)", Unit(3, "EUR")),
        ("Exposure, $bn", Unit(9, "USD")),
        ("loss_eur_mio", Unit(6, "EUR")),
        ("EAD (£'000)", Unit(3, "GBP")),
        ("VaR (99%, 1m)", Unit()),
        ("VaR (1 m)", Unit()),
        ("VaR (bps)", Unit(-4)),
        ("残高 (百万円)", Unit(6)),
    ],
)
def test_the_unit_of_a_header(header, unit):
    assert amount_unit(header) == unit


def test_units_are_applied_or_named(file):
    book = read_portfolio(
        file("id,Drawn (EUR m),Undrawn (kEUR),ccf,Turnover (EUR),MaturityMonths\na,2,500,1,3e7,18")
    )
    assert [book.numbers(name)[0] for name in ("ead", "turnover", "maturity")] == [2.5, 30, 1.5]
    assert read_portfolio(file("id,ead,pd\n,EUR m,%\na,2,1.5\nb,3,2")).numbers("pd").tolist() == [0.015, 0.02]
    with pytest.raises(InputError, match="in USD, but 'Loss"):
        read_forecasts(file("period,Loss (EUR),VaR (USD)\n1,1,2"))
    assert not read_forecasts(file("period,Loss ($),VaR (CAD)\n1,1,2")).warnings
    assert "unit-assumed" in codes(read_forecasts(file("period,Loss,VaR (EUR k)\n1,1,2")))


@pytest.mark.parametrize("header", ["Remaining maturity (months)", "Restlaufzeit (Monate)"])
def test_an_unused_column_that_should_matter_is_mapped_as_advised(file, header):
    path = file(f"id,ead,{header}\na,1,30")
    (note,) = read_portfolio(path).warnings
    ours, theirs = shlex.split(note[note.index("--columns") : -1])[1].split("=")
    assert read_portfolio(path, columns={ours: theirs}).numbers("maturity").tolist() == [2.5]


def test_a_last_loan_without_figures_is_no_footnote(file):
    with pytest.raises(InputError, match="row 4, column 'ead': ead is missing"):
        read_portfolio(file("id,ead\na,1\nb,2\nEcho Trading Company,\n"))


def test_a_placeholder_date(file):
    history = migrations(file("obligor,date,rating\na,1900-01-01,A\nb,2019-01-05,B\na,2020-12-31,B"))
    assert "is 1900-01-01 in 1 row(s), the first row 2" in history.warnings[0]


SEC = """obligor_name,obligor_identifier,rating_action_date,rating,rating_action_class,rating_type
Alder,1,2012-06-15,Baa3,HS,LT Issuer Rating
Alder,1,2014-03-01,WR,WO,LT Issuer Rating
Alder Group,1,2014-03-01,Ba1,NW,LT Corporate Family Ratings
Birch,2,2012-06-15,Baa1,HS,LT Issuer Rating
Birch,3,2012-06-15,Baa2,HS,LT Issuer Rating
Birch,3,2014-12-30,Baa1,UP,LT Issuer Rating
"""


def test_an_obligor_is_followed_by_identifier_from_one_rating_type_to_the_next(file):
    assert migrations(file(SEC)).counts[-1].tolist() == [[2, 1, 0], [0, 0, 0]]
    hidden = migrations(file(SEC), where={"rating_type": "LT Issuer Rating"})
    assert '"rating_type=LT Issuer Rating|LT Corporate Family Ratings"' in " ".join(hidden.warnings)


def test_the_advised_rating_types_keep_the_fall_to_speculative_grade(file):
    beside = (
        "Alder,1,2012-06-15,P-3,HS,ST Issuer Rating\nAlder,1,2014-03-01,Ba1-PD,NW,Probability of Default\n"
    )
    path = file(SEC + beside)
    with pytest.raises(InputError) as error:
        migrations(path)
    column, types = shlex.split(str(error.value).partition("--where")[2][:-1])[0].split("=")
    assert migrations(path, where={column: types}).counts[-1].tolist() == [[2, 1, 0], [0, 0, 0]]
    path = file(SEC + beside + "Alder,1,2014-10-01,Caa1-PD/LD,DG,Probability of Default\n")
    assert migrations(path, where={column: types}).counts[-1, 0].tolist() == [2, 0, 1]


def test_agencies_under_any_header_part_a_real_history(file, shared_data):
    text = (shared_data / "ratings" / "sovereign_rating_actions.csv").read_text()
    path = file(
        "\n".join(
            line for line in text.replace("Agency", "Wer").splitlines() if not re.search(r';"\d+";', line)
        )
    )
    with pytest.raises(InputError, match="'Wer' is"):
        migrations(path, columns={"obligor": "country"})
    assert "possible-series" not in codes(
        migrations(path, columns={"obligor": "country"}, where={"Wer": "S&P"})
    )


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("|100023020488|012020|R|Other|Other||5.375|5.375|55000.00" + "|" * 98, "a Fannie Mae loan file"),
        (
            '<?xml version="1.0"?>\n<xbrli:xbrl xmlns="http://xbrl.sec.gov/ratings/2015-03-31"><ROCRA>',
            "17g-7",
        ),
    ],
)
def test_what_cannot_be_read_is_named(file, text, named):
    with pytest.raises(InputError, match=named):
        check_file(Source(path=file(text)))


def test_a_backslash_in_a_studys_path(tmp_path):
    (tmp_path / "study.toml").write_text("[inputs]\nportfolio = 'data\\book.csv'\n[capital]\n")
    with pytest.raises(InputError, match="/ instead of a backslash"):
        check_file(Source(path=tmp_path / "study.toml"))


def test_cohort_sizes_beside_a_total(file):
    text = wide("year,Alle,A_d,B_d,A_n,B_n", DEFAULTS.sum(axis=1, keepdims=True), DEFAULTS, SIZES)
    assert read_default_counts(file(text)).obligors.tolist() == SIZES.tolist()


def test_the_tenors_of_curves_may_stand_in_any_column(file):
    curves = read_curves(file("Govt,B,A,Term,Remarks\n2,5,3,1,checked\n2.5,5.5,3.5,2,new"))
    assert (curves.tenors.tolist(), curves.of(["A"]).rates.tolist()) == ([1, 2], [[0.03, 0.035]])


def test_realised_losses_are_put_in_the_unit_of_the_book(file):
    realised = read_realised(file("year,Loss (EUR m)\n2020,1.5"))
    assert _in_unit(realised, Source(path=file("id,EAD (EUR k)\na,1"))).losses == {2020: 1500}
    in_dollars = Source(path=file("id,EAD (USD k)\na,1"))
    assert _in_unit(realised, in_dollars, "EUR").losses == {2020: 1500}
    with pytest.raises(InputError, match="the book is in thousands of GBP"):
        _in_unit(realised, in_dollars, "GBP")
