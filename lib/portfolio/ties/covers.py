"""The guaranteed parts of loans, which are lost only if borrower and guarantor default in one scenario."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from ...credit.lgd import BetaLgd, LgdLaw
from ...credit.obligors import Obligors
from ...credit.ties import Guarantees
from ...numerics.arrays import Bools, Floats, Ints
from ...numerics.chunks import split
from ...numerics.quadrature import normal_nodes
from ..engine import Events
from ..hazards import Hazards
from ..kernels import Drivers, Indices
from ..models.copula import CopulaFactors
from ..severity import Severity, severity_of
from .accounts import account_losses, mean_losses
from .kernels import double_defaults, note_defaults

_NODES, _WIDENING = 12, 1.8  # log2 of the nodes over several factors, and their spread along the downturn


@dataclass(frozen=True)
class Covers:
    guarantees: Guarantees
    severity: Severity  # per cover, as are the next three
    expected: Floats
    accounts: Floats  # of the borrower
    guarantor_slot: Ints
    slot: Ints  # per obligor: its row among the guarantors, or -1
    starts: Ints  # per obligor: its first cover
    is_party: Bools  # per obligor: a performing guarantor, or borrower with a guarantee
    defaulted: Indices  # the borrowers that are in default today
    shares: Floats  # per loan: of its cover's loss

    def by_loan(self, per_cover: Floats) -> Floats:
        return np.asarray(per_cover[self.guarantees.cover] * self.shares)

    @classmethod
    def of(
        cls,
        guarantees: Guarantees,
        obligors: Obligors,
        hazards: Hazards,
        lgd: Floats,
        law: BetaLgd | LgdLaw | None,
    ) -> "Covers":
        """`lgd` is each loan's mean. `hazards` has one term for each obligor."""
        borrower, in_default = guarantees.borrower, obligors.in_default
        exposure, amounts = guarantees.total(guarantees.amount), guarantees.total(guarantees.amount * lgd)
        borrowers = replace(hazards.only(borrower), owner=np.arange(len(borrower)))
        severity = severity_of(exposure, amounts, law, borrowers, in_default[borrower])
        is_linked = isinstance(law, LgdLaw) and law.is_linked
        guarantors, guarantor_slot = np.unique(guarantees.guarantor, return_inverse=True)
        slot = np.full(len(obligors), -1)
        slot[guarantors] = np.arange(len(guarantors))
        starts = np.searchsorted(borrower, np.arange(len(obligors) + 1))
        return cls(
            guarantees,
            severity,
            _expected_losses(guarantees, hazards, severity, is_linked),
            obligors.accounts[borrower],
            guarantor_slot,
            slot,
            starts,
            (slot >= 0) | ((np.diff(starts) > 0) & ~in_default),
            np.unique(borrower[in_default[borrower]]).astype(np.uint32),
            guarantees.amount * lgd / np.maximum(amounts, 1e-300)[guarantees.cover],
        )


