"""The bridge between matrices of counts and the flat rows of cells that the kernels work on."""

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.statespace import Expansion
from .kernels import Signals, logit_terms, probit_terms


def probit_rows(counts: Floats, migrations: bool) -> Floats:
    """Counts (..., grades, states), default last, as rows of (survived, defaulted) and then, with
    `migrations`, rows of where the survivors went. Rows are padded with zeros to one width."""
    grades = counts.shape[-2]
    rows = np.zeros((*counts.shape[:-2], grades * (1 + migrations), max(2, grades * migrations)))
    rows[..., :grades, 0], rows[..., :grades, 1] = counts[..., :-1].sum(axis=-1), counts[..., -1]
    if migrations:
        rows[..., grades:, :grades] = counts[..., :-1]
    return rows


def row_starts(possible: Bools) -> Ints:
    return np.append(0, possible.sum(axis=1).cumsum()).astype(np.int64)


def expand(signals: Signals, paths: Floats, scores: Floats | None = None) -> Expansion:
    """The log-likelihood about `paths` (paths, periods, factors). `scores`, if given, must start at zero
    and receives the derivative by each signal."""
    found = Expansion(np.zeros(len(paths)), np.zeros(paths.shape), np.zeros((*paths.shape, paths.shape[-1])))
    terms = probit_terms if len(signals.drivers) else logit_terms
    scores = np.zeros((1, *signals.offsets.shape)) if scores is None else scores
    terms(signals, np.ascontiguousarray(paths), found, scores)
    return found
