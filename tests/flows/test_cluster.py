import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import obligor
from obligor.lib.numerics.chunks import LazyChunks, map_chunks, progress_listener
from obligor.tasks.services.cluster import DaskExecutor
from obligor.tasks.services.servers import free_port


def losses(tmp_path, executor, scenarios):
    fit = obligor.PoissonFactorModel(factors=1).fit(obligor.read_default_counts(tmp_path / "defaults.csv"))
    book = obligor.read_portfolio(tmp_path / "portfolio.csv")
    return obligor.simulate(book, fit, scenarios=scenarios, seed=3, executor=executor).losses


def test_local_clusters_of_any_size_agree_and_stay_on_loopback(study, tmp_path):
    expected = losses(tmp_path, None, 200_000)
    for workers in (1, 2, 4):
        with DaskExecutor(workers=workers) as executor:
            assert np.array_equal(losses(tmp_path, executor, 200_000), expected)
            assert executor.threads() == workers
            assert {c.laddr.ip for c in psutil.Process().net_connections("inet")} == {"127.0.0.1"}


def test_quick_chunks_travel_together_and_come_back_in_order(monkeypatch):
    with DaskExecutor(workers=2) as executor:
        submitted, submit = [], executor.submit
        monkeypatch.setattr(executor, "submit", lambda *task: submitted.append(1) or submit(*task))
        assert list(map_chunks(pow, 2, range(200), executor)) == [2**k for k in range(200)]
        assert len(submitted) < 100
        submitted.clear()
        assert sum(map_chunks(pow, 1, LazyChunks(abs, range(40)), executor)) == len(submitted) == 40


def test_a_worker_killed_mid_run_changes_nothing(cli, study, start, eventually, tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    start(
        "dask",
        "scheduler",
        "--port",
        address.rpartition(":")[2],
        "--scheduler-file",
        "scheduler.json",
        *local,
    )
    workers = [start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *local) for _ in range(2)]
    eventually((tmp_path / "scheduler.json").exists)

    def kill_one(_label, done, total):
        if done == 2 and total > 8:
            workers[0].send_signal(signal.SIGKILL)

    with DaskExecutor(address) as executor:
        eventually(lambda: executor.threads() == 2)
        token = progress_listener.set(kill_one)
        disturbed = losses(tmp_path, executor, 1_000_000)
        progress_listener.reset(token)
    assert workers[0].wait(10) == -signal.SIGKILL
    with ThreadPoolExecutor(2) as threads:
        assert np.array_equal(disturbed, losses(tmp_path, threads, 1_000_000))

    remote = cli("defaults", "defaults.csv", "--window", 45, "--scheduler", address, "--json").out
    assert json.loads(remote) == cli("defaults", "defaults.csv", "--window", 45, "--json").json


def test_an_absent_scheduler_is_named(cli, study, monkeypatch):
    monkeypatch.setattr("obligor.tasks.services.cluster._CONNECT_SECONDS", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    assert (
        f"No Dask scheduler answers at {address}"
        in cli("defaults", "defaults.csv", "--scheduler", address, expect=2).err
    )


@pytest.fixture
def small_cluster(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.chdir(tmp_path)
    for name, seconds in {"_CONNECT_SECONDS": 3, "_WATCH_SECONDS": 0.05}.items():
        monkeypatch.setattr(f"obligor.tasks.services.cluster.{name}", seconds)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(1, 1, processes=False, scheduler_kwargs={"dashboard": False}, **local)
    with cluster, DaskExecutor(cluster.scheduler_address) as executor:
        yield cluster, executor


def test_losing_every_worker_and_then_the_scheduler_is_said(small_cluster, eventually, monkeypatch, capsys):
    cluster, executor = small_cluster
    assert executor.submit(abs, executor.share(-2)).result() == 2
    cluster.scale(0)
    eventually(lambda: not executor.client.nthreads())
    with monkeypatch.context() as patch:
        patch.setattr("obligor.tasks.services.cluster._WORKER_SECONDS", 0.2)
        with pytest.raises(obligor.ObligorError, match="Start one"):
            executor.submit(abs, -1).result(30)
    assert "Waiting up to" in capsys.readouterr().err

    waiting = executor.submit(abs, -1)
    cluster.close()
    with pytest.raises(obligor.ObligorError, match="was lost"):
        waiting.result(30)
    with pytest.raises(obligor.ObligorError, match="was lost"):
        executor.submit(abs, -1).result(30)


def test_a_late_worker_of_another_version_computes_nothing(small_cluster, monkeypatch):
    _, executor = small_cluster
    here = threading.current_thread()  # the worker is a thread of this process
    monkeypatch.setattr(
        "obligor.tasks.services.cluster.code_digest", lambda: threading.current_thread() is here
    )
    with pytest.raises(obligor.ObligorError, match=r"worker tcp://127\.0\.0\.1:\d+ has another version"):
        executor.submit(abs, executor.share(-2)).result(30)
