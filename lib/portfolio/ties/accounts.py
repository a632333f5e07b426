"""What the accounts of a pool lose together, each with an LGD of its own.

Up to eight are drawn one by one. For more, the departure of those eight from their mean is scaled, which
keeps the sum's mean and variance at a fixed cost.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...numerics.arrays import Floats
from ..kernels import Indices
from ..severity import Draw, FixedSeverity, Severity
from ..tallies import look_up, look_up_cells

_MOST_DRAWS = 8

AccountLosses = Callable[[Indices, Indices, Floats | None], Floats]  # owners, scenarios, defaults (None: one)


def mean_losses(severity: Severity, normals: Floats) -> Draw:
    """The mean loss in default, given the scenario."""
    means = np.array([severity.moments(state)[0] for state in range(severity.state_count)])
    states = severity.states(normals)
    return lambda owner, scenario: look_up_cells(means, states[scenario], owner)


def account_losses(
    severity: Severity, accounts: Floats, normals: Floats, rng: np.random.Generator
) -> AccountLosses:
    draw, share = severity.drawer(normals, rng), 1 / accounts
    mean = cache(lambda: mean_losses(severity, normals))

    def losses(owner: Indices, scenario: Indices, count: Floats | None) -> Floats:
        if count is None or isinstance(severity, FixedSeverity) or count.max(initial=1) == 1:
            return draw(owner, scenario) * look_up(share, owner) * (1.0 if count is None else count)
        drawn = np.minimum(count, _MOST_DRAWS).astype(np.int64)
        sums = np.add.reduceat(draw(owner.repeat(drawn), scenario.repeat(drawn)), np.cumsum(drawn) - drawn)
        centre = mean()(owner, scenario)
        total = count * centre + (sums - drawn * centre) * np.sqrt(count / drawn)
        return np.asarray(total * look_up(share, owner))

    return losses
