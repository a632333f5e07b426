"""A trained network as plain arrays, with a record of what it was trained on."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from importlib.resources import as_file, files
from pathlib import Path

import numpy as np

from ....data import concentration as reference
from ....schemas.settings.concentration import LossModel, TrainingSettings
from ...credit.matrices import TransitionMatrix
from ...errors import InputError
from ...formats import number
from ...io.atomic import scratch_folder, storage_errors
from ...numerics.arrays import Floats
from ..loans import Loans, by_borrower
from ..names import Names
from ..transitions import sovereign_matrix
from .features import features_of, traits

_FORMAT = 1  # rises when the features change, which makes older weights meaningless
_MOST_BYTES = 200_000_000
# A sample never quite reaches the ends of its range, so a book may pass them by this share and this amount.
_SLACK, _NEGLIGIBLE = 0.02, 1e-3
_MODEL_SETTINGS = {
    "actuarial": ("level", "lgd_dispersion", "factor_precision"),
    "mtm": ("level", "lgd_dispersion", "sharpe_ratio", "rate", "svensson", "coupons_per_year"),
}


@dataclass(frozen=True)
class Network:
    """Rectified linear layers. The scaling of inputs and output is folded into the first and last."""

    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]
    settings: TrainingSettings
    ranges: dict[str, tuple[float, float]]  # of the training books' traits
    test_error: float = float("nan")  # mean absolute, on fresh books from the paper's sampler

    def output(self, inputs: Floats) -> Floats:
        """(books, features) -> (books,)."""
        for weights, bias in zip(self.weights[:-1], self.biases, strict=False):
            inputs = np.maximum(inputs @ weights + bias, 0.0)
        return (inputs @ self.weights[-1] + self.biases[-1])[:, 0]

    def adjustment(self, loans: Loans, names: Names, model: LossModel) -> float:
        if model.model != self.settings.model:
            raise InputError(
                f"The network was trained for the {self.settings.model} model, not {model.model}. "
                f"Make one with obligor train --model {model.model}."
            )
        features = features_of(self.settings.architecture, by_borrower(loans, model), names, model)
        if len(features.values) != len(self.weights[0]):
            raise InputError(
                "The network's first layer does not fit its inputs. Make it again with obligor train."
            )
        return float(self.output(features.values[None, :])[0]) * features.unit

    def diagnostics(self, loans: Loans, matrix: TransitionMatrix, model: LossModel) -> list[str]:
        """How the book or the settings lie outside what the network was trained on."""
        found = [
            f"{key} is {getattr(model, key)}, not {getattr(self.settings, key)}"
            for key in _MODEL_SETTINGS[model.model]
            if getattr(model, key) != getattr(self.settings, key)
        ]
        ours, trained = matrix.probabilities, sovereign_matrix().probabilities
        if model.model == "mtm" and not (
            ours.shape == trained.shape and np.allclose(ours, trained, atol=2e-4)
        ):
            found.append("the transition matrix is not the built-in one")
        for trait, values in traits(by_borrower(loans, model), model).items():
            low, high = self.ranges.get(trait, (-np.inf, np.inf))
            least, most = low * (1 - _SLACK) - _NEGLIGIBLE, high * (1 + _SLACK)
            extremes = [value for value in (values.min(), values.max()) if not least <= value <= most]
            if extremes:
                found.append(
                    f"{trait} reaches {number(extremes[-1], 3)}, outside {low:.3g} to {number(high, 3)}"
                )
        return found

    def save(self, path: Path) -> None:
        about = {
            "format": _FORMAT,
            "settings": self.settings.model_dump(),
            "ranges": self.ranges,
            "test_error": self.test_error,
        }
        arrays = {"about": np.array(json.dumps(about))}
        for layer, (weights, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays |= {
                f"weights_{layer}": weights.astype(np.float32),
                f"bias_{layer}": bias.astype(np.float32),
            }
        with scratch_folder(path.parent) as scratch, storage_errors(path):
            np.savez_compressed(scratch / "network.npz", allow_pickle=False, **arrays)
            (scratch / "network.npz").replace(path)


def read_network(path: str | Path) -> Network:
    """Read weights that `obligor train` wrote. Nothing in the file is executed."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_BYTES:,} bytes")
        with np.load(path, allow_pickle=False) as stored:
            about = json.loads(str(stored["about"]))
            layers = range(len(stored.files) // 2)
            weights, biases = (
                tuple(stored[f"{part}_{layer}"].astype(np.float64) for layer in layers)
                for part in ("weights", "bias")
            )
        if about["format"] != _FORMAT:
            raise ValueError("another version of obligor wrote it")
        ranges = {trait: (float(low), float(high)) for trait, (low, high) in about["ranges"].items()}
        network = Network(
            weights, biases, TrainingSettings(**about["settings"]), ranges, float(about["test_error"])
        )
        if not np.isfinite(network.output(np.ones((1, len(weights[0]))))).all():
            raise ValueError("its weights are not finite")
    except OSError as error:
        raise InputError(f"Could not read the network {path}: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a usable network ({error}). Make one with obligor train.") from error
    return network


def shipped_network(model: str) -> Network:
    with as_file(files(reference).joinpath(f"{model}.npz")) as path:
        return read_network(path)
