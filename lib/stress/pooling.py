"""Segments learn from each other which drivers matter, as far as the history shows them to be alike.

    b_ij = k_i * N(m_j, t^2),    m_j ~ N(0, 0.08^2),    log k_i ~ N(0, 0.6^2),    log t ~ N(log 0.08, 0.7^2)

b_ij is segment i's coefficient of driver j. It and m_j are cut off at zero if the driver has a sign. m is
the common mix of drivers, and t says how far segments stray from it. k_i is the segment's own sensitivity,
so that a weak one is not lifted to the others. With m = 0 and t = 0.08 this is the prior of a series on its
own, so each draw of those posteriors starts a chain of Metropolis within Gibbs. The chains' last states are
the pooled draws, and so carry the uncertainty of m, k and t.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr

from ..numerics.arrays import Bools, Floats, Ints
from .posterior import SCALE_SPREAD, USUAL_SCALE, Sample, Trials, cut_normals

_APART, _APART_SPREAD = USUAL_SCALE, 0.7  # the prior of t
_SWEEPS = 80


def pooled(
    samples: Sequence[Sample], acts: Bools, signed: Bools, rng: np.random.Generator
) -> list[tuple[Trials, Floats]]:
    """Each series' trials and coefficients. `acts` is (series, drivers)."""
    chains = _Chains(samples, acts, signed, rng)
    for _ in range(_SWEEPS):
        chains.move_mix()
        chains.move_sensitivities()
        chains.move_apart()
        chains.move_units()
        chains.move_trials()
        chains.move_coefficients()
    return [
        (sample.trials.take(chains.trial[:, i]), chains.b[:, i, acts[i]]) for i, sample in enumerate(samples)
    ]


class _Chains:
    """Arrays are (chains, series, drivers), or the leading part of that."""

    def __init__(self, samples: Sequence[Sample], acts: Bools, signed: Bools, rng: np.random.Generator):
        count, (series, drivers) = len(samples[0].scale), acts.shape
        self.acts, self.signed, self.rng = acts, signed, rng
        self.b, self.forms = np.zeros((count, *acts.shape)), np.zeros((count, series, *[1 + drivers] * 2))
        for i, sample in enumerate(samples):
            columns = np.flatnonzero(np.append(True, acts[i]))
            self.b[:, i, acts[i]] = sample.coefficients
            self.forms[:, i, columns[:, None], columns] = sample.trials.form
        # A trial is proposed as often as it was picked, which its likelihood must make up for.
        self.constants = np.column_stack([sample.trials.constant - sample.evidence for sample in samples])
        self.trial, self.form = np.arange(count)[:, None].repeat(series, axis=1), self.forms.copy()
        self.k = np.column_stack([sample.scale for sample in samples]) / USUAL_SCALE
        self.m = (self.b / self.k[..., None]).sum(axis=1) / np.maximum(acts.sum(axis=0), 1)
        self.t = np.full((count, 1), USUAL_SCALE)

    def move_mix(self) -> None:
        shares = self.b / self.k[..., None]

        def density(m: Floats) -> Floats:
            return np.asarray(self._prior(shares, m, self.t) - (m / USUAL_SCALE) ** 2 / 2)

        step = 2 / np.sqrt(self.acts.sum(axis=0) / self.t**2 + USUAL_SCALE**-2)
        tried = self.m + step * self.rng.standard_normal(self.m.shape)
        self.m = self._moved(self.m, np.where(self.signed, np.abs(tried), tried), density)

    def move_sensitivities(self) -> None:
        count, centre = self.acts.sum(axis=1), self.m[:, None] * self.acts

        def density(k: Floats) -> Floats:
            misfit = ((self.b / k[..., None] - centre) ** 2).sum(axis=2) / self.t**2
            return np.asarray(-count * np.log(k) - (misfit + (np.log(k) / SCALE_SPREAD) ** 2) / 2)

        step = 2 / np.sqrt(2 * count + (centre**2).sum(axis=2) / self.t**2 + SCALE_SPREAD**-2)
        self.k = self._moved(self.k, self.k * np.exp(step * self.rng.standard_normal(self.k.shape)), density)

    def move_apart(self) -> None:
        shares = self.b / self.k[..., None]

        def density(t: Floats) -> Floats:
            fit = self._prior(shares, self.m, t).sum(axis=1, keepdims=True)
            return np.asarray(fit - (np.log(t / _APART) / _APART_SPREAD) ** 2 / 2)

        step = 2 / np.sqrt(2 * self.acts.sum() + _APART_SPREAD**-2)
        self.t = self._moved(self.t, self.t * np.exp(step * self.rng.standard_normal(self.t.shape)), density)

    def move_units(self) -> None:
        """Only the products k m and k t touch b, so the other moves are slow to trade k for m and t."""

        def density(unit: Floats) -> Floats:
            logs = np.log(self.k / unit) / SCALE_SPREAD, np.log(unit * self.t / _APART) / _APART_SPREAD
            squares = np.hstack([unit * self.m / USUAL_SCALE, *logs]) ** 2
            return np.asarray(len(self.signed) * np.log(unit) - squares.sum(axis=1, keepdims=True) / 2)

        step = 2 * SCALE_SPREAD / np.sqrt(len(self.acts))
        unit = self._moved(np.ones_like(self.t), self.rng.lognormal(0, step, self.t.shape), density)
        self.m, self.k, self.t = unit * self.m, self.k / unit, unit * self.t

    def move_trials(self) -> None:
        series, weights = np.arange(len(self.acts)), np.insert(-self.b, 0, 1.0, axis=2)

        def density(trial: Ints, form: Floats) -> Floats:
            squares = (np.einsum("nsij,nsj->nsi", form, weights) * weights).sum(axis=2)
            return np.asarray(self.constants[trial, series] - squares / 2)

        tried = self.rng.integers(len(self.trial), size=self.trial.shape)
        form = self.forms[tried, series]
        moves = self._accepts(density(tried, form) - density(self.trial, self.form))
        self.trial[moves], self.form[moves] = tried[moves], form[moves]

    def move_coefficients(self) -> None:
        precision = (self.k * self.t) ** -2
        for j, has_sign in enumerate(self.signed):
            row, self.b[..., j] = self.form[:, :, 1 + j], 0.0
            pull = row[..., 0] - (row[..., 1:] * self.b).sum(axis=2) + precision * self.k * self.m[:, [j]]
            sd = (row[..., 1 + j] + precision) ** -0.5
            normals, _ = cut_normals(pull * sd, has_sign, self.rng)
            self.b[..., j] = self.acts[:, j] * sd * (pull * sd + normals)

    def _prior(self, shares: Floats, m: Floats, t: Floats) -> Floats:
        """(chains, drivers): the log density of all series' b / k."""
        misfit = ((shares - m[:, None]) ** 2 * self.acts).sum(axis=1) / t**2
        return np.asarray(-misfit / 2 - self.acts.sum(axis=0) * (np.log(t) + self.signed * log_ndtr(m / t)))

    def _moved(self, now: Floats, tried: Floats, density: Callable[[Floats], Floats]) -> Floats:
        return np.where(self._accepts(density(tried) - density(now)), tried, now)

    def _accepts(self, gain: Floats) -> Bools:
        return np.asarray(gain > -self.rng.standard_exponential(gain.shape))
