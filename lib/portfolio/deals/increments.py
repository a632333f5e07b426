"""What each deal alone adds to VaR and ES, from the book's scenarios and without simulating anything.

Given the factors a new name is independent of the book, so its law is convolved with the book's. An obligor
that is in the book already is part of every stored loss. Its old law Y is therefore divided out, with that of
its group's other members O, whose own risks share a normal term G. In characteristic functions the book's
law is multiplied by

    1 + E_G[(Y_new - Y_old) O] / E_G[Y_old O].

The divisor is inverted on a lattice by the fast Fourier transform.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr, ndtri, xlog1py, xlogy

from ...credit.distribution import LossDistribution
from ...numerics.arrays import Floats, Ints, Singles
from ...numerics.chunks import split
from ..dense_kernels import GIVEN
from ..hazards import Hazards
from ..kernels import Drivers
from ..ladders import Drives
from ..models.copula import CopulaFactors
from ..specification import LossModel
from .tail_table import LossBins, TailTable

_MOST_COUNTS = 64  # of a pool's defaults that are told apart
_POISSON_COUNTS = 12
_NEGLIGIBLE = 1e-4  # of the tail's probability
_DAMPING = 1e-3  # where the divisor vanishes, as it does at a conditional PD of one half
_SMALL = 0.05  # of ES less VaR: a coarse lattice does for such a name


class _Law(NamedTuple):
    losses: Floats
    chances: Floats  # (values of G, losses, cells)


@dataclass(frozen=True)
class _Names:
    """The owners of a model, each as a law given the factors."""

    model: LossModel
    hazards: Hazards

    @cached_property
    def starts(self) -> Ints:
        return np.searchsorted(self.hazards.owner, np.arange(self.hazards.owner[-1] + 2))

    def terms(self, owner: int) -> slice:
        return slice(self.starts[owner], self.starts[owner + 1])

    def key(self, owner: int) -> Hashable:
        """Equal for owners whose conditional PDs rank the scenarios alike."""
        hazards, terms = self.hazards, self.terms(owner)
        threshold, drivers = hazards.threshold[terms], hazards.driver[terms].tobytes()
        if not hazards.steady:
            return drivers, threshold[0], hazards.slope[terms][0]
        return drivers, (threshold - threshold[0]).round(9).tobytes() if len(threshold) > 1 else b""


@dataclass
class _Scenarios:
    """Some factor draws, with each model's drivers in them."""

    normals: Floats
    _known: dict[int, Drivers] = field(default_factory=dict)

    def values(self, source: Drives, rows: Ints) -> Drivers:
        if id(source) not in self._known:
            plain = source
            if isinstance(source, CopulaFactors):  # which may have a driver for every obligor
                plain = replace(source, mixes=np.eye(len(source.root)))
            parts = [plain.drivers(self.normals[p.start : p.stop]) for p in split(len(self.normals), 1 << 15)]
            self._known[id(source)] = Drivers(
                *(np.concatenate(part, -1) for part in zip(*parts, strict=True))
            )
        values, scale = self._known[id(source)]
        return Drivers(
            source.mixes[rows] @ values if isinstance(source, CopulaFactors) else values[rows], scale
        )

    def index(self, names: _Names, owner: int) -> Floats:
        hazards, terms = names.hazards, names.terms(owner)
        values, scale = self.values(hazards.factors, hazards.driver[terms])
        if len(values) > 1:
            return np.asarray(np.exp(hazards.threshold[terms] - hazards.threshold[terms][0]) @ np.exp(values))
        return np.asarray(
            values[0]
            if hazards.steady
            else hazards.threshold[owner] * scale + hazards.slope[owner] * values[0]
        )

    def passed(self, names: _Names, owner: int) -> Floats:
        """(steps, scenarios): the chance of passing each step of its ladder, or else its Poisson mean."""
        hazards, ladders, terms = names.hazards, names.model.ladders, names.terms(owner)
        if ladders is not None:
            values, scale = self.values(ladders.source, ladders.driver[owner])
            if ladders.link == GIVEN:
                return values
            return np.asarray(ndtr(ladders.threshold[owner][:, None] * scale + ladders.slope[owner] * values))
        values, scale = self.values(hazards.factors, hazards.driver[terms])
        score = hazards.threshold[terms, None] * scale + hazards.slope[terms, None] * values
        if hazards.link == "probit":
            return np.asarray(ndtr(score))
        hazard = np.exp(np.minimum(score, 50.0)).sum(axis=0, keepdims=True)
        return np.asarray(hazard if hazards.link == "poisson" else -np.expm1(-hazard))


