from datetime import UTC, date, datetime, timedelta

import httpx
import pytest

from obligor.lib.runs.timetable import Ledger, scheduled_date
from obligor.tasks.services.cron import firings, next_firing

QUARTERLY = "0 6 1 1,4,7,10 *"


def at(*parts):
    return datetime(*parts, tzinfo=UTC)


@pytest.mark.parametrize(
    ("due", "last", "expected"),
    [
        (at(2024, 12, 31, 23, 30), None, date(2025, 1, 1)),
        (at(2024, 12, 31, 23, 30), "quarter", date(2024, 12, 31)),
        (at(2024, 12, 31, 6), "quarter", date(2024, 9, 30)),
        (at(2024, 3, 5), "month", date(2024, 2, 29)),
        (at(2024, 3, 5), "year", date(2023, 12, 31)),
        (at(2024, 3, 5), "day", date(2024, 3, 4)),
    ],
)
def test_the_as_of_date_of_a_run(due, last, expected):
    assert scheduled_date(due, "Europe/Paris", last) == expected


def test_firings_are_prefects_own_and_come_in_any_number():
    # An odd day or a Monday. Some parsers ask for both, which is 13 January.
    assert next_firing("0 6 */2 * 1", "UTC", at(2025, 1, 5, 7)) == at(2025, 1, 6, 6)
    assert len(set(firings("* * * * *", "UTC", at(2025, 1, 1), at(2025, 1, 2)))) == 1440


def test_a_run_stays_owed_until_it_has_ended(tmp_path):
    ledger = Ledger(tmp_path, "book")

    def resume(*now, cron=QUARTERLY):
        return ledger.resume(cron, "UTC", "quarter", at(*now), firings)

    assert resume(2024, 2, 1) == []
    ledger.end(at(2024, 4, 1, 6))
    assert resume(2024, 11, 1) == resume(2024, 11, 2) == [at(2024, 7, 1, 6), at(2024, 10, 1, 6)]
    ledger.end(at(2024, 7, 1, 6))
    assert resume(2024, 11, 3, cron="0 6 * * *") == [at(2024, 10, 1, 6)]
    assert resume(2024, 11, 6) == [at(2024, 11, 5, 6)]  # one run for one as-of date


def test_a_restart_asks_prefect_once_for_each_missed_run(
    study, prefect_server, tmp_path, monkeypatch, capsys
):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from obligor.flows.schedule import deploy

    monkeypatch.chdir(tmp_path)
    with temporary_settings({PREFECT_API_URL: prefect_server}):
        for days in (0, 200, 201):
            deploy(str(study), QUARTERLY, "UTC", "", "quarter", at(2024, 2, 1) + timedelta(days))
    query = {"flow_runs": {"tags": {"all_": ["catch-up"]}}, "sort": "EXPECTED_START_TIME_ASC"}
    runs = httpx.post(f"{prefect_server}/flow_runs/filter", json=query).json()
    assert [run["expected_start_time"][:13] for run in runs] == ["2024-04-01T06", "2024-07-01T06"]
    said = capsys.readouterr()
    assert "did not run: 2024-03-31, 2024-06-30." in said.out and "replaces" not in said.err

    (tmp_path / "copy").mkdir()
    monkeypatch.chdir(tmp_path / "copy")
    with temporary_settings({PREFECT_API_URL: prefect_server}):
        deploy(str(study), QUARTERLY, "UTC", "", "quarter", at(2024, 2, 1))
    assert f"last served from {tmp_path}." in capsys.readouterr().err


def test_a_study_is_served_once_from_a_folder(cli, study, tmp_path):
    ledger = Ledger(tmp_path / ".obligor", "book")
    with ledger.serving():
        assert "being served" in cli("serve", study, "--cron", QUARTERLY, expect=2).err
    with ledger.serving():
        assert not (tmp_path / ".obligor" / "prefect").exists()
