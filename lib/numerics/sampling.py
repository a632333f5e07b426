"""Normal draws with less noise than independent ones."""

import numpy as np
from scipy.special import ndtri

from .arrays import Floats


def stratified_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Standard normals, one from each of equally likely strata along the last axis, in random order."""
    uniforms = (np.arange(shape[-1]) + rng.random(shape)) / shape[-1]
    normals: Floats = rng.permuted(ndtri(uniforms.clip(1e-16, 1 - 1e-16)), axis=-1)
    return normals
