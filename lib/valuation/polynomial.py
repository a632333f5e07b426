"""Weighted least squares on monomials, with many outputs: the function between the grid's points.

The outputs are term structures, which move together. Only their leading principal directions are
kept, so evaluating costs little more than it would for a handful of outputs.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..numerics.arrays import Floats
from .kernels import Singles

Precision = TypeVar("Precision", np.float32, np.float64)

_MOST_TERMS, _HIGHEST_DEGREE = 130, 6
_TOLERANCE = 5e-5  # root mean square of the dropped directions, per output


@dataclass(frozen=True)
class Polynomial:
    degree: int
    box: Floats  # (2, inputs): the training range, to which inputs are clipped
    weights: Floats  # (directions, terms)
    directions: Floats  # (outputs, directions)
    offset: Floats  # (outputs,)

    @classmethod
    def fit(cls, inputs: Floats, outputs: Floats, weights: Floats) -> "Polynomial":
        """`inputs` is (points, inputs), `outputs` (outputs, points) and `weights` (points,)."""
        size = inputs.shape[1]
        degree = max(d for d in range(2, _HIGHEST_DEGREE + 1) if d == 2 or comb(size + d, d) <= _MOST_TERMS)
        box = np.stack([inputs.min(axis=0), inputs.max(axis=0)])
        terms = _monomials(_scaled(inputs, box), degree)
        weights = weights / weights.sum()
        offset = outputs @ weights
        weighted = terms * weights
        sizes, axes = np.linalg.eigh(weighted @ terms.T)
        determined = sizes > 1e-11 * sizes[-1]
        orthonormal = axes[:, determined] / np.sqrt(sizes[determined])
        fitted = (outputs - offset[:, None]) @ weighted.T @ orthonormal
        directions, strengths, mixes = np.linalg.svd(fitted, full_matrices=False)
        kept = max(int((strengths > _TOLERANCE * np.sqrt(len(outputs))).sum()), 1)
        coefficients = strengths[:kept, None] * mixes[:kept] @ orthonormal.T
        return cls(degree, box, coefficients, directions[:, :kept].copy(), offset)

    def __call__(self, inputs: Floats) -> Singles:
        """(points, inputs) -> (outputs, points)."""
        terms = _monomials(_scaled(inputs, self.box).astype(np.float32), self.degree)
        values: Singles = self.directions.astype(np.float32) @ (self.weights.astype(np.float32) @ terms)
        values += self.offset.astype(np.float32)[:, None]
        return values


def _scaled(inputs: Floats, box: Floats) -> Floats:
    """(inputs, points), between -2 and 2."""
    low, high = box[:, :, None]
    columns = np.ascontiguousarray(inputs.T)
    scaled: Floats = (np.clip(columns, low, high) - (low + high) / 2) * (4 / np.maximum(high - low, 1e-9))
    return scaled


def _monomials(variables: NDArray[Precision], degree: int) -> NDArray[Precision]:
    recipe = _recipe(len(variables), degree)
    terms = np.empty((len(recipe) + 1, variables.shape[1]), variables.dtype)
    terms[0] = 1
    for row, (lower, variable) in enumerate(recipe, start=1):
        np.multiply(terms[lower], variables[variable], out=terms[row])
    return terms


@cache
def _recipe(size: int, degree: int) -> list[tuple[int, int]]:
    """Each monomial after the constant, as an earlier one times a variable."""
    powers = [p for order in range(degree + 1) for p in combinations_with_replacement(range(size), order)]
    row = {power: i for i, power in enumerate(powers)}
    return [(row[power[:-1]], power[-1]) for power in powers[1:]]
