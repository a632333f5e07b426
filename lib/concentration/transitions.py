"""The transition matrices that need no file from the user."""

import csv
from functools import cache
from importlib.resources import files

import numpy as np

from ...data import concentration as reference
from ..credit.matrices import TransitionMatrix, row_shares
from ..credit.models import MigrationModel, mean_matrix, period_of_model
from ..errors import InputError
from ..io.periods import PER_YEAR


@cache
def sovereign_matrix() -> TransitionMatrix:
    """S&P's one-year sovereign transitions, as Table 5.1 of Lütkebohmert and Sester gives them."""
    text = files(reference).joinpath("sovereign_transitions.csv").read_text(encoding="utf-8")
    moves = list(csv.DictReader(text.splitlines()))
    grades = tuple(dict.fromkeys(move["from"] for move in moves))
    states = (*grades, "D")
    shares = np.zeros((len(grades), len(states)))
    for move in moves:
        shares[states.index(move["from"]), states.index(move["to"])] = float(move["percent"]) / 100
    # Rounding leaves some rows 0.01% off. The diagonal takes that up, so that the PDs stay as printed.
    shares[np.diag_indices(len(grades))] += 1 - shares.sum(1)
    return TransitionMatrix(grades, row_shares(shares))


def fitted_matrix(model: object) -> TransitionMatrix:
    """The mean of next period's matrix under a calibrated model, compounded to a year."""
    if not isinstance(model, MigrationModel):
        raise InputError(
            "fitted_matrix needs a [calibrate] section with a model of rating moves. "
            'Add one with model = "two-factor" or "logit", or give a matrix file under [inputs].'
        )
    (unit, undated), mean = (
        period_of_model(model),
        mean_matrix(model.conditional_matrix, len(model.factor_names)),
    )
    return TransitionMatrix(model.segments, mean, warnings=undated).compounded(PER_YEAR[unit])
