"""Results, inputs and tracking on real S3, FTP and MLflow servers, all on loopback."""

import base64
import json
import logging
import re
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import fsspec
import httpx
import pytest
from werkzeug.serving import make_server

import obligor
from obligor.lib.io import remote
from obligor.lib.registry import Analysis
from obligor.tasks.services.servers import mlflow_server

PASSWORD = "hunter2-s3cret"
AWKWARD = "/hunter2#?[s3cret] 5%:@x"


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(remote, "RETRY_SECONDS", [0, 0, 0])


@pytest.fixture
def serve():
    """Serves a WSGI app. Requests for which `server.refuse(environ)` gives a status get that."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    servers = []

    def start(app):
        def gate(environ, respond):
            if status := handle.refuse(environ):
                environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
                respond(status, [("Content-Length", "0")])
                return []
            return app(environ, respond)

        server = make_server("127.0.0.1", 0, gate, threaded=True)
        thread = threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True)
        thread.start()
        handle = SimpleNamespace(host=f"127.0.0.1:{server.port}", refuse=lambda _: None)
        handle.stop = lambda: (server.shutdown(), thread.join())
        servers.append(handle)
        return handle

    yield start
    for server in servers:
        server.stop()


@pytest.fixture
def s3(serve, monkeypatch, tmp_path):
    for name, value in {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }.items():
        monkeypatch.setenv(name, value)
    import s3fs
    from moto.server import create_backend_app

    server = serve(create_backend_app("s3"))
    once = {"retries": {"total_max_attempts": 1}}  # so that the tries that count are ours
    options = {"endpoint_url": f"http://{server.host}", "config_kwargs": once}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    server.files = fsspec.filesystem("s3", use_listings_cache=False)
    if server.files.exists("risk"):
        server.files.rm("risk", recursive=True)
    server.files.makedirs("risk", exist_ok=True)
    return server


@pytest.fixture
def ftp(tmp_path_factory):
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.ioloop import IOLoop
    from pyftpdlib.servers import FTPServer

    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    folder, users, stop = tmp_path_factory.mktemp("ftp"), DummyAuthorizer(), threading.Event()
    users.add_user("ann", PASSWORD, str(folder), perm="elradfmw")
    users.add_user("eve@bank", AWKWARD, str(folder))
    handler = type("Handler", (FTPHandler,), {"authorizer": users, "auth_failed_timeout": 0})
    server = FTPServer(("127.0.0.1", 0), handler, IOLoop())

    def run():
        while not stop.is_set():
            server.ioloop.loop(0.02, blocking=False)
        server.close_all()

    (thread := threading.Thread(target=run, daemon=True)).start()
    yield SimpleNamespace(host=f"127.0.0.1:{server.address[1]}", folder=folder)
    stop.set()
    thread.join()


@pytest.fixture
def tracking(serve, prefect_server, monkeypatch, tmp_path):
    from mlflow.server import app, handlers
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    store = Path(shutil.copy(tmp_path / "mlruns" / "mlflow.db", tmp_path / "team.db"))
    # Left to open its own store, the server would point this whole process at it.
    opened = SqlAlchemyStore(f"sqlite:///{store}", str(tmp_path / "artifacts"))
    monkeypatch.setattr(handlers, "_tracking_store", opened)
    server = serve(app)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ann:{PASSWORD}@{server.host}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    return server


def basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


def first(count, status, where):
    """Refuses the first `count` requests whose method and path hold `where`."""

    def refuse(environ):
        if where in f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}" and refuse.left:
            refuse.left -= 1
            return status

    refuse.left = count
    return refuse


def test_no_password_reaches_any_output_or_store(
    cli, study, ftp, tracking, last_flow, prefect_server, tmp_path
):
    login = f"ftp://ann:{PASSWORD}@{ftp.host}"
    shutil.move(tmp_path / "portfolio.csv", ftp.folder)
    study.edit('name = "book"', f'name = "book"\nresults = "{login}/runs"')
    study.edit('"portfolio.csv"', f'"{login}/portfolio.csv"')
    run, elsewhere = cli("run", study, "--json"), cli("run", study, "--json", "--out", f"{login}/out")
    assert run.json["output"] == f"ftp://ann@{ftp.host}/runs/book/latest/{run.json['run_id']}"
    again = cli("reproduce", run.json["run_id"], "--results", f"{login}/runs", "--json")
    assert again.json["identical"]
    wrong = cli("run", study, "--out", f"ftp://bob:{PASSWORD}@{ftp.host}/out", expect=1)
    assert "credentials" in wrong.err

    flow = last_flow(7)
    asked = [
        httpx.post(f"{prefect_server}/{kind}/filter").text for kind in ("flow_runs", "logs", "artifacts")
    ]
    assert f"ftp://ann@{ftp.host}/out" in asked[0] and "MLflow run" in flow.artifact
    printed = [text for shown in (run, elsewhere, again, wrong) for text in (shown.out, shown.err)]
    assert not [text for text in (*printed, *asked, *flow.logs.values()) if PASSWORD in text]
    files = [file for root in (tmp_path, ftp.folder) for file in root.rglob("*") if file.is_file()]
    assert [file.name for file in files if PASSWORD.encode() in file.read_bytes()] == ["study.toml"]
    assert f"ftp://ann@{ftp.host}/runs".encode() in (tmp_path / "team.db").read_bytes()


@pytest.mark.parametrize("password", [AWKWARD, quote(AWKWARD, safe="")])
def test_an_awkward_password_works_bare_or_escaped(cli, study, ftp, serve, tmp_path, password):
    def app(environ, respond):
        content = (tmp_path / "portfolio.csv").read_bytes()
        known = environ.get("HTTP_AUTHORIZATION") == basic(f"eve@bank:{AWKWARD}")
        respond("200 OK" if known else "401 Unauthorized", [("Content-Length", str(len(content)))])
        return [content]

    shutil.copy(tmp_path / "portfolio.csv", ftp.folder)
    for scheme, host in (("ftp", ftp.host), ("http", serve(app).host)):
        read = cli("check", f"{scheme}://eve%40bank:{password}@{host}/portfolio.csv")
        refused = cli("check", f"{scheme}://bob:{password}@{host}/portfolio.csv", expect=1)
        assert "1,000" in read.out and "credentials" in refused.err
        assert not re.search("hunter2|s3cret", read.out + read.err + refused.err)


def test_the_mlflow_ui_gets_its_database_off_the_command_line(tmp_path, monkeypatch):
    from contextlib import nullcontext

    started, uri = [], f"postgresql://ann:{PASSWORD}@127.0.0.1/mlflow"
    monkeypatch.setattr(
        "obligor.tasks.services.servers.supervised", lambda *a: nullcontext(started.extend(a))
    )
    with mlflow_server(uri, tmp_path), mlflow_server(f"http://ann:{PASSWORD}@127.0.0.1", tmp_path) as theirs:
        assert PASSWORD not in f"{started[0]} {theirs.url}" and started[1]["MLFLOW_BACKEND_STORE_URI"] == uri


def test_a_passing_mlflow_fault_is_retried_and_a_lasting_one_keeps_the_figures(cli, study, tracking):
    tracking.refuse = first(2, "503 Busy", "log-batch")
    whole = cli("run", study, "--json").json
    assert tracking.refuse.left == 0

    tracking.refuse = first(99, "503 Busy", "log-batch")
    midway = cli("defaults", "defaults.csv", "--track", "--json", expect=1)
    assert midway.json["periods"] == 50 and f"stored in {midway.json['output']}, but MLflow" in midway.err

    tracking.stop()
    down = cli("run", study, "--json", expect=1)
    assert obligor.open_result(down.json["output"]).summary["capital"] == whole["capital"]
    assert "does not answer" in down.err and PASSWORD not in midway.err + down.err + down.out


def test_s3_takes_inputs_and_results_through_a_passing_fault(cli, study, s3):
    expected = cli("defaults", "defaults.csv", "--json").json
    s3.files.put("defaults.csv", "risk/2025/history.csv")
    s3.refuse = first(2, "503 Slow Down", "PUT /risk/out/report.html")
    arguments = "s3://risk/{as_of:%Y}/history.csv", "--as-of", "2025-12-31", "--out", "s3://risk/out"
    answer = cli("defaults", *arguments, "--json").json
    assert (answer["loglik"], answer["output"], s3.refuse.left) == (expected["loglik"], "s3://risk/out", 0)
    assert list(obligor.open_result("s3://risk/out").manifest.inputs) == ["s3://risk/2025/history.csv"]
    assert cli("reproduce", "s3://risk/out", "--json").json["identical"]

    s3.files.pipe_file("risk/2025/history.csv", Path("defaults.csv").read_bytes() + b"2026,B,700,90\n")
    assert cli("reproduce", "s3://risk/out", "--json").json["changed_inputs"] == [
        "s3://risk/2025/history.csv"
    ]
    s3.files.rm(next(f for f in s3.files.find("risk/out/result.zarr") if "/c/" in f))
    with pytest.raises(obligor.ObligorError, match="is missing"):
        obligor.open_result("s3://risk/out")["defaults"]
    assert "does not exist" in cli("defaults", "s3://risk/typo.csv", expect=2).err


def test_a_folder_or_a_pattern_at_a_url_is_fetched_and_hashed_as_a_local_one(s3, tmp_path):
    from obligor.lib.analysis import Context
    from obligor.lib.io.digest import file_digest
    from obligor.schemas.settings.study import Study

    loans = Path(__file__).parents[1] / "releases" / "daad04c" / "inputs" / "loans"
    s3.files.put(str(loans), "risk/loans", recursive=True)
    for tail in ("loans", "loans/*"):
        study = Study(name="a", inputs={"loans": f"s3://risk/{tail}"})
        [fetched] = Context.of(study, None, None, tmp_path).inputs.loans
        assert fetched.path.is_relative_to(tmp_path)
        digests = map(file_digest, (fetched.path, study.inputs.loans[0].path, loans.parent / tail))
        assert len(set(digests)) == 1


def test_a_mistyped_bucket_or_an_outage_stops_before_the_work(cli, study, s3, monkeypatch):
    monkeypatch.setattr(Analysis, "run", lambda *_: pytest.fail("it computed"))
    assert "No bucket is created" in cli("run", study, "--out", "s3://rsik/runs", expect=2).err
    assert s3.files.ls("") == ["risk"]
    s3.stop()
    error = cli("run", study, "--out", "s3://risk/runs", expect=1).err
    assert "Cannot write to s3://risk/runs" in error and "tried 4 times" in error and error.count("\n") == 1


def test_a_web_input_keeps_its_token_to_itself(cli, study, serve, tmp_path):
    def app(environ, respond):
        content = (tmp_path / "defaults.csv").read_bytes()
        known = environ["QUERY_STRING"] == f"v=2&token={PASSWORD}"
        respond("200 OK" if known else "403 Forbidden", [("Content-Length", str(len(content)))])
        return [content]

    url = f"http://{serve(app).host}/history.csv?v=2"
    assert cli("defaults", f"{url}&token={PASSWORD}", "--out", "out", "--json").json["periods"] == 50
    assert list(json.loads((tmp_path / "out" / "manifest.json").read_text())["inputs"]) == [url]


def test_a_prefect_server_that_refuses_or_is_gone_gives_one_line(
    cli, study, serve, prefect_server, monkeypatch
):
    server = serve(None)
    logins = set()
    server.refuse = lambda environ: logins.add(environ["HTTP_AUTHORIZATION"]) or "401 Unauthorized"
    monkeypatch.setenv("PREFECT_API_URL", f"http://ann:{AWKWARD}@{server.host}/api")
    error = cli("run", study, expect=1).err
    assert "PREFECT_API_AUTH_STRING" in error and "hunter2" not in error and error.count("\n") == 1
    assert logins == {basic(f"ann:{AWKWARD}")}
    server.stop()
    assert "No Prefect server answers" in cli("run", study, expect=1).err


def test_a_run_that_loses_prefect_midway_keeps_its_figures(
    cli, study, prefect_server, mlflow_runs, monkeypatch
):
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    from obligor.lib.runs import publish

    def lost(_, request):
        raise httpx.ConnectError("refused", request=request)

    def losing(*arguments, store=publish.publish):
        monkeypatch.setattr(httpx.HTTPTransport, "handle_request", lost)
        return store(*arguments)

    monkeypatch.setattr(publish, "publish", losing)
    with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
        run = cli("run", study, "--json", expect=1)
    assert obligor.open_result(run.json["output"]).summary["capital"] == run.json["capital"]
    assert f"stored in {run.json['output']}" in run.err and "No Prefect server answers" in run.err
    assert [each.info.status for each in mlflow_runs()] == ["FINISHED"]
