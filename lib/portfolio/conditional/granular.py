"""The loss of many small obligors together, from its law given the factors.

A name that loses X with raw moments m1, m2, ... and has the conditional PD p adds to the cumulants

    k1 = m1 p,   k2 = m2 p - m1^2 p^2,   k3 = m3 p - 3 m1 m2 p^2 + 2 m1^3 p^3,   and so on,

or just m_r p if its defaults are Poisson. One normal draw then gives the loss, by Cornish and Fisher's
expansion in four cumulants. Its error is of the order of r^(3/2) conditional standard deviations, where the
roughness r is the sum of the names' fourth central moments over the squared variance (Lyapunov's ratio).
That is known in every scenario, and a scenario that is too rough is simulated name by name.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...numerics.arrays import Bools, Floats, Singles
from ..dense_kernels import COEFFICIENTS, cumulants
from ..engine import Sampler, scenario_losses
from ..hazards import Hazards
from ..ladders import Ladders
from ..severity import Severity
from .nodes import Nodes

ROUGHEST = 0.05


@dataclass(frozen=True)
class Granular:
    nodes: Ladders
    coefficients: Singles  # (states of LGD, nodes, COEFFICIENTS)
    unit: float  # of the losses in `coefficients`, so that their fourth powers fit single precision
    severity: Severity
    sampler: Sampler  # of the same obligors

    @classmethod
    def of(cls, terms: Hazards, severity: Severity, sampler: Sampler) -> "Granular":
        nodes, unit = Nodes.of(terms), float(severity.given_default[terms.owner].max()) or 1.0
        coefficients = np.zeros((severity.state_count, len(nodes.ladders), COEFFICIENTS), np.float32)
        for state, table in enumerate(coefficients):
            moments = severity.moments(state)[:, terms.owner] / unit ** np.arange(1, 5)[:, None]
            for column, values in polynomials(moments, terms.link == "poisson").items():
                table[:, column] = nodes.weights.T @ values
        return cls(nodes.ladders, coefficients, unit, severity, sampler)

    def losses(self, normals: Floats, uniforms: Floats, rng: np.random.Generator) -> Floats:
        losses, smooth = self.expanded(normals, ndtri(uniforms))
        if not smooth.all():
            losses[~smooth] = scenario_losses(self.sampler, normals[~smooth], rng)
        return losses

    def expanded(self, normals: Floats, z: Floats) -> tuple[Floats, Bools]:
        """The conditional quantile at each normal score, and whether the scenario is smooth enough for it."""
        sums, states = np.zeros((5, len(normals))), self.severity.states(normals)
        for state in np.flatnonzero(np.bincount(states)):
            ours = np.flatnonzero(states == state) if len(self.coefficients) > 1 else slice(None)
            for part, rows in self.nodes.tiles(normals[ours]):
                sums[:, ours] += cumulants(rows, self.coefficients[state, part])
        mean, variance, third, fourth, rough = sums
        smooth = (variance > 1e-3) & (np.abs(rough) <= ROUGHEST * variance**2)
        variance = np.where(smooth, variance, 1.0)
        sd, square = np.sqrt(variance), z * z
        skew, kurtosis = third / (variance * sd), fourth / variance**2
        bent = (
            z + skew * (square - 1) / 6 + z * (kurtosis * (square - 3) / 24 - skew**2 * (2 * square - 5) / 36)
        )
        return self.unit * np.maximum(mean + sd * bent, 0.0), smooth


def polynomials(moments: Floats, poisson: bool) -> dict[int, Floats]:
    """Each term's coefficients that are not zero, by their place among the `COEFFICIENTS`."""
    m1, m2, m3, m4 = moments
    linear = {0: m1, 1: m2, 3: m3, 6: m4, 10: m4}
    if poisson:
        return linear
    square = m1 * m1
    cumulant = {2: -square, 4: -3 * m1 * m2, 5: 2 * square * m1}
    cumulant |= {7: -4 * m1 * m3 - 3 * m2 * m2, 8: 12 * square * m2, 9: -6 * square * square}
    return linear | cumulant | {11: -4 * m1 * m3, 12: 6 * square * m2, 13: -3 * square * square}
