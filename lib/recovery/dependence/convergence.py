"""Whether Markov chains have converged (Gelman and others, Bayesian Data Analysis, sections 11.4-11.5)."""

import numpy as np

from ...numerics.arrays import Floats


def r_hat_and_draws(chains: Floats) -> tuple[float, float]:
    """The split R-hat and the effective number of draws of one quantity, given as (chains, draws)."""
    length = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    within = halves.var(axis=1, ddof=1).mean()
    pooled = within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
    if not pooled > 1e-24:  # a constant, or not defined
        return 1.0, float(halves.size)
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=0))[:length] / (length - 1)
    correlation = 1 - (within - covariance) / pooled
    # Sums of two successive autocorrelations are positive, so the first that is not marks the noise.
    sums = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * sums[np.logical_and.accumulate(sums > 0)].sum() - 1
    return float(np.sqrt(pooled / max(within, 1e-300))), float(halves.size / max(time, 1.0))
