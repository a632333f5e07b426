"""Contributions that add up to VaR and ES, and their errors, from sums over batches of scenarios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...credit.distribution import MEASURES, LossDistribution
from ...numerics.arrays import Floats, Ints, Singles


@dataclass(frozen=True)
class Contributions:
    values: Floats  # (owners, 2): to VaR and to ES
    errors: Singles  # (batches, owners, 2): each batch's share in the error; squares add up to a variance

    @classmethod
    def exact(cls, values: Floats) -> "Contributions":
        return cls(values, np.zeros((0, *values.shape), np.float32))

    def standard_errors(
        self, by_loan: Callable[[Floats], Floats], groupings: Sequence[Ints]
    ) -> list[dict[str, Floats]]:
        """The columns `es_se` and `var_se` for each way to group loans. `by_loan` splits owners' figures."""
        squares = [np.zeros((2, int(group.max()) + 1)) for group in groupings]
        for batch in self.errors:
            for measure, errors in enumerate(batch.T):
                split = by_loan(errors.astype(np.float64))
                for group, sums in zip(groupings, squares, strict=True):
                    sums[measure] += np.bincount(group, split) ** 2
        return [{"es_se": np.sqrt(es), "var_se": np.sqrt(var)} for var, es in squares]


def reconciled(
    sums: Singles,
    masses: Floats,
    edges: Ints,
    law: LossDistribution,
    level: float,
    floor: Floats,
    ceiling: Floats,
) -> Contributions:
    """`sums` is (batches, owners, 2), of weight * (loss - floor) * count, and is overwritten by the errors.

    `masses` is (batches, 2), of weight * count, and `edges` says which scenarios make each batch.
    """
    whole = masses.sum(axis=0)
    whole = np.where(whole != 0, whole, 1.0)
    raw, totals = sums.sum(axis=0, dtype=np.float64) / whole, (law.var(level), law.es(level))
    sizes = np.abs(raw[:, 0] if raw[:, 0].any() else raw[:, 1])
    values = [_adding_up(floor + raw[:, at], totals[at], sizes, ceiling) for at in range(2)]

    starts, parts = edges[:-1] // law.block, np.diff(edges) / len(law)
    of_totals = np.column_stack([np.add.reduceat(law.errors(measure, level), starts) for measure in MEASURES])
    shares = sizes / (sizes.sum() or 1.0)
    unbiased = np.sqrt(len(sums) / max(len(sums) - 1, 1))
    for batch, mass, part, of_total in zip(sums, masses / whole, parts, of_totals, strict=True):
        # A batch with too much of the tail raises VaR, which takes away scenarios that lose just VaR.
        var = batch[:, 0] / whole[0] - raw[:, 0] * mass[0]
        es = batch[:, 1] / whole[1] - raw[:, 1] * part - raw[:, 0] * (mass[1] - part)
        for at, errors in enumerate((var, es)):
            batch[:, at] = unbiased * (errors + shares * (of_total[at] - errors.sum()))
    return Contributions(np.column_stack(values), sums)


def _adding_up(values: Floats, total: float, sizes: Floats, ceiling: Floats) -> Floats:
    """Share out what is missing from `total` by `sizes`, without lifting anyone above the ceiling."""
    for _ in range(50):
        if not sizes.any():
            break
        values = values + (total - values.sum()) * sizes / sizes.sum()
        above = values > ceiling
        if not above.any():
            break
        values, sizes = np.minimum(values, ceiling), sizes * ~above
    return values
