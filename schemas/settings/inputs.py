"""The `[inputs]` section."""

from .base import Settings, Source, Sources


class Inputs(Settings):
    """The files that several analyses may share."""

    history: Source | None = None
    """Default counts per period and segment, or dated default events."""
    covariates: Source | None = None
    """Macro series: a `period` column and one column per series."""
    portfolio: Source | None = None
    """The loan book."""
    deals: Source | None = None
    """New loans to price, with the book's columns and `margin`."""
    limits: Source | None = None
    """Limits on exposure or capital: `by`, `name`, `measure` and `limit`."""
    fx: Source | None = None
    """Exchange rates: `currency`, and `rate`, the worth of one unit in the reporting currency."""
    correlation: Source | None = None
    """The correlation matrix of the sector factors."""
    matrix: Source | None = None
    """A one-year rating transition matrix."""
    curves: Source | None = None
    """Forward zero rates by rating, for revaluing bonds."""
    forecasts: Source | None = None
    """Past VaR forecasts with the losses that followed."""
    outcomes: Source | None = None
    """Ratings with the defaults that followed, per loan or per grade."""
    realised: Source | None = None
    """The book's realised loss per period, against which a backfill tests its VaR."""
    ratings: Source | None = None
    """Rating actions, migration counts or yearly matrices."""
    loans: Sources = ()
    """Freddie Mac files, zips or folders."""
    recoveries: Source | None = None
    """Dated recoveries on defaulted loans."""
    pairs: Source | None = None
    """Pairs of PD and LGD."""
    grid: Sources = ()
    """Daily sea-surface temperature grids."""
    points: Source | None = None
    """The times and places at which to forecast temperature extremes."""