class DoubleDefaults:
    """Collects one chunk's defaults, and then says which covers are lost."""

    def __init__(self, covers: Covers, scenarios: int) -> None:
        self._covers = covers
        self._failed = np.zeros((int(covers.slot.max()) + 1, scenarios // 8 + 1), dtype=np.uint8)
        owner = covers.defaulted.repeat(scenarios)
        scenario = np.tile(np.arange(scenarios, dtype=np.uint32), len(covers.defaulted))
        self._borrowers = [(owner, scenario, covers.accounts[covers.starts[owner]])]

    def note(self, owner: Indices, scenario: Indices, count: Floats | None = None) -> None:
        covers = self._covers
        kept = note_defaults(owner, scenario, covers.is_party, covers.slot, self._failed, covers.starts)
        self._borrowers.append(
            (owner[kept], scenario[kept], np.ones(len(kept)) if count is None else count[kept])
        )

    def events(self, normals: Floats, rng: np.random.Generator) -> Events:
        """Their owners are numbered on from the last obligor."""
        covers = self._covers
        owner, scenario, count = map(np.concatenate, zip(*self._borrowers, strict=True))
        lost, at = double_defaults(owner, scenario, covers.starts, covers.guarantor_slot, self._failed)
        cover, loss = lost.astype(np.uint32), account_losses(covers.severity, covers.accounts, normals, rng)
        return Events(cover + np.uint32(len(covers.slot)), scenario[at], loss(cover, scenario[at], count[at]))


@dataclass(frozen=True)
class Pairs:
    """The borrower and the guarantor of each cover."""

    one: Hazards
    other: Hazards
    shared: Floats  # the correlation of their own risks

    @classmethod
    def of(cls, guarantees: Guarantees, hazards: Hazards) -> "Pairs":
        one, other = hazards.only(guarantees.borrower), hazards.only(guarantees.guarantor)
        shared = np.zeros(len(guarantees))
        if one.group is not None:
            shared[(one.group >= 0) & (one.group == other.group)] = hazards.group_correlation
        return cls(one, other, shared)

    def only(self, covers: Ints) -> "Pairs":
        return Pairs(self.one.only(covers), self.other.only(covers), self.shared[covers])

    def conditional_pd(self, drivers: Drivers) -> Floats:
        """(covers, scenarios): the chance that both default."""
        first, second = self.one.conditional_pd(drivers), self.other.conditional_pd(drivers)
        both, joined = first * second, self.shared > 0
        both[joined] = both_default(first[joined], second[joined], self.shared[joined, None])
        return both


def _expected_losses(guarantees: Guarantees, hazards: Hazards, severity: Severity, is_linked: bool) -> Floats:
    """In closed form under the Gaussian copula, and otherwise by quadrature over the factors."""
    pairs = Pairs.of(guarantees, hazards)
    one, other, shared = pairs.one, pairs.other, pairs.shared
    factors = hazards.factors
    if isinstance(factors, CopulaFactors) and hazards.steady and not is_linked:
        sectors = (factors.mixes[one.driver] * factors.mixes[other.driver]).sum(axis=1)
        assets = (
            (one.slope * other.slope * sectors + shared) / np.hypot(1, one.slope) / np.hypot(1, other.slope)
        )
        return both_default(one.pd, other.pd, assets) * severity.given_default

    nodes, weights = _nodes(hazards, one, other)
    drivers, mean, expected = factors.drivers(nodes), mean_losses(severity, nodes), np.empty(len(guarantees))
    for part in map(np.array, split(len(guarantees), 64)):
        both = pairs.only(part).conditional_pd(drivers)
        row, node = np.indices(both.shape, dtype=np.uint32).reshape(2, -1)
        expected[part] = (both * mean(row + np.uint32(part[0]), node).reshape(both.shape)) @ weights
    return expected


def _nodes(hazards: Hazards, *sides: Hazards) -> tuple[Floats, Floats]:
    if hazards.draws == 1:
        return normal_nodes(1)
    from scipy.stats.qmc import Sobol

    rise = sum(side.pooled(np.ones(int(hazards.owner.max()) + 1)).downturn() for side in sides)
    # The first of Sobol's coordinates, which is the most even, is turned to lie along the downturn.
    axes = np.linalg.qr(np.column_stack([rise, np.eye(hazards.draws)]))[0]
    points = ndtri(Sobol(hazards.draws, rng=0).random_base2(_NODES).clip(1e-12, 1 - 1e-12))
    weights = np.exp(-0.5 * (_WIDENING**2 - 1) * points[:, 0] ** 2)
    points[:, 0] *= _WIDENING
    return points @ axes.T, weights / weights.sum()


def both_default(one: Floats, other: Floats, correlation: Floats) -> Floats:
    """The bivariate normal probability with these margins, by Owen's T function (Owen, 1956)."""
    h, k = (ndtri(np.clip(pd, 1e-18, 1 - 1e-16)) for pd in (one, other))
    h, k = (np.where(x == 0, 1e-12, x) for x in (h, k))
    rho = np.clip(correlation, -1 + 1e-14, 1 - 1e-14)
    root = np.sqrt(1 - rho**2)
    both = (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
    both -= owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
    return np.asarray(np.clip(both, 0.0, np.minimum(one, other)))
