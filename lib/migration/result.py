"""The outcome of `[calibrate]`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy.special import xlogy

from ...schemas.settings.calibrate import CalibrateSettings
from ..analysis import Result
from ..credit.covariates import Covariates
from ..credit.forecasting import Forecaster
from ..credit.history import DefaultHistory
from ..credit.scenarios import Scenario
from ..credit.uncertainty_gap import UncertaintyGap
from ..errors import InputError
from ..notes import Notes
from ..numerics.arrays import Floats
from .fitting import FEWEST_PERIODS, Fit
from .forecast import DefaultForecast
from .forecaster import TransitionForecaster
from .history import MigrationHistory, survivors_and_defaults
from .models import log_coefficients
from .pooled import PooledMatrix
from .scenarios import MacroFactors
from .uncertainty import AssetCorrelation

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Projection:
    """Point in time is the period after the history; through the cycle is the long-run average.

    The matrices and term structures are at the estimates, even where `forecast` carries their uncertainty.
    """

    forecast: DefaultForecast
    point_in_time: Floats  # (grades, states)
    through_the_cycle: Floats
    cumulative_pd: Floats  # (horizon, grades), from today's state
    long_run_cumulative_pd: Floats
    fitted: Floats  # (periods, grades, states), at the smoothed factors
    asset_correlations: tuple[AssetCorrelation, ...]  # by factor
    gap: UncertaintyGap


@dataclass(frozen=True)
class Calibration(Result):
    """`fit` and `projection` are None for a history too short to show a cycle."""

    settings: CalibrateSettings
    history: DefaultHistory
    migrations: MigrationHistory | None  # None for default counts
    cohort: PooledMatrix
    duration: PooledMatrix | None  # only rating actions give it
    fit: Fit | None
    projection: Projection | None
    covariates: Covariates | None
    warnings: Notes

    @property
    def model(self) -> DefaultForecast:
        """Next period's `MigrationModel`, or `CreditModel` if the fit is default-only."""
        if self.projection is None:
            raise InputError(
                f"[calibrate] fitted no model to build on, since its history has fewer than {FEWEST_PERIODS} "
                "periods. Give a longer history, or remove the section and give an [inputs] matrix."
            )
        return self.projection.forecast

    @property
    def macro_factors(self) -> MacroFactors:
        history = self.history
        return MacroFactors(
            self.covariates, history.periods, history.unit, self.settings.lag, self.model.cycle
        )

    def factors_under(self, scenario: Scenario) -> tuple[dict[str, float], Notes]:
        return self.macro_factors.next_draws(scenario)

    @property
    def grades(self) -> tuple[str, ...]:
        return self.history.segments

    @property
    def counts(self) -> Floats:
        return survivors_and_defaults(self.history) if self.migrations is None else self.migrations.counts

    def states(self, matrix: Floats) -> tuple[str, ...]:
        """The names of a matrix's columns."""
        return (*self.grades, "default") if matrix.shape[-1] > 2 else ("survival", "default")

    def average_pd(self, matrix: Floats) -> float:
        """Over the grades, weighted as in the last cohort."""
        totals = self.counts.sum(axis=2)
        return float(np.average(matrix[:, -1], weights=totals[totals.sum(axis=1) > 0][-1]))

    @property
    def chosen_forecaster(self) -> str:
        return "logit" if self.settings.model == "logit" else "probit"

    def forecasters(self) -> Mapping[str, Forecaster]:
        forecaster = TransitionForecaster(self.settings, self.migrations, self.covariates)
        return {} if self.fit is None else {self.chosen_forecaster: forecaster}

    def figures(self) -> dict[str, Any]:
        fit, projection = self.fit, self.projection
        pds = {"cohort": self._pds(self.cohort.estimate)}
        figures = {
            "periods": self.history.observed_periods,
            "total_defaults": self.history.total_defaults,
            "obligor_periods": int(self.counts.sum()),
            "grades": list(self.grades),
            "pd": pds,
            "cohort_pd_interval": {
                grade: [float(bound[row, -1]) for bound in (self.cohort.lower, self.cohort.upper)]
                for row, grade in enumerate(self.grades)
            },
        }
        if self.duration is not None:
            pds["duration"] = self._pds(self.duration.estimate)
        if fit is None or projection is None:
            loglik = float(log_coefficients(self.counts) + xlogy(self.counts, self.cohort.estimate).sum())
            return {"model": "pooled", "loglik": loglik, "autocorrelation": [], "loadings": [], **figures}
        pds["point_in_time"] = self._pds(projection.point_in_time)
        pds["through_the_cycle"] = self._pds(projection.through_the_cycle)
        return {
            "model": fit.name,
            "method": fit.method,
            "converged": fit.converged,
            "loglik": fit.loglik,
            "bic": float(fit.free_parameters * np.log(self.history.observed_periods) - 2 * fit.loglik),
            "laplace_error": fit.laplace_error,
            "autocorrelation": fit.model.autocorrelation.tolist(),
            "loadings": fit.loadings,
            "asset_correlation": fit.asset_correlations,
            "asset_correlation_interval": [[each.low, each.high] for each in projection.asset_correlations],
            "total_asset_correlation": [each.total for each in projection.asset_correlations],
            "uncertainty": projection.gap.figures(),
            "cycle": fit.cycle[-1].tolist(),
            "next_pd": self.average_pd(projection.point_in_time),
            **figures,
            "parameters": [
                asdict(e) | {"error": None if np.isnan(e.error) else e.error} for e in fit.estimates
            ],
        }

    def _pds(self, matrix: Floats) -> dict[str, float]:
        return dict(zip(self.grades, matrix[:, -1].tolist(), strict=True))

    def to_dataset(self) -> xr.Dataset:
        import xarray as xr

        labels = {"period": self.history.labels, "grade": self.grades, "to": self.states(self.counts)}
        arrays: dict[str, tuple[tuple[str, ...], Any]] = {"counts": (("period", "grade", "to"), self.counts)}
        for name, pooled in {"cohort": self.cohort, "duration": self.duration}.items():
            if pooled is not None:
                arrays |= {
                    f"{name}_{part}": (("grade", "to"), values) for part, values in asdict(pooled).items()
                }
        attributes: dict[str, Any] = {"unit": self.history.unit}
        if (fit := self.fit) is not None and (projection := self.projection) is not None:
            labels["state"], labels["factor"] = self.states(projection.fitted), fit.model.factor_names
            labels["parameter"] = [f"{estimate.kind}: {estimate.name}" for estimate in fit.estimates]
            arrays |= {
                "estimate": (("parameter",), [estimate.value for estimate in fit.estimates]),
                "standard_error": (("parameter",), [estimate.error for estimate in fit.estimates]),
                "cycle": (("period", "factor"), fit.cycle),
                "cycle_sd": (("period", "factor"), fit.cycle_sd),
                "fitted": (("period", "grade", "state"), projection.fitted),
                "point_in_time": (("grade", "state"), projection.point_in_time),
                "through_the_cycle": (("grade", "state"), projection.through_the_cycle),
                "cumulative_pd": (("horizon", "grade"), projection.cumulative_pd),
                "long_run_cumulative_pd": (("horizon", "grade"), projection.long_run_cumulative_pd),
                "horizon": (("horizon",), np.arange(len(projection.cumulative_pd)) + 1),
            }
            attributes |= {
                "model": fit.name,
                "method": fit.method,
                "converged": fit.converged,
                "loglik": fit.loglik,
            }
        coordinates = {name: np.array(values, dtype=object) for name, values in labels.items()}
        return xr.Dataset(arrays, coordinates, attributes)

    def exports(self) -> Mapping[str, pl.DataFrame]:
        """Matrices in the layout that `--matrix` reads."""
        matrices = {"cohort_matrix": self.cohort.estimate}
        if self.duration is not None:
            matrices["duration_matrix"] = self.duration.estimate
        if self.projection is not None:
            matrices["point_in_time_matrix"] = self.projection.point_in_time
            matrices["through_the_cycle_matrix"] = self.projection.through_the_cycle
        # Without this column the reader would take a quarter's matrix for a year's.
        horizon = {"horizon": self.history.unit} if self.history.unit in ("quarter", "month") else {}
        return {
            name: pl.DataFrame(
                {"from": self.grades, **dict(zip(self.states(matrix), matrix.T, strict=True)), **horizon}
            )
            for name, matrix in matrices.items()
        }
