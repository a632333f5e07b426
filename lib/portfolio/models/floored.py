"""A floor on the asset correlation of any fitted model.

A segment whose probit of PD has the variance v has the asset correlation v / (1 + v). Where that is below the
floor, the probit is made to move further along the model's direction of downturn, and shifted so that the
mean PD stays. Rating moves keep their odds, given survival.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from ...credit.irb import basel_correlation
from ...credit.models import (
    CreditModel,
    MigrationModel,
    compounded,
    parameter_draws,
    period_of_model,
    with_pd,
)
from ...io.periods import PER_YEAR
from ...numerics.arrays import Bools, Floats
from ...numerics.quadrature import normal_nodes

Floor = float | Literal["basel"]


@dataclass(frozen=True)
class Floored:
    base: CreditModel
    floor: Floor

    @property
    def segments(self) -> tuple[str, ...]:
        return self.base.segments

    @property
    def factor_names(self) -> tuple[str, ...]:
        return self.base.factor_names

    @property
    def unit(self) -> str:
        return period_of_model(self.base)[0]

    @property
    def binds(self) -> Bools:
        """By segment."""
        return np.asarray(self._terms[1] > 0)

    def conditional_pd(self, normals: Floats) -> Floats:
        (downturn, push, shift), pd = self._terms, self.base.conditional_pd(normals)
        return np.where(push > 0, ndtr(_probit(pd) + np.outer(normals @ downturn, push) + shift), pd)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats, Floats]:
        """The direction of downturn, and what each segment's probit gains along it and on average."""
        nodes, weights = normal_nodes(len(self.factor_names))
        pd = self.base.conditional_pd(nodes)
        mean, probits = weights @ pd, _probit(pd)
        centred = probits - weights @ probits
        slopes = nodes.T * weights @ centred
        cycle = len(slopes) - parameter_draws(self.base)
        downturn = np.append(
            slopes[:cycle].sum(axis=1) + 1e-9 * np.eye(cycle)[0], np.zeros(len(slopes) - cycle)
        )
        downturn /= np.linalg.norm(downturn)
        floor = (
            basel_correlation(compounded(mean, PER_YEAR[self.unit])) if self.floor == "basel" else self.floor
        )
        lacking = np.where((mean > 0) & (mean < 1), floor / (1 - floor) - weights @ centred**2, 0).clip(min=0)
        along = downturn @ slopes
        push = np.where(lacking > 0, np.sqrt(along**2 + lacking) - along, 0.0)
        pushed, shift = probits + np.outer(nodes @ downturn, push), np.zeros(len(mean))
        for _ in range(12):  # the mean's probit is all but linear in the shift
            missing = _probit(mean) - _probit(weights @ ndtr(pushed + shift))
            shift += missing / np.sqrt(1 - floor)
            if np.abs(missing[push > 0]).max(initial=0) < 1e-8:
                break
        return downturn, push, shift


@dataclass(frozen=True)
class FlooredMigrations(Floored):
    base: MigrationModel

    def conditional_matrix(self, normals: Floats) -> Floats:
        return with_pd(self.base.conditional_matrix(normals), self.conditional_pd(normals))


def floored(model: CreditModel, floor: Floor) -> CreditModel:
    if not floor:
        return model
    return FlooredMigrations(model, floor) if isinstance(model, MigrationModel) else Floored(model, floor)


def _probit(pd: Floats) -> Floats:
    return np.asarray(ndtri(np.clip(pd, 1e-300, 1 - 1e-16)))
