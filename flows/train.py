"""The flow that trains a network for the granularity adjustment: label on Dask, fit, log to MLflow."""

import time
from pathlib import Path

from mlflow.entities import Metric
from prefect import flow

from ..lib.concentration.neural import training
from ..lib.concentration.neural.training import Examples, Training
from ..lib.io.plain import metrics
from ..schemas.settings.concentration import TrainingSettings
from ..tasks.nodes import Sealed
from ..tasks.services.session import current_session
from ..tasks.steps import step

EXPERIMENT = "concentration network"


@step()
def label(settings: TrainingSettings, test: bool) -> Sealed[Examples]:
    return Sealed(training.label(settings, current_session().executor, test))


@step()
def fit(examples: Sealed[Examples], tests: Sealed[Examples], settings: TrainingSettings) -> Sealed[Training]:
    return Sealed(training.fit(examples.value, tests.value, settings))


@step()
def keep(trained: Sealed[Training], out: Path, run_id: str) -> None:
    """Write the weights, and log them with their settings, errors and learning curve."""
    network, tracker = trained.value.network, current_session().tracking
    network.save(out)
    tags = {"model": network.settings.model, "output": out.absolute()}
    tracker.log(run_id, network.settings.model_dump(), metrics(trained.value.summary()), tags)
    now = int(time.time() * 1000)
    curve = [Metric("training_loss", loss, now, epoch) for epoch, loss in enumerate(trained.value.losses)]
    tracker.client.log_batch(run_id, curve)
    tracker.client.log_artifact(run_id, str(out))


@flow(name="train", validate_parameters=False, persist_result=False)
def train_flow(settings: TrainingSettings, out: Path) -> Sealed[tuple[str, Training]]:
    """Runs in an open session, and returns the MLflow run's id with the outcome."""
    with current_session().tracking.run(EXPERIMENT, f"{settings.model} {settings.architecture}") as run_id:
        trained = fit(label(settings, False), label(settings, True), settings)
        keep(trained, out, run_id)
    return Sealed((run_id, trained.value))
