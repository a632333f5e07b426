from pathlib import Path
from typing import get_args

import pytest

from obligor.lib.check.kinds import KIND_OF_KEY
from obligor.schemas.settings.base import Settings, Source
from obligor.schemas.settings.study import Study

DEMO = Path(__file__).parents[2] / "data" / "demo"
TABLES = {
    "portfolio": "Borrower;Exposure;LGD;PD\na;1,5;0,4;0,01\n",
    "default counts": "quarter,mining,retail\n2020Q1,1,0\n2020Q2,3,2\n",
    "default events": "name,date,sector\na,2020-01-15,mining\nb,2020-05-02,retail\n",
    "rating actions": "obligor,date,rating\na,2018-01-15,BB\na,2019-05-02,B\na,2021-05-02,D\n",
    "migration counts": "year,from,to,count\n2020,A,A,9\n2020,A,D,1\n",
    "transition matrix": "from,A,B,D\nA,0.9,0.09,0.01\nB,0.1,0.8,0.1\n",
    "forecasts": "period,loss,var\n1,2,3\n2,4,3\n",
    "realised losses": "year,loss\n2020,5\n",
    "pd-lgd pairs": "pd,lgd\n" + "0.01,0.4\n0.02,0.5\n" * 20,
    "sst points": "time,lat,lon\n2020-01-01,-42,148\n",
    "limits": "by,name,measure,limit\nsector,mining,exposure,500\nobligor,,capital,20\n",
    "scenarios": "scenario,quarter,gdp\nbase,2026Q1,1.5\nbase,2026Q2,2\nslump,2026Q1,-3\n",
    "rates": "year,sector,default rate\n2020,mining,0.02\n2021,mining,0.01\n",
    "pd curves": "rating,1,2,3\nA,0.1%,0.25%,0.5%\nB,4%,8.5%,12%\n",
    "expert prior": "recovered,months,next\n0,6,0.5\n0.5,12,\n",
    "fx": "currency,rate\nUSD,0.9\n",
    "correlation matrix": (DEMO / "correlation.csv").read_text(),
    "curves": (DEMO / "curves.csv").read_text(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_kind_of_table_is_recognised(cli, tmp_path, kind):
    (tmp_path / "file.csv").write_text(TABLES[kind])
    answer = cli("check", "file.csv", "--json").json
    assert (answer["kind"], answer["rows"]) == (kind, TABLES[kind].count("\n") - 1)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("year,gdp,jobless\n2020,-2.5,7.1\n2021,3.5,6.4\n", "covariates"),
        ("year,mining,retail\n2020,3,7\n2021,5,6\n", "default counts"),
        ("year,A,B\n1,3%,7%\n2,5%,6%\n", "curves"),
        ("x,y,sector\n1,0.5,x\n0.5,1,y\n", "correlation matrix"),
    ],
)
def test_tables_of_series_are_told_apart(cli, tmp_path, content, kind):
    (tmp_path / "file.csv").write_text(content)
    assert cli("check", "file.csv", "--json").json["kind"] == kind


def test_check_says_how_the_file_was_read(cli, tmp_path):
    (tmp_path / "file.csv").write_text("Q4 book\n" + TABLES["portfolio"])
    answer = cli("check", "file.csv", "--json").json
    assert answer["columns"] == {"obligor": "Borrower", "ead": "Exposure", "lgd": "LGD", "pd": "PD"}
    assert (answer["form"]["delimiter"], answer["form"]["decimal"]) == (";", "comma")
    assert "title row" in answer["warnings"][0]


def test_check_knows_every_input_of_a_study():
    untabular = {"loans", "grid", "network", "update", "run"}
    keys, models = set(), [Study]
    for model in models:
        for key, field in model.model_fields.items():
            parts = {field.annotation, *get_args(field.annotation)}
            parts |= {inner for part in parts for inner in get_args(part)}
            keys |= {key} if Source in parts else set()
            models += [p for p in parts - {Source} if isinstance(p, type) and issubclass(p, Settings)]
    assert keys - untabular - {"history", "ratings"} == set(KIND_OF_KEY)


def test_a_study_is_checked_with_the_tables_of_its_sections(cli, tmp_path):
    files = {"rates": "rates", "macro": "scenarios", "limits": "limits", "book": "portfolio"}
    for name, kind in files.items():
        (tmp_path / f"{name}.csv").write_text(TABLES[kind])
    inputs = 'history = "rates.csv"\nlimits = "limits.csv"\nportfolio = "book.csv"'
    (tmp_path / "study.toml").write_text(f'[inputs]\n{inputs}\n[stress]\nscenario = "macro.csv"\n[price]\n')
    tables = cli("check", "study.toml", "--json").json["columns_read"]
    assert {table["file"] for table in tables} == {f"{name}.csv" for name in files}

    (tmp_path / "limits.csv").write_text(TABLES["limits"].replace("capital", "profit"))
    (tmp_path / "macro.csv").write_text(TABLES["scenarios"].replace("2026Q2", "2026Q3"))
    faults = cli("check", "study.toml", expect=2).err
    assert "a limit is on exposure or on capital" in faults and "no row for 2026Q2" in faults


