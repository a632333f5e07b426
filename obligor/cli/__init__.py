"""The command line. Command modules import nothing heavy at their top, so that `--help` is instant."""

import atexit
import gc
import io
import os
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

import obligor
from obligor.cli.options import with_options
from obligor.lib.errors import ObligorError
from obligor.schemas.urls import concealed

_INTERRUPTED = 130  # the exit code after Ctrl-C

# Panel of the help -> module under `commands` -> its commands.
_COMMANDS = {
    "Studies": {"study": ["demo", "init", "run"], "schedule": ["backfill", "serve", "ui"]},
    "Stored runs": {"stored": ["reproduce", "compare", "explain"]},
    "One question": {
        "check": ["check"],
        "capital": ["capital"],
        "price": ["price"],
        "defaults": ["defaults"],
        "backtest": ["backtest", "backtest_pd"],
        "calibrate": ["calibrate"],
        "valuation": ["valuation"],
        "stress": ["stress"],
        "concentration": ["concentration"],
        "loans": ["loans", "recovery", "dependence"],
        "sst": ["sst"],
    },
    "Models": {"train": ["train"]},
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"obligor {obligor.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Credit portfolio risk, from default histories to backtested capital. Start with: obligor demo"""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for panel, modules in _COMMANDS.items():
        for module, names in modules.items():
            for name in names:
                command = getattr(import_module(f"obligor.cli.commands.{module}"), name)
                app.command(name.replace("_", "-"), rich_help_panel=panel)(with_options(command))
    return app


def _concealed(argument: str) -> str:
    """The parser quotes an argument that it has no use for."""
    flag, equals, value = argument.partition("=")
    return flag + equals + concealed(value) if argument.startswith("--") else concealed(argument)


def main(arguments: list[str] | None = None) -> None:
    # Chunks already fill every core, and BLAS threads on top of them only slow things down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Failures reach the user as one message. Prefect's own account of them is in its UI.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    # A polite kill then closes runs and stops servers, just as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing the libraries makes millions of objects that stay alive; searching them often is wasted time.
    gc.set_threshold(200_000, 30, 100)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name the terminal cannot show is no failure
    if arguments is None:
        sys.argv[1:] = map(_concealed, sys.argv[1:])
    try:
        build_app()(args=arguments and [*map(_concealed, arguments)], prog_name="obligor")
    except ObligorError as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(error.exit_code)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED and arguments is None:
            # All is closed by now, but Python would wait for any thread that is still inside a kernel.
            print("Stopped.", file=sys.stderr, flush=True)
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        raise
