"""Prefect and MLflow servers on loopback: finding one that is up, or starting one that ends with us."""

import http.client
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, urlsplit

from filelock import FileLock

from ...lib.errors import ObligorError
from ...lib.io.atomic import storage_errors
from ...lib.io.owner import has_ended, this_process
from ...schemas.urls import concealed, login_of

HOST = "127.0.0.1"
MLFLOW_PORT = 5000
VIEW = "?workflowType=machine_learning"  # or MLflow shows its pages for language models
_START_SECONDS = 300


@dataclass(frozen=True)
class Server:
    """`wait` returns once the server answers, so that other work can overlap its start."""

    url: str
    wait: Callable[[], None] = lambda: None
    process: "subprocess.Popen[bytes] | None" = None  # None if someone else runs it
    login: str = field(default="", repr=False)  # user:password


@contextmanager
def supervised(
    arguments: list[str], environment: Mapping[str, str], log: Path | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `python ARGUMENTS` until the block ends or this process dies."""
    with ExitStack() as stack:
        output = stack.enter_context(log.open("ab")) if log else None
        # -P keeps the user's folder, and ours, from shadowing installed modules.
        python = [sys.executable, "-P"]
        process = subprocess.Popen(
            [*python, str(Path(__file__).with_name("supervisor.py")), *python, *arguments],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env={**os.environ, **environment},
            start_new_session=True,  # Ctrl-C reaches us alone, and we stop the children in order
        )
    try:
        yield process
    finally:
        process.communicate()  # closes the pipe and waits, which leaving `with process` on Ctrl-C would not


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        try:
            probe.bind((HOST, preferred))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def answers(url: str) -> bool:
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=10)
    try:
        connection.request("GET", parts.path)
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


def _wait_for(name: str, health: str, process: "subprocess.Popen[bytes]", log: Path, since: int = 0) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not answers(health):
        if process.poll() is not None or time.monotonic() > deadline:
            text = log.read_bytes()[since:].decode(errors="replace").strip()
            if name == "Prefect" and re.search("not a database|malformed", text):
                raise ObligorError(
                    f"Prefect's database is damaged. Delete the folder {log.parent} and run again. "
                    "It holds the history of Prefect's UI, and no results."
                )
            last = text.rpartition("\n")[2]
            raise ObligorError(f"The {name} server did not start: {last or 'no message'}. Its log is {log}.")
        time.sleep(0.05)


@contextmanager
def prefect_server(
    workspace: Path, lasting: bool = False, port: int = 0, url: str | None = None
) -> Iterator[Server]:
    """The server at `url` or PREFECT_API_URL, or the one `ui` or `serve` runs here, or a new one.

    A `lasting` server has the UI and the scheduler, and is announced to later runs in this folder.
    """
    home = workspace.absolute() / "prefect"
    announcement, ready = home / "server", home / "ready"
    if url := url or os.environ.get("PREFECT_API_URL") or _announced(announcement):
        url = url.rstrip("/")
        # Prefect's stream of events takes no login from the URL.
        login = login_of(url)
        yield Server(login.url(), login=f"{login.user}:{login.password}") if login else Server(url)
        return
    with ExitStack() as stack:
        with storage_errors(home):
            home.mkdir(parents=True, exist_ok=True)
            # Two servers must not create the database at once.
            lock = stack.enter_context(FileLock(home / "lock"))
            if ready.exists():
                lock.release()
            else:
                for leftover in home.glob("prefect.db*"):  # of a first start that was killed half-way
                    leftover.unlink()
        port, log = free_port(port), home / "server.log"
        url, since = f"http://{HOST}:{port}/api", log.stat().st_size if log.exists() else 0
        arguments = ["-m", "obligor.tasks.services.prefect_app", str(port)]
        process = stack.enter_context(supervised(arguments, _prefect_environment(home, url, lasting), log))

        def wait() -> None:
            _wait_for("Prefect", f"{url}/health", process, log, since)
            with storage_errors(home):
                ready.touch()
                if lasting:
                    announcement.write_text(f"{this_process()} {url} {_identity(home)}")
                    stack.callback(announcement.unlink, missing_ok=True)
            lock.release()

        yield Server(url, wait, process)


def _announced(announcement: Path) -> str | None:
    try:
        owner, url, folder = announcement.read_text().split()
    except (OSError, ValueError):
        return None
    is_ours = folder == _identity(announcement.parent) and not has_ended(owner)
    return url if is_ours and answers(f"{url}/health") else None


def _identity(folder: Path) -> str:
    """The same by any path to the folder, but another for a copy, which must not use this one's server."""
    found = folder.stat()
    return f"{found.st_dev}-{found.st_ino}"


def _prefect_environment(home: Path, url: str, lasting: bool) -> dict[str, str]:
    common = {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_API_HOST": HOST,
        "PREFECT_SERVER_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": url.removesuffix("/api"),
    }
    if re.search("[%?]", str(home)) and not any(
        re.match("PREFECT_.*DATABASE_(CONNECTION_URL|DRIVER)", name) for name in os.environ
    ):
        # Prefect puts its folder into a URL unescaped.
        database = quote((home / "prefect.db").as_posix())
        common["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = f"sqlite+aiosqlite:///{database}"
    if not lasting:
        return common | {"PREFECT_SERVER_UI_ENABLED": "false"}
    return common | {
        "PREFECT_SERVER_UI_ENABLED": "true",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "10",
    }


@contextmanager
def mlflow_server(tracking_uri: str, workspace: Path, port: int = 0) -> Iterator[Server]:
    """The UI of a tracking store. If the store is a server already, that is the UI."""
    if tracking_uri.startswith(("http:", "https:")):
        yield Server(concealed(tracking_uri))
        return
    with storage_errors(workspace):
        workspace.mkdir(parents=True, exist_ok=True)
    port, log = free_port(port), workspace.absolute() / "mlflow.log"
    url = f"http://{HOST}:{port}"
    arguments = ["-m", "mlflow", "server", "--workers", "1"]
    arguments += ["--host", HOST, "--port", str(port), "--no-serve-artifacts"]
    arguments += ["--default-artifact-root", Path("mlruns").absolute().as_uri()]
    unused = dict.fromkeys(("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "MLFLOW_ENABLE_AI_GATEWAY"), "false")
    store = {"MLFLOW_BACKEND_STORE_URI": tracking_uri}  # any user can read a command line
    with supervised(arguments, unused | store, log) as process:
        yield Server(url, lambda: _wait_for("MLflow", f"{url}/health", process, log), process)
