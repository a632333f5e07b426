"""Training the valuation grid: the first two parts of Algorithm 3.2.

Nested simulation gives the term structures at a lattice of the factors and at random points. Each method
projects those points and fits the same kind of function, with the same weights. Each is then judged on
scenarios that it has not seen, valued with paths of their own.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.settings.calibrate import CalibrateSettings
from ...schemas.settings.valuation import GridSettings
from ..credit.cycle import Normal
from ..errors import FitError, InputError, ObligorError
from ..migration.fitting import fit_counts
from ..migration.forecast import cycle_of
from ..migration.models import LogitModel, ProbitModel
from ..notes import Note, Notes
from ..numerics.arrays import Floats
from ..numerics.chunks import map_chunks, seeded_rng, split
from .economy import Economy
from .horizon import Horizon, Scenarios
from .nested import NestedSimulation, PdCurves
from .projection import BayesianProjection, LinearProjection, Projection
from .surrogate import Surrogate

_REACH = 4.0  # of the lattice, in standard deviations
_USUAL_LATTICE, _MOST_NODES = 2500, 15
_MOST_VALUES = 100_000_000  # points x grades x periods
_CHECK_EFFORT = 4e10  # multiplications, about a second's worth
_WIDE_SHARE = 0.05
_NOISE = 2e-5  # in a mean relative error
_SMALL_PD = 1e-6  # errors in a PD below this are measured against this
SCENARIOS_AT_ONCE = 2000


@dataclass(frozen=True)
class GridPlan:
    """All that determines a grid."""

    horizon: Horizon
    periods: int  # after the horizon
    counts: Floats  # the migrations (periods, grades, grades + 1) to which low-factor models are fitted
    settings: GridSettings
    through_the_cycle: bool = False
    seed: int = 1

    def __post_init__(self) -> None:
        lattice = self.nodes**self.horizon.economy.factors
        points = max(lattice + self.settings.random_points, self.check_scenarios)
        if points * len(self.horizon.economy.grades) * self.periods > _MOST_VALUES:
            raise InputError(
                f"The valuation grid would hold {points:,} term structures of {self.periods:,} periods "
                f"for each grade, and the limit is {_MOST_VALUES:,} values. Lower nodes, random_points or "
                "check_scenarios under [valuation.grid]."
            )

    @property
    def methods(self) -> tuple[str, ...]:
        chosen = () if self.settings.method == "best" else (self.settings.method,)
        return tuple(dict.fromkeys((*self.settings.compare, *chosen))) or ("polynomial",)

    @property
    def nodes(self) -> int:
        usual = min(int(_USUAL_LATTICE ** (1 / self.horizon.economy.factors)), _MOST_NODES)
        return self.settings.nodes or max(usual, 2)

    @property
    def check_scenarios(self) -> int:
        economy = self.horizon.economy
        per_step = (len(economy.grades) + 1) ** 3 * (2 if isinstance(economy.model, ProbitModel) else 1)
        affordable = _CHECK_EFFORT / (per_step * self.periods * self.settings.check_paths)
        return self.settings.check_scenarios or int(np.clip(round(affordable, -3), 1000, 20_000))

    @property
    def simulation(self) -> NestedSimulation:
        collateral = self.horizon.collateral
        autocorrelation = collateral.autocorrelation if collateral.correlation else None
        return NestedSimulation(self.horizon.economy, self.periods, self.settings.paths, autocorrelation)

    @property
    def law(self) -> Normal:
        return self.horizon.economy.cycle.law_after(self.horizon.periods)

    def choice(self, grid: "ValuationGrid") -> str:
        """The method that values the book. Of those that differ only by noise, the first."""
        least = min(errors.mean() for errors in grid.pd_errors.values())
        best = next(method for method, errors in grid.pd_errors.items() if errors.mean() <= least + _NOISE)
        return best if self.settings.method == "best" else self.settings.method

    def points(self) -> tuple[Floats, Floats]:
        """The grid's points and their weights in the fit.

        A lattice point counts by its density, so that corners eight standard deviations out do not bend the
        fit. A little of a law twice as wide is mixed in, which holds the fit in the tails.
        """
        size = self.horizon.economy.factors
        axes = np.meshgrid(*[np.linspace(-_REACH, _REACH, self.nodes)] * size, indexing="ij")
        lattice = np.stack(axes, axis=-1).reshape(-1, size)
        distance = (lattice**2).sum(axis=1)
        weights = (1 - _WIDE_SHARE) * np.exp(-distance / 2) + _WIDE_SHARE / 2**size * np.exp(-distance / 8)
        random = seeded_rng(self.seed, "grid points").standard_normal((self.settings.random_points, size))
        return self.law.draw(np.vstack([lattice, random])), np.append(weights, np.ones(len(random)))

    def held_out(self) -> Scenarios:
        return self.horizon.draw(seeded_rng(self.seed, "held-out scenarios"), self.check_scenarios)

    def projection(self, method: str) -> Projection:
        high = self.horizon.economy
        if method == "polynomial":
            return LinearProjection(np.eye(high.factors))
        if method.startswith("pca"):
            return LinearProjection.principal_components(self.law, int(method[-1]))
        settings = CalibrateSettings(model="logit", factors=int(method[-1]), method="laplace")
        fit = fit_counts(self.counts, high.grades, settings)
        assert isinstance(fit.model, LogitModel)
        low = Economy(fit.model, cycle_of(fit).rolled(high.cycle.unobserved))
        return self.bayesian(low.through_the_cycle() if self.through_the_cycle else low)

    def bayesian(self, low: Economy) -> BayesianProjection:
        cohorts = self.counts[self.counts.any(axis=(1, 2))].sum(axis=2).mean(axis=0)
        return BayesianProjection(self.horizon.economy, low, cohorts, self.horizon.periods)


@dataclass(frozen=True)
class ValuationGrid:
    points: Floats
    curves: PdCurves  # at `points`
    truth: PdCurves  # at the plan's held-out scenarios
    surrogates: dict[str, Surrogate]
    pd_errors: dict[str, Floats]  # (grades, periods): mean relative error in cumulative PD, held out
    warnings: Notes = ()


def build_grid(plan: GridPlan, executor: Executor | None = None) -> ValuationGrid:
    points, weights = plan.points()
    curves = plan.simulation.curves(points, plan.seed, "valuation grid", executor)
    scenarios = plan.held_out()
    check = replace(plan.simulation, paths=plan.settings.check_paths)
    truth = check.curves(scenarios.factors, plan.seed, "nested simulation", executor)
    training = _Training(plan, points, weights, curves, scenarios, truth)
    surrogates, errors, warnings = {}, {}, []
    outcomes = map_chunks(_train, training, plan.methods, executor, "fitting the grid")
    for method, outcome in zip(plan.methods, outcomes, strict=True):
        if isinstance(outcome, str):
            warnings.append(Note("method-left-out", f"The method {method} is left out. {outcome}"))
        else:
            surrogates[method], errors[method] = outcome
    if not surrogates or plan.settings.method not in ("best", *surrogates):
        raise FitError(" ".join([*warnings, 'Give method = "polynomial" under [valuation.grid].']))
    return ValuationGrid(points, curves, truth, surrogates, errors, tuple(warnings))


def pd_error(surrogate: Surrogate, scenarios: Scenarios, truth: PdCurves) -> Floats:
    """The mean relative error in cumulative PD, by grade and period."""
    total = np.zeros(truth.marginal_pd.shape[:2])
    for rows in split(len(scenarios), SCENARIOS_AT_ONCE):
        some, exact = scenarios.take(rows), truth.take(rows).cumulative_pd
        error = np.abs(surrogate(some.factors).cumulative_pd - exact) / np.maximum(exact, _SMALL_PD)
        total += error @ some.weights
    return total / float(scenarios.weights.sum())


@dataclass(frozen=True)
class _Training:
    plan: GridPlan
    points: Floats
    weights: Floats
    curves: PdCurves
    scenarios: Scenarios
    truth: PdCurves


def _train(given: _Training, method: str) -> tuple[Surrogate, Floats] | str:
    """The surrogate and its error, or why the method's low-factor model could not be had."""
    try:
        surrogate = Surrogate.fit(given.plan.projection(method), given.points, given.weights, given.curves)
        return surrogate, pd_error(surrogate, given.scenarios, given.truth)
    except ObligorError as error:
        return str(error)
