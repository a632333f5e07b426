"""Whether worse grades default more: the AUC, with DeLong's standard error."""

import math

import numpy as np

from ...numerics.arrays import Floats


def auc_with_error(obligors: Floats, defaults: Floats) -> tuple[float | None, float | None]:
    """The chance that a defaulter has a worse grade than a survivor, with ties as half. Best grade first."""
    survivors = obligors - defaults
    bad, good = defaults.sum(), survivors.sum()
    if not bad or not good:
        return None, None
    # By grade: the share of survivors that a defaulter is ranked below, and of defaulters below a survivor.
    of_defaulter = (survivors.cumsum() - survivors / 2) / good
    of_survivor = 1 - (defaults.cumsum() - defaults / 2) / bad
    auc = float(defaults @ of_defaulter / bad)
    if min(bad, good) < 2:
        return auc, None
    sides = ((defaults, of_defaulter, bad), (survivors, of_survivor, good))
    return auc, math.sqrt(sum(counts @ np.square(v - auc) / (n * (n - 1)) for counts, v, n in sides))
