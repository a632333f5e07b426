"""Anomalies from a seasonal climatology: in each cell, a mean and three annual harmonics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..notes import Note, Notes
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import report_progress
from .axes import Days, months_of
from .cube import Cube
from .simd import Singles

HARMONICS = 3
_TERMS = 1 + 2 * HARMONICS
_PRIOR_DAYS = 1.0  # the weight of the region's seasonal cycle in each cell's, as observations


@dataclass(frozen=True)
class Anomalies:
    """The cube less its climatology, and less the cells that `hidden` marks on some days."""

    cube: Cube
    coefficients: Floats  # (term, cell)
    hidden: Mapping[int, Bools] = field(default_factory=dict)
    warnings: Notes = ()

    def read(self, days: Ints) -> Singles:
        """(day, cell) in °C, with NaN in the gaps. `days` ascend."""
        return _visible(self.cube, days, self.hidden) - self.climatology(days)

    def gaps(self, days: Ints) -> Bools:
        return np.isnan(_visible(self.cube, days, self.hidden))

    def read_with_lead(self, days: Ints, lead: int) -> Singles:
        """A run of days and the `lead` days before it, which are NaN where they precede the record."""
        known = min(lead, int(days[0]))
        values = self.read(np.arange(days[0] - known, days[-1] + 1))
        return np.pad(values, ((lead - known, 0), (0, 0)), constant_values=np.nan)

    def climatology(self, days: Ints) -> Singles:
        return (_seasons(self.cube.dates[days]) @ self.coefficients).astype(np.float32)


def fit_anomalies(cube: Cube, hidden: Mapping[int, Bools] | None = None) -> Anomalies:
    """Fit the climatology by least squares, without the `hidden` values. They stay hidden in the result."""
    hidden, cells = hidden or {}, len(cube.sea)
    if cube.holds_anomalies:
        return Anomalies(cube, np.zeros((_TERMS, cells)), hidden)
    if len(cube.dates) < 365:
        raise InputError(
            f"A seasonal climatology needs at least a year, and the record has {len(cube.dates):,} days. "
            "Give a longer record, or give anomalies with --anomalies."
        )
    gram, moments = np.zeros((cells, _TERMS**2)), np.zeros((cells, _TERMS))
    months_seen = np.zeros((12, cells), bool)
    blocks = cube.blocks()
    for done, days in enumerate(blocks, start=1):
        values, seasons = _visible(cube, days, hidden), _seasons(cube.dates[days])
        seen, months = ~np.isnan(values), months_of(cube.dates[days]) % 12
        gram += seen.T.astype(float) @ (seasons[:, :, None] * seasons[:, None, :]).reshape(len(days), -1)
        moments += np.where(seen, values, 0).T @ seasons
        for month in np.unique(months):
            months_seen[month] |= seen[months == month].any(axis=0)
        report_progress("Climatology", done, len(blocks))
    coefficients = _shrunk_fit(gram.reshape(cells, _TERMS, _TERMS), moments)
    return Anomalies(cube, coefficients, hidden, _diagnostics(cube, months_seen, coefficients))


def _shrunk_fit(gram: Floats, moments: Floats) -> Floats:
    """A cell that is unseen for a season, under ice or cloud, takes that season's shape from the region."""
    regional = np.linalg.lstsq(gram.sum(axis=0), moments.sum(axis=0), rcond=1e-6)[0]
    prior = np.r_[1e-9, np.full(_TERMS - 1, _PRIOR_DAYS)]
    fitted = np.linalg.solve(gram + np.diag(prior), (moments + prior * regional)[:, :, None])
    return np.ascontiguousarray(fitted[:, :, 0].T, np.float64)


def _diagnostics(cube: Cube, months_seen: Bools, coefficients: Floats) -> Notes:
    notes = []
    if len(cube.dates) < 3650:
        notes.append(
            Note(
                "short-record",
                f"The climatology rests on {len(cube.dates) / 365.25:.1f} years only, so it absorbs part of "
                "every warm spell and the anomalies are too small.",
            )
        )
    if patchy := int((months_seen.sum(axis=0) < 10).sum()):
        notes.append(
            Note(
                "patchy-cells",
                f"{patchy:,} cell(s) were observed in fewer than 10 months of the year. "
                "Their climatology for the other months leans on the region's.",
            )
        )
    if np.abs(coefficients[0]).max() < 1:
        notes.append(
            Note(
                "looks-like-anomalies",
                "The grid's mean is near 0 °C everywhere. If it holds anomalies, give --anomalies.",
            )
        )
    return tuple(notes)


def _seasons(dates: Days) -> Floats:
    angles = np.outer(2 * np.pi * dates.astype(np.int64) / 365.2425, np.arange(1, HARMONICS + 1))
    return np.column_stack([np.ones(len(dates)), np.cos(angles), np.sin(angles)])


def _visible(cube: Cube, days: Ints, hidden: Mapping[int, Bools]) -> Singles:
    values = cube.read(days)
    for row, day in enumerate(days.tolist()):
        if day in hidden:
            values[row, hidden[day]] = np.nan
    return values
