"""Training a network: Algorithms 3 and 4 of Lütkebohmert and Sester, with exact labels."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....schemas.settings.concentration import TrainingSettings
from ...errors import FitError
from ...numerics.arrays import Floats
from ...numerics.chunks import map_chunks, report_progress, seeded_rng, split
from ..convolution import convolve, plan_grid
from ..exact import fine_grained_var, solve, solve_on
from ..first_order import first_order
from ..loans import by_borrower, names_of
from ..transitions import sovereign_matrix
from .features import features_of, traits
from .network import Network
from .sampler import PAPER_MOST_NAMES, broad_book, paper_book

_CHUNK = 100  # books
_MOST_NAMES = 1500
_LABEL_POINTS = 512  # one such pass is far more accurate than any network
_TEST_TOLERANCE = 1e-4
_SMALL_BOOK = 25  # names
_LAYERS = {"order-free": (128, 128, 128), "padded": (512,) * 5}
# Each learning rate, and its share of the epochs.
_SCHEDULE = ((2e-3, 0.3), (7e-4, 0.3), (2e-4, 0.25), (4e-5, 0.15))


@dataclass(frozen=True)
class Examples:
    """Generated books, one per row."""

    inputs: Floats
    units: Floats
    exact: Floats
    first_order: Floats
    sizes: Floats
    ranges: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Training:
    network: Network
    errors: dict[str, dict[str, float]]  # by method, against the exact values of the test books
    losses: tuple[float, ...]  # by epoch

    def summary(self) -> dict[str, Any]:
        settings = self.network.settings
        return {"model": settings.model, "architecture": settings.architecture, "error": self.errors}


def label(settings: TrainingSettings, executor: Executor | None = None, test: bool = False) -> Examples:
    """Generate and value the training books, or else the test books, which have a stream of their own."""
    chunks = split(settings.test_portfolios if test else settings.portfolios, _CHUNK)
    text = "Labelling test books" if test else "Labelling training books"
    return _stacked(list(map_chunks(_label_chunk, (settings, test), chunks, executor, text)))


def _label_chunk(shared: tuple[TrainingSettings, bool], books: range) -> Examples:
    return _stacked([_example(*shared, index) for index in books])


def _example(settings: TrainingSettings, test: bool, index: int) -> Examples:
    rng = seeded_rng(settings.seed, "test books" if test else "training books", index)
    if settings.sampler == "broad" and index % 2 and not test:
        loans = broad_book(rng, PAPER_MOST_NAMES if settings.architecture == "padded" else _MOST_NAMES)
    else:
        loans = paper_book(rng)
    borrowers, names = by_borrower(loans, settings), names_of(loans, sovereign_matrix(), settings)
    if test:
        solution = solve(names, settings.level, _TEST_TOLERANCE)
    else:
        grid = plan_grid(names, settings.level, _LABEL_POINTS)
        solution = solve_on(convolve(names, grid), grid, settings.level)
    features = features_of(settings.architecture, borrowers, names, settings)
    return Examples(
        inputs=features.values[None, :],
        units=np.array([features.unit]),
        exact=np.array([solution.tail.var - fine_grained_var(names, settings.level)]),
        first_order=np.array([first_order(names, settings.level) if test else None], dtype=np.float64),
        sizes=np.array([len(names)], dtype=np.float64),
        ranges={key: (float(v.min()), float(v.max())) for key, v in traits(borrowers, settings).items()},
    )


def _stacked(parts: list[Examples]) -> Examples:
    rows = ("inputs", "units", "exact", "first_order", "sizes")
    ranges = {
        trait: (min(part.ranges[trait][0] for part in parts), max(part.ranges[trait][1] for part in parts))
        for trait in parts[0].ranges
    }
    return Examples(
        **{key: np.concatenate([getattr(part, key) for part in parts]) for key in rows}, ranges=ranges
    )


def fit(examples: Examples, tests: Examples, settings: TrainingSettings) -> Training:
    """Fit by Adam at falling learning rates. The test books play no part until the weights are final."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    # A book that can lose nothing has no unit to measure its adjustment in.
    risky = examples.units > 1e-6
    inputs, targets = examples.inputs[risky], (examples.exact / examples.units)[risky]
    centre, spread = inputs.mean(0), np.maximum(inputs.std(0), 1e-3)
    middle, scale = targets.mean(), targets.std()
    scaled = ((inputs - centre) / spread).astype(np.float32), ((targets - middle) / scale).astype(np.float32)

    regressor = MLPRegressor(
        hidden_layer_sizes=_LAYERS[settings.architecture],
        alpha=1e-4,
        batch_size=min(256, len(targets)),
        n_iter_no_change=settings.epochs,
        warm_start=True,
        random_state=np.random.RandomState(seeded_rng(settings.seed, "network").integers(2**32)),
    )
    report_progress("Training", 0, len(_SCHEDULE))
    for stage, (rate, share) in enumerate(_SCHEDULE, start=1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the epochs are meant to run out
            regressor.set_params(learning_rate_init=rate, max_iter=round(share * settings.epochs))
            regressor.fit(*scaled)
        report_progress("Training", stage, len(_SCHEDULE))

    weights = [layer.astype(np.float64) for layer in regressor.coefs_]
    biases = [layer.astype(np.float64) for layer in regressor.intercepts_]
    weights[0] = weights[0] / spread[:, None]
    biases[0] = biases[0] - centre @ weights[0]
    weights[-1], biases[-1] = scale * weights[-1], scale * biases[-1] + middle
    network = Network(tuple(weights), tuple(biases), settings, examples.ranges)
    errors = evaluate(network, tests)
    if not np.isfinite(errors["neural"]["mean"]):
        raise FitError("Training diverged. Try more portfolios, or another seed.")
    return Training(
        replace(network, test_error=errors["neural"]["mean"]),
        errors,
        tuple(map(float, regressor.loss_curve_)),
    )


def evaluate(network: Network, tests: Examples) -> dict[str, dict[str, float]]:
    """Absolute errors as in the paper's Tables 4.1 to 4.4. Small books have under 25 names."""
    errors = {}
    small = tests.sizes < _SMALL_BOOK
    for method, values in {
        "neural": network.output(tests.inputs) * tests.units,
        "first_order": tests.first_order,
    }.items():
        misses = np.abs(values - tests.exact)
        errors[method] = {
            "mean": float(misses.mean()),
            "median": float(np.median(misses)),
            "max": float(misses.max()),
        }
        if small.any():
            errors[method]["small_books"] = float(misses[small].mean())
    return errors