@dataclass(frozen=True)
class _Cells:
    table: TailTable
    samples: _Scenarios
    states: Floats  # (states of LGD, cells): the chance of each

    def law(self, names: _Names, owner: int, correlation: float = 0.0) -> _Law:
        risk, ladders = names.model.default_risk, names.model.ladders
        assert risk is not None
        shape = self.table.samples.shape
        passed = self.samples.passed(names, owner).reshape(-1, *shape).sum(axis=2)[None] / shape[1]
        if correlation:
            cuts = ndtri(passed.clip(0, 1)) + np.sqrt(correlation) * _group_terms()[0][:, None, None]
            passed = ndtr(cuts / np.sqrt(max(1 - correlation, 1e-3)))
        losses, chances = risk.severity.atoms(owner)
        mix, accounts = chances.T @ self.states, names.hazards.accounts
        count = 1.0 if accounts is None else float(accounts[names.starts[owner]])
        if ladders is None:
            alive = np.zeros(1)
        else:
            alive = ladders.losses[owner, :-1]
            losses = losses + ladders.losses[owner, -1] - risk.severity.given_default[owner]
        is_poisson = names.hazards.link == "poisson"
        if is_poisson and count == 1:
            return _poisson(losses, mix, passed[0, 0])
        reached = np.concatenate([np.ones_like(passed[:, :1]), passed], axis=1)
        own = np.concatenate([reached[:, :-1] - passed, passed[:, -1:] * mix], axis=1)
        law = _Law(np.concatenate([alive, losses]), own)
        return law if count == 1 else _pool(law, count, len(losses) + len(alive) == 2 and not is_poisson)


def increments(
    before: LossModel,
    after: LossModel,
    owners: Ints,
    law: LossDistribution,
    normals: Singles,
    level: float,
) -> Floats:
    """(deals, 4): the added VaR, its error, the added ES, its error.

    `after` is the model of the book with all deals, in which `owners` are theirs. The book's own owners keep
    their numbers there. `law` is the book's, and `normals` are its scenarios' draws.
    """
    assert before.default_risk is not None and after.default_risk is not None
    hazards, factors = after.default_risk.hazards, before.default_risk.hazards.factors
    if hazards.link == "poisson":  # whose variances must not follow the deals
        hazards = replace(hazards, factors=factors)
    old, new = _Names(before, before.default_risk.hazards), _Names(after, hazards)
    bins, scenarios = LossBins.of(law, level), _Scenarios(normals.astype(np.float64))
    severity, known = before.default_risk.severity, len(before.default_risk.obligors)
    small = _SMALL * (law.es(level) - law.var(level))
    state = severity.states(scenarios.normals)
    found = np.zeros((len(owners), 4))
    for deals in _alike(new, owners):
        table = TailTable.of(bins, scenarios.index(new, int(owners[deals[0]])))
        size = (severity.state_count, len(table.samples))
        states = np.bincount(state * size[1] + table.cell, bins.relevance, size[0] * size[1]).reshape(size)
        cells = _Cells(
            table, _Scenarios(scenarios.normals[table.samples.ravel()]), states / states.sum(axis=0)
        )
        for deal in deals:
            owner = int(owners[deal])
            others: list[int] = []
            if hazards.group is not None and hazards.group[owner] >= 0:
                others = [int(i) for i in np.flatnonzero(hazards.group[:known] == hazards.group[owner])]
                others = [other for other in others if other != owner]
            shared = hazards.group_correlation * bool(others)
            change = _change(
                cells.law(new, owner, shared),
                cells.law(old, owner, shared) if owner < known else None,
                [cells.law(old, other, shared) for other in others],
                small,
                table.all_above[0] / (1 - level),
            )
            found[deal] = table.added(*change)
    return found


def _alike(names: _Names, owners: Ints) -> Iterator[list[int]]:
    deals: dict[Hashable, list[int]] = {}
    for deal, owner in enumerate(owners.tolist()):
        deals.setdefault(names.key(owner), []).append(deal)
    return iter(deals.values())


@cache
def _group_terms() -> tuple[Floats, Floats]:
    values = np.linspace(-5.0, 5.0, 81)
    weights = np.exp(-(values**2) / 2)
    return values, weights / weights.sum()


def _poisson(losses: Floats, mix: Floats, mean: Floats) -> _Law:
    """Defaults after the first lose the mean amount."""
    counts = np.arange(_POISSON_COUNTS)[:, None]
    chances = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    chances[-1] += 1 - chances.sum(axis=0)
    repeated = counts[2:, 0] * float(losses @ mix[:, -1])
    return _Law(
        np.concatenate([[0.0], losses, repeated]),
        np.vstack([chances[0], chances[1] * mix, chances[2:]])[None],
    )


