"""`obligor train`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from obligor.cli.commands.concentration import (
    FactorPrecision,
    Level,
    LgdDispersion,
    Model,
    Rate,
    SharpeRatio,
    Svensson,
)
from obligor.cli.options import Json, Scheduler, Seed, Workers, items
from obligor.lib.errors import InputError


def train(
    model: Model = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="The weights. By default MODEL.npz.")] = None,
    architecture: Annotated[
        Literal["order-free", "padded"] | None, Option(help="Padded is the paper's 5x512 network.")
    ] = None,
    sampler: Annotated[
        Literal["paper", "broad"] | None, Option(help="Broad (the default) adds other kinds of book.")
    ] = None,
    portfolios: Annotated[int | None, Option(metavar="20000", help="Generated books to train on.")] = None,
    test_portfolios: Annotated[int | None, Option(metavar="1000", help="Fresh books to test on.")] = None,
    epochs: Annotated[int | None, Option(metavar="200", help="Passes over the training books.")] = None,
    level: Level = None,
    lgd_dispersion: LgdDispersion = None,
    factor_precision: FactorPrecision = None,
    rate: Rate = None,
    svensson: Svensson = None,
    sharpe_ratio: SharpeRatio = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Train a network for obligor concentration. The defaults rebuild the shipped weights."""
    from obligor.cli.display import Display
    from obligor.lib.io.placing import check_writable
    from obligor.lib.io.settings import validated
    from obligor.lib.report.sections.training import error_table
    from obligor.schemas.settings.concentration import TrainingSettings
    from obligor.tasks.services.session import open_session

    given = {
        "model": model,
        "architecture": architecture,
        "sampler": sampler,
        "portfolios": portfolios,
        "test_portfolios": test_portfolios,
        "epochs": epochs,
        "level": level,
        "lgd_dispersion": lgd_dispersion,
        "factor_precision": factor_precision,
        "rate": rate,
        "svensson": items(svensson) or None,
        "sharpe_ratio": sharpe_ratio,
        "seed": seed,
    }
    settings = validated(TrainingSettings, {key: value for key, value in given.items() if value is not None})
    out = out or Path(f"{settings.model}.npz")
    if out.suffix != ".npz" or out.is_dir():
        raise InputError(f"--out names the file of weights, such as {settings.model}.npz, not {out}.")
    check_writable(str(out.absolute().parent))

    display = Display(json)
    with display.progress(), open_session(scheduler, workers):
        from obligor.flows.train import train_flow

        run_id, training = train_flow(settings, out).value
    display.table(error_table(training))
    display.line(f"\nUse it with: obligor concentration BOOK --model {settings.model} --network {out}")
    display.json(training.summary() | {"run_id": run_id, "output": out})
