import numpy as np
import pytest

from obligor import read_migrations
from obligor.lib.credit.matrices import read_transition_matrix
from obligor.lib.credit.scales import (
    LETTERS,
    MOODYS_NOTCHES,
    NOTCHES,
    WITHDRAWN,
    RatingScale,
    match_grade,
    notch,
)
from obligor.lib.errors import InputError

MOODYS_STUDY = ("Aaa", "Aa", "A", "Baa", "Ba", "B", "Caa", "Ca-C")


def test_the_agencies_share_one_ladder():
    assert [notch(r) for r in NOTCHES] == [notch(r) for r in MOODYS_NOTCHES] == list(range(21))
    spellings = ["bbb-", "Baa3", "BBB (low)", "BBB\u2212", "(P)Baa3", "BBB- (sf)", "BBB- *-", "BBB-u"]
    assert {notch(rating) for rating in spellings} == {9}


@pytest.mark.parametrize(
    ("rating", "grades", "expected"),
    [
        ("Baa2", LETTERS, 3),
        ("C", LETTERS, 6),
        ("Cs", LETTERS, 6),
        ("CCC+", ("B", "B-", "Cs"), 2),
        ("B+", ("Ba", "B", "Caa-C"), 1),
        ("Baa2", MOODYS_STUDY, 3),
        ("Caa3", MOODYS_STUDY, 6),
        ("C", MOODYS_STUDY, 7),
        ("CCC-", ("B", "CCC", "CC", "C"), 1),
        ("RD", LETTERS, 7),
        ("NR", LETTERS, None),
        ("AAA", ("BB", "B"), None),
        ("D", ("A", "B", "C", "D", "E"), 3),
        ("A2", ("A1", "X", "B1"), None),
    ],
)
def test_a_rating_finds_its_grade(rating, grades, expected):
    assert match_grade(rating, grades) == expected


def test_a_scale_of_groups():
    groups = {"good": ("AAA", "AA", "A", "BBB"), "weak": ("BB", "B", "CCC")}
    scale = RatingScale(tuple(groups), groups, defaults=("C",), withdrawals=("paid",))
    assert [scale.state(r) for r in ("BBB-", "Ba1", "CC", "c", "SD", "Paid", "WR", "?")] == [
        *(0, 1, 1, 2, 2, WITHDRAWN, WITHDRAWN, None)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "from,A,B,D\nA,0.9,0.08,0.02\nB,0.1,0.7,0.2\n",
        ",A,B,D\nB,10,70,20\nA,90,8,2\nD,0,0,100\n",
        "rating;A;B;Default;Total\nA;90,0%;8,0%;2,0%;100%\nB;10,0%;70,0%;20,0%;100%\n",
        "from,A,B,D,NR\nA,450,40,10,33\nB,20,140,40,7\n",
        "from,A,B,D,Note\nA,0.9,0.08,0.02,see page 3\nB,0.1,0.7,0.2,\n",
        "year,state,A,B,SD,D\n2001,A,90,8,1,1\n2001,B,10,70,5,15\n",
        "from,D,B,A\nB,0.2,0.7,0.1\nA,0.02,0.08,0.9\n",
    ],
)
def test_one_matrix_in_any_unit_or_order(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    matrix = read_transition_matrix(tmp_path / "m.csv")
    assert matrix.grades == ("A", "B")
    assert matrix.probabilities == pytest.approx(np.array([[0.9, 0.08, 0.02], [0.1, 0.7, 0.2]]))


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_an_in_house_grade_d_is_not_default(tmp_path, order):
    counts = {"C": [800, 150, 40, 10], "D": [100, 700, 150, 50], "E": [0, 100, 700, 200]}
    lines = [["from", *[*counts, "Default"][order]], *([grade, *row[order]] for grade, row in counts.items())]
    (path := tmp_path / "m.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    matrix, history = read_transition_matrix(path), read_migrations(path)
    assert matrix.grades == history.grades == ("C", "D", "E")
    assert matrix.counts.tolist() == history.counts[0].tolist() == list(counts.values())


def test_a_quarters_matrix_is_compounded_or_doubted(tmp_path):
    def read(horizon=""):
        lines = ["from,A,BBB,BB,B,D", "A,98,2,0,0,0", "BBB,0,98,2,0,0", "BB,0,0,98,2,0", "B,0,0,0,95,5"]
        if horizon:
            lines = [f"{lines[0]},Horizon", *(f"{line},{horizon}" for line in lines[1:])]
        (tmp_path / "m.csv").write_text("\n".join(lines))
        return read_transition_matrix(tmp_path / "m.csv")

    assert "taken as a year's" in read().warnings[0]
    assert (read("year").pd[-1], read("year").warnings) == (pytest.approx(0.05), ())
    assert read("Quarter").pd[[0, -1]] == pytest.approx([0.02**3 * 0.05, 1 - 0.95**4])
    with pytest.raises(InputError, match="year, quarter or month"):
        read("5y")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,A,B,D\nA,0.9,0.08,0.02\nB,0.1,0.6,0.2\n", "row 3: B sums to 90.00%"),
        ("from,A,B\nA,0.9,0.1\nB,0.1,0.9\n", "no default column"),
        ("from,A,B,D\nA,0.9,0.08,0.02\n", "no figures in a row for 'B'"),
        ("from,A,B,D\nA,1.1,-0.12,0.02\nB,0.1,0.7,0.2\n", "negative"),
        ("from,A,B,D\nA,0.9,0.08,0.02\nX,0.1,0.7,0.2\n", "no column has this grade"),
    ],
)
def test_a_faulty_matrix_is_refused(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_transition_matrix(tmp_path / "m.csv")
