"""Two ways to sum weight * X * count(L) over scenarios, for a name that loses X of the book's loss L.

Both take the expectation given the factors and the loss of everyone else, so that every scenario speaks for
every name, and not only those in which it defaulted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints
from ..dense_kernels import OwnLosses, leave_one_out, power_sums
from ..engine import Events
from ..hazards import Hazards
from ..ladders import Ladders
from ..severity import FixedSeverity, Severity
from .nodes import Nodes
from .tail import Tail

_MOST_CELLS, _LEAST_SCENARIOS = 5e8, 12_000  # beyond both, only every nth scenario is used
_FRESH_DRAWS = 1 << 17  # of LGD for all rows in a call, but from 16 to 1,024 for each


class Scenarios(NamedTuple):
    normals: Floats
    gaps: Floats  # the loss less VaR
    weights: Floats

    def only(self, rows: Ints | slice) -> "Scenarios":
        return Scenarios(*(part[rows] for part in self))


@dataclass(frozen=True)
class LeftOut:
    """The sum over a name's outcomes x of P[x | factors] x count(L - X + x), which is exact.

    For a small name whose events are not replayed, its conditional mean stands for X. That is right to first
    order in its size, and the next order is its PD times its squared size.
    """

    ladders: Ladders
    severity: Severity
    tail: Tail
    replayed: bool
    lowest: float  # gap from which a scenario can count
    stride: int

    @classmethod
    def of(cls, ladders: Ladders, severity: Severity, tail: Tail, replayed: bool, gaps: Floats) -> "LeftOut":
        spare = (severity.most - severity.given_default)[ladders.owner]
        reach = float((np.ptp(ladders.losses, axis=1) + np.maximum(spare, 0.0)).max())
        window = tail.window
        lowest = min(window.centre - window.width, 0.0) - 2 * window.tolerance - reach
        most = max(_MOST_CELLS / ladders.threshold.size, _LEAST_SCENARIOS)
        return cls(ladders, severity, tail, replayed, lowest, int((gaps >= lowest).sum() / most) + 1)

    def sums(self, scenarios: Scenarios, own: Events | None, rng: np.random.Generator) -> Floats:
        """(rows, 2). The owners of `own` are rows, in order, and its scenarios count from the first here."""
        kept = np.flatnonzero(scenarios.gaps >= self.lowest)
        if self.stride > 1:
            kept = kept[np.argsort(scenarios.gaps[kept], kind="stable")][
                rng.integers(self.stride) :: self.stride
            ]
        sums = np.zeros((len(self.ladders), 2))
        if not len(kept):
            return sums
        known = self._own_losses(own, kept, len(scenarios.gaps))
        normals, gaps, weights = scenarios.only(kept)
        draw = None if isinstance(self.severity, FixedSeverity) else self.severity.drawer(normals, rng)
        fresh = len(kept)
        if self.severity.state_count == 1:  # any scenario's draw then serves in any other
            fresh = min(fresh, int(np.clip(_FRESH_DRAWS // len(self.ladders), 16, 1024)))
        for part, rows in self.ladders.tiles(normals):
            owner = self.ladders.owner[part]
            drawn = np.empty((len(owner), 0))
            if draw is not None:
                where = np.tile(np.arange(fresh, dtype=np.uint32), len(owner))
                drawn = draw(owner.astype(np.uint32).repeat(fresh), where).reshape(len(owner), fresh)
                drawn -= self.severity.given_default[owner, None]
            ours = known._replace(starts=known.starts[part.start :])
            sums[part] = leave_one_out(
                rows, self.ladders.losses[part], drawn, ours, self.tail.window, gaps, weights
            )
        return sums * self.stride

    def _own_losses(self, own: Events | None, kept: Ints, count: int) -> OwnLosses:
        if own is None:
            return OwnLosses(False, np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0))
        place = np.full(count, -1)
        place[kept] = np.arange(len(kept))
        scenario = place[own.scenario]
        ours = scenario >= 0
        starts = np.searchsorted(own.owner[ours], np.arange(len(self.ladders) + 1))
        return OwnLosses(True, starts, scenario[ours], own.loss[ours])


@dataclass(frozen=True)
class Expanded:
    """E[X count(L)] = E[k1 count(L) + k2 count'(L) + k3 count''(L) / 2 + ...], in X's conditional cumulants.

    The identity is exact, and its terms fall as the powers of the name's size over the tail's scale. The
    cumulants are polynomials in the conditional PD, so scenarios are summed for a few nodes, not per name.
    """

    nodes: Ladders
    severity: Severity
    tail: Tail

    def sums(self, scenarios: Scenarios) -> Floats:
        """(states of LGD, nodes, 2, 6), as `power_sums` gives them."""
        _, _, centre, width = self.tail.window
        normals, gaps, weights = scenarios.only(np.flatnonzero(scenarios.gaps > min(centre, 0.0) - width))
        sums, states = (
            np.zeros((self.severity.state_count, len(self.nodes), 2, 6)),
            self.severity.states(normals),
        )
        for state in np.unique(states):
            ours = states == state
            unit = weights[ours].max() or 1.0
            series = (self.tail.series(gaps[ours]) * (weights[ours] / unit)).astype(np.float32)
            for part, rows in self.nodes.tiles(normals[ours]):
                sums[state, part] = unit * power_sums(rows, series)
        return sums

    def by_term(self, terms: Hazards, nodes: Nodes, sums: Floats) -> Iterator[tuple[int, Floats]]:
        """Parts of each batch's (terms, 2) sums, from `sums` of the shape (batches, states, nodes, 2, 6)."""
        width, single = self.tail.window.width, terms.link != "poisson"
        for state in np.flatnonzero(sums.any(axis=(0, 2, 3, 4))):
            m1, m2, m3 = (
                self.severity.moments(int(state))[:3, terms.owner] / width ** np.arange(1, 4)[:, None]
            )
            columns = [m1, m2, -single * m1 * m1, m3, -3 * single * m1 * m2, 2 * single * m1**3]
            coefficients = width * np.column_stack(columns)
            for batch, table in enumerate(sums[:, state]):
                gathered = (nodes.weights @ table.reshape(len(table), -1)).reshape(-1, 2, 6)
                yield batch, np.einsum("tmc,tc->tm", gathered, coefficients)
