"""Each name's loss on a lattice, state by state.

A loss between two lattice points is shared among its four neighbours with the weights of cubic
interpolation. That keeps its first three moments however small it is beside the step. Sharing
between two neighbours would keep only the mean, and the variance that it adds is the very thing
that a granularity adjustment measures. The outer weights are slightly negative, but the transform
never exceeds 1 in modulus, so products of many names are stable.
"""

import numpy as np
from scipy.special import betainc, betaln, xlog1py, xlogy

from ..numerics.arrays import Floats, Ints
from .names import Names

# Row k: the weights that the k-th power of the position in a cell gives the points -1, 0, 1 and 2.
_CUBIC = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_WIDE = 256  # cells, beyond which rounding swamps the higher moments within one cell


def state_lattices(
    names: Names, states: tuple[Ints, Ints], origins: Floats, step: float, points: int
) -> Floats:
    """(pairs, points): the law of the loss of each (name, state) pair, on a circular lattice.

    Point j stands for the name's origin plus j steps.
    """
    name, state = states
    position = (names.losses[name, state] - origins[name]) / step
    is_spread = (state == names.losses.shape[1] - 1) & (names.lgd_variance * names.claims > 0)[name]
    fixed, spread = np.flatnonzero(~is_spread), np.flatnonzero(is_spread)

    fixed_cell = np.floor(position[fixed])
    fixed_moments = np.vander(position[fixed] - fixed_cell, 4, increasing=True)

    owners = name[spread]
    width = names.claims[owners] / step
    alpha, beta = (shape[owners] for shape in names.beta_shapes())
    law, cell, moments = _beta_cells(position[spread] - width * names.lgd[owners], width, alpha, beta)

    rows = np.concatenate([fixed, spread[law]])
    neighbours = np.concatenate([fixed_cell, cell]).astype(np.int64)[:, None] + np.arange(-1, 3)
    weights = np.concatenate([fixed_moments, moments]) @ _CUBIC
    slots = rows[:, None] * points + neighbours % points
    masses = np.bincount(slots.ravel(), weights.ravel(), len(name) * points)
    return masses.reshape(len(name), points).astype(np.float64, copy=False)


def _beta_cells(start: Floats, width: Floats, alpha: Floats, beta: Floats) -> tuple[Ints, Ints, Floats]:
    """Cut each law of start + width * Beta(alpha, beta) at the whole numbers.

    Returns each piece's law, its cell, and the moments 0 to 3 of the position within that cell.
    """
    first = np.floor(start).astype(np.int64)
    edges = (np.floor(start + width) - first).astype(np.int64) + 2
    law = np.repeat(np.arange(len(start)), edges)
    edge = first[law] + np.arange(len(law)) - np.repeat(np.cumsum(edges) - edges, edges)
    lgd = np.clip((edge - start[law]) / width[law], 0.0, 1.0)

    # E[B^k; B <= lgd] for k = 0..3, each from the one before by parts.
    a, b = alpha[law], beta[law]
    boundary = np.exp(xlogy(a, lgd) + xlog1py(b, -lgd) - betaln(alpha, beta)[law])
    partial = [betainc(a, b, lgd)]
    for k in range(3):
        partial.append(((a + k) * partial[k] - boundary * lgd**k) / (a + b + k))

    inside = np.flatnonzero(law[1:] == law[:-1])
    law, cell = law[inside], edge[inside]
    scale, shift = width[law], start[law] - cell
    mass, one, two, three = (scale**k * np.diff(partial[k])[inside] for k in range(4))
    mean = one + shift * mass
    square = two + shift * (one + mean)
    cube = three + shift * (3 * two + shift * (2 * one + mean))
    # Across one cell of a wide law the density is as good as linear.
    wide = scale > _WIDE
    square = np.where(wide, mean - mass / 6, square)
    cube = np.where(wide, 0.9 * mean - 0.2 * mass, cube)
    return law, cell, np.column_stack([mass, mean, square, cube])