def test_files_with_headers_in_another_language_get_advice_that_works(cli, tmp_path):
    (tmp_path / "file.csv").write_text("Jahr;Bau;Handel\n2020;3;7\n2021;5;6\n")
    assert '--columns "period=Jahr"' in " ".join(cli("check", "file.csv", expect=2).err.split())
    assert cli("check", "file.csv", "--columns", "period=Jahr", "--json").json["kind"] == "default counts"
    (tmp_path / "file.csv").write_text("Client;Encours;PD;LGD\na;10;0,01;0,4\n")
    assert "If it is a loan book" in cli("check", "file.csv", "--json").json["warnings"][0]


def test_a_near_miss_names_the_column_it_lacks(cli, tmp_path):
    (tmp_path / "file.csv").write_text("obligor,lent,rating,sector\na,1,B,retail\n")
    assert "--columns ead=NAME" in cli("check", "file.csv", expect=2).err
    assert cli("check", "file.csv", "--columns", "ead=lent", "--json").json["kind"] == "portfolio"


def test_a_study_is_checked_with_all_its_tables(cli, tmp_path):
    cli("init", ".")
    answer = cli("check", "study.toml", "--json").json
    assert (answer["kind"], answer["rows"]) == ("study", 1_250)

    (tmp_path / "portfolio.csv").write_text("obligor,ead,lgd,rating\na,-1,0.4,B\n")
    (tmp_path / "defaults.csv").unlink()
    faults = cli("check", "study.toml", expect=2).err
    assert "row 2, column 'ead'" in faults and "defaults.csv does not exist" in faults


@pytest.mark.parametrize("key", ["ratings", "history"])
def test_a_studys_default_counts_are_read_as_calibrate_reads_them(cli, tmp_path, key):
    rows = "".join(f"{year}-12-31,B,100,3\n" for year in (2019, 2020, 2021))
    (tmp_path / "counts.csv").write_text("date,rating,obligors,defaults\n" + rows)
    (tmp_path / "study.toml").write_text(f'[inputs]\n{key} = "counts.csv"\n[calibrate]\nevery = "year"\n')
    assert cli("check", "study.toml", "--json").json["rows"] == 3


def test_a_studys_dated_events_take_their_period_from_calibrate(cli, tmp_path):
    (tmp_path / "events.csv").write_text(TABLES["default events"])
    study = '[inputs]\nhistory = "events.csv"\n[calibrate]\nevery = "quarter"\n'
    (tmp_path / "study.toml").write_text(study)
    assert cli("check", "study.toml", "--json").json["rows"] == 2


def test_a_studys_dated_input_is_named_as_unread(cli, tmp_path):
    (tmp_path / "study.toml").write_text('[inputs]\nportfolio = "{as_of}.csv"\n[capital]\n')
    assert "was not read" in cli("check", "study.toml", "--json").json["warnings"][0]


def test_where_takes_a_bare_number_date_or_boolean(cli, tmp_path):
    (tmp_path / "book.csv").write_text(
        "obligor,ead,desk,day,live\na,1,7,2024-12-31,TRUE\nb,1,7,2024-12-31,FALSE\nc,1,8,2023-12-31,TRUE\n"
    )
    where = "{ desk = 7, day = 2024-12-31, live = true }"
    study = f'[inputs]\nportfolio = {{ path = "book.csv", where = {where} }}\n[capital]\n'
    (tmp_path / "study.toml").write_text(study)
    assert cli("check", "study.toml", "--json").json["rows"] == 1


def test_a_remedy_that_check_does_not_take_says_where_it_goes(cli, tmp_path):
    (tmp_path / "events.csv").write_text("date,sector\n2020-01-15,mining\n2020-05-02,retail\n")
    (tmp_path / "study.toml").write_text('[inputs]\nhistory = "events.csv"\n')
    assert "--every is the key every" in cli("check", "study.toml", expect=2).err
    rows = "".join(f"{year},A,0.5,0.1,100\n" for year in (2020, 2021))
    (tmp_path / "matrices.csv").write_text("year,rating,A,D,obligors\n" + rows)
    assert "--bad-rows is a flag of the command that" in cli("check", "matrices.csv", expect=2).err
