"""The commands that start servers, run as the processes a user would run."""

import json
import os
import re
import shutil
import signal
from datetime import UTC, datetime, timedelta
from pathlib import Path

import polars as pl
import psutil
import pytest

import obligor
from obligor.tasks.services.servers import _announced


def listening_on(processes):
    connections = [c for process in processes for c in process.net_connections("inet")]
    return {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN}


def survivors(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def test_two_runs_at_once_in_an_empty_folder(study, start, mlflow_runs):
    processes = [start("obligor", "run", study, "--json") for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0], [process.err() for process in processes]
    assert not any(re.search(r"\wWarning|Error|Traceback", process.err()) for process in processes)
    first, second = (json.loads(process.out()) for process in processes)
    assert first["capital"] == second["capital"] and first["output"] != second["output"]
    assert [run.info.status for run in mlflow_runs()] == ["FINISHED"] * 2


@pytest.mark.usefixtures("mlflow_store")
def test_a_schedule_fires_and_sigterm_stops_everything(study, start, eventually, tmp_path):
    # Whatever the time, one of these zones is on another date than UTC, and stays so for an hour.
    now = datetime.now(UTC)
    zone, hours = ("Etc/GMT+12", -12) if now.hour < 11 else ("Etc/GMT-14", 14)
    process = start("obligor", "serve", study, "--cron", "* * * * *", "--timezone", zone)
    output = eventually(lambda: re.search(r"done: (.*)\n", process.out()), process)[1]
    assert obligor.open_result(output).manifest.as_of == (now + timedelta(hours=hours)).date() != now.date()
    children = process.children(recursive=True)
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 0
    assert len(children) >= 4 and not survivors(children)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--cron", "daily"), "five fields"),
        (("--cron", "0 6 LW * *"), "cannot read it"),
        (("--cron", "0 6 30 2 *"), "never fires"),
        (("--cron", "0 6 * * *", "--timezone", "Paris"), "not a time zone"),
    ],
)
def test_a_bad_schedule_is_refused_before_anything_starts(cli, study, tmp_path, options, cause):
    assert cause in cli("serve", study, *options, expect=2).err
    assert not (tmp_path / ".obligor").exists()


@pytest.mark.usefixtures("mlflow_store", "charts")
def test_the_uis_show_a_run_and_its_report(cli, study, start, eventually, mlflow_runs, tmp_path):
    browser_path = (
        shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    )
    if browser_path is None:
        assert not os.environ.get("CI"), "CI must have a browser"
        pytest.skip("no Chromium on PATH")
    from playwright.sync_api import expect, sync_playwright

    process = start("obligor", "ui", "--mlflow-port", 0, "--prefect-port", 0, "--json")
    eventually(lambda: "}" in process.out(), process)
    addresses, children = json.loads(process.out()), process.children(recursive=True)
    assert listening_on(children) == {"127.0.0.1"}
    announcement = tmp_path / ".obligor" / "prefect" / "server"
    (tmp_path / "copy").mkdir()
    assert _announced(announcement) and not _announced(Path(shutil.copy(announcement, tmp_path / "copy")))

    own_children = set(psutil.Process().children())
    run_id = cli("run", study, "--json").json["run_id"]
    assert set(psutil.Process().children()) == own_children
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page = browser.new_page(viewport={"width": 1400, "height": 1400})
        page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
        experiment = mlflow_runs()[0].info.experiment_id
        page.goto(f"{addresses['mlflow']}/#/experiments/{experiment}/runs/{run_id}/artifacts")
        page.get_by_text("report.html", exact=True).first.click(timeout=120_000)
        expect(page.frame_locator("iframe").locator("h1")).to_have_text("book", timeout=60_000)
        report = page.frame_locator("iframe")
        expect(report.locator(".lead")).to_contain_text("Economic capital")
        expect(report.locator("#defaults")).to_be_hidden()
        report.locator("nav").get_by_text("Default model").click()
        expect(report.locator("#defaults h2")).to_be_in_viewport()
        expect(report.locator(".lead")).to_be_hidden()
        page.get_by_text("contributions_by_obligor.csv", exact=True).first.click()
        with page.expect_download() as download:
            page.locator("button[data-component-id*='artifactview.tsx']").last.click()
        assert pl.read_csv(download.value.path()).height == 1000
        page.goto(f"{addresses['prefect']}/runs")
        expect(page.get_by_text("latest book").first).to_be_visible(timeout=60_000)
        browser.close()

    process.send_signal(signal.SIGKILL)  # even then, no server is left behind
    eventually(lambda: not survivors(children), seconds=60)