def _pool(law: _Law, accounts: float, is_binomial: bool) -> _Law:
    """Of equal accounts that are independent given the factors, and together are as large as `law`."""
    chances = law.chances[0]
    if is_binomial and accounts <= _MOST_COUNTS:
        k, pd = np.arange(accounts + 1)[:, None], chances[1]
        ways = gammaln(accounts + 1) - gammaln(k + 1) - gammaln(accounts - k + 1)
        masses = np.exp(ways + xlogy(k, pd) + xlog1py(accounts - k, -pd))
        return _Law(law.losses[1] * k[:, 0] / accounts, masses[None])
    # Otherwise two points with the pool's mean and variance, each shared between its neighbours on a grid.
    mean = law.losses @ chances
    sd = np.sqrt(np.maximum(law.losses**2 @ chances - mean**2, 0.0) / accounts)
    grid = np.linspace((mean - sd).min(), (mean + sd).max() + 1e-300, 2 * _MOST_COUNTS)
    gaps = np.abs(grid[:, None] - np.array([mean - sd, mean + sd])[:, None]) / max(grid[1] - grid[0], 1e-300)
    return _Law(grid, np.maximum(1 - gaps, 0.0).mean(axis=0)[None])


def _change(
    new: _Law, old: _Law | None, others: list[_Law], small: float, mass: Floats
) -> tuple[Floats, Floats]:
    """The shifts, and their (shifts, cells) weights, by which the law of the book's loss changes.

    `mass` is each cell's probability, in units of the tail's.
    """
    before = old or _Law(np.zeros(1), np.ones_like(new.chances[:, :1]))
    shifts = np.concatenate([new.losses, before.losses])
    weights = np.concatenate([new.chances, -before.chances], axis=1)
    span = float(sum(np.abs(law.losses).max() for law in (before, *others)))
    if span == 0:
        return shifts, np.tensordot(_group_terms()[1], weights, 1) if others else weights[0]
    if shifts[0] == shifts[len(new.losses)]:  # the two outcomes without a loss are one
        weights[:, len(new.losses)] += weights[:, 0]
        shifts, weights = shifts[1:], weights[:, 1:]

    is_plain = not others and len(before.losses) == 2
    size, step = (32, span) if span < small else (128, span) if is_plain else (512, span / 16)
    offsets, taper = _lattice(size)
    divisor = _transform(before, step, size)
    if others:
        fellows = _group_terms()[1][:, None, None]
        for law in others:
            fellows = fellows * _transform(law, step, size)
        numerators = weights.transpose(2, 1, 0) @ fellows.transpose(1, 0, 2)  # (cells, shifts, frequencies)
        inverse = _reciprocal((divisor * fellows).sum(axis=0))
        kernel = (np.fft.irfft(numerators * inverse[:, None]) * taper).transpose(1, 2, 0)
        kept = np.abs(kernel).max(axis=0) @ mass > _NEGLIGIBLE * 1e-4
        kernel = kernel[:, kept]
    else:
        inverse = (np.fft.irfft(_reciprocal(divisor[0])) * taper).T
        kept = np.abs(inverse) @ mass > _NEGLIGIBLE
        kernel = weights[0][:, None] * inverse[kept]
    return np.add.outer(shifts, step * offsets[kept]).ravel(), kernel.reshape(-1, kernel.shape[-1])


@cache
def _lattice(size: int) -> tuple[Floats, Floats]:
    """Offsets in the FFT's order, and a taper that sums an alternating series which has not yet died out."""
    offsets = np.asarray(np.fft.fftfreq(size, 1 / size), dtype=np.float64)
    return offsets, np.sin(np.pi / 2 * np.minimum(2 - 4 * np.abs(offsets) / size, 1.0)) ** 2


def _transform(law: _Law, step: float, size: int) -> np.ndarray:
    """(values of G, cells, frequencies). A loss off the lattice is shared between its neighbours."""
    place = law.losses[:, None] / step
    lower, turn = np.floor(place), np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    return np.asarray(law.chances.transpose(0, 2, 1) @ (turn**lower * (1 + (place - lower) * (turn - 1))))


def _reciprocal(divisor: np.ndarray) -> np.ndarray:
    return np.asarray(divisor.conj() / np.maximum(divisor.real**2 + divisor.imag**2, _DAMPING))
