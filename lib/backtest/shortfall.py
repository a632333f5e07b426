"""Moment tests of expected shortfall: McNeil and Frey (2000), Nolde and Ziegel (2017), Acerbi and
Szekely (2014), and the excess over VaR. Statistics take many loss histories, one per row, and are large
when they speak against the forecast."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from ..numerics.arrays import Bools, Floats
from ..numerics.chunks import split
from .regression import explained_squares
from .sample import Outcome, Sample

_BOOTSTRAPS_PER_SIMULATION = 10


def _es(sample: Sample) -> Floats:
    assert sample.es is not None
    return sample.es


def _t_ratios(values: Floats, used: Bools) -> Floats:
    """Of the mean of each row's used values. NaN with fewer than two distinct ones."""
    count = used.sum(axis=1)
    mean = (values * used).sum(axis=1) / np.maximum(count, 1)
    squares = ((values - mean[:, None]) ** 2 * used).sum(axis=1)
    squares = np.where(squares > 1e-20 * mean**2, squares, np.nan)
    ratios: Floats = mean * np.sqrt(count * (count - 1) / squares)
    return ratios


def mcneil_frey_statistics(sample: Sample, losses: Floats) -> Floats:
    """The t ratio of loss - ES over the breaches, which is positive when ES is too low."""
    return _t_ratios(losses - _es(sample), losses > sample.var)


def mcneil_frey_test(sample: Sample, simulations: int, rng: np.random.Generator) -> Outcome:
    statistic = float(mcneil_frey_statistics(sample, sample.loss[None])[0])
    if np.isnan(statistic):
        return Outcome(reason="needs at least 2 breaches of different sizes")
    residuals, reached = sample.loss - _es(sample), sample.loss >= sample.var
    draws = _BOOTSTRAPS_PER_SIMULATION * simulations
    details = {"bootstrap": _bootstrap(residuals[reached], draws, rng)}
    if sample.sd is not None and sample.sd.all():
        details["standardised"] = _bootstrap((residuals / sample.sd)[reached], draws, rng)
    return Outcome(statistic, None, float(ndtr(-statistic)), details=details)


def _bootstrap(residuals: Floats, draws: int, rng: np.random.Generator) -> dict[str, float]:
    """The authors' own p-values, which resample the residuals. They need a dozen or more to be trusted."""
    everyone = np.ones((1, len(residuals)), dtype=bool)
    observed = float(_t_ratios(residuals[None], everyone)[0])
    parts = split(draws, max(1, 250_000 // len(residuals)))
    ratios = np.concatenate(
        [_t_ratios(rng.choice(residuals, (len(p), len(residuals))), everyone) for p in parts]
    )
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios):
        return {}
    ratios -= ratios.mean()
    return {
        "statistic": observed,
        "p_value": float((np.abs(ratios) >= abs(observed)).mean()),
        "p_value_one_sided": float((ratios >= observed).mean()),
    }


def nolde_ziegel_statistics(sample: Sample, losses: Floats) -> Floats:
    """The test's two moments, scaled by the variances that the forecasts imply for an exponential excess.

    Scaled by the sample's own, as in the asymptotic test, a history with few breaches always looks more
    extreme than one with many, and the exact test has no power against a VaR that is too low.
    """
    hits, chances = losses > sample.var, np.maximum(sample.chances, 1e-15)
    mean_excess = (_es(sample) - sample.var) * sample.tail / chances
    count = (hits - chances).sum(axis=1) ** 2 / (chances @ (1 - chances))
    depth = (hits * (losses - sample.var - mean_excess)).sum(axis=1) ** 2
    return np.asarray(count + depth / max(chances @ mean_excess**2, 1e-100))


def nolde_ziegel_test(sample: Sample) -> Outcome:
    """In this statistic a loss equal to the VaR counts as a hit, as it does in the esback package."""
    if len(sample) < 3:
        return Outcome(reason="needs at least 3 periods")
    # Two series whose means are zero exactly when VaR and ES are right.
    excess = np.maximum(sample.loss - sample.var, 0) / sample.tail
    terms = np.stack([sample.tail - (sample.loss >= sample.var), sample.var - _es(sample) + excess])[None]
    statistic, rank = explained_squares(terms, np.ones((1, len(sample))))
    details: dict[str, Any] = {"p_value_one_sided": _hommel(terms[0])}
    if sample.sd is not None and sample.sd.all():
        of_var, of_es = terms[0]
        # The general test's one moment reduces to the standardised residuals of the hits.
        combined = (sample.loss >= sample.var) * (sample.loss - _es(sample)) / sample.sd
        general = Outcome()
        if combined.any():
            general = Outcome.chi_square(combined.sum() ** 2 / (combined**2).sum(), 1)
        parts = np.stack([of_var, np.abs(sample.var) * of_var, of_es, of_es / sample.sd])
        details["general"] = {
            "statistic": general.statistic,
            "p_value": general.p_value,
            "p_value_one_sided": _hommel(parts),
        } | ({} if combined.any() else {"reason": "needs a breach"})
    return Outcome.chi_square(statistic[0], int(rank[0]), **details)


def _hommel(terms: Floats) -> float:
    """One p-value for the upper-tail tests of every row's mean (Hommel, 1983)."""
    scores = terms.sum(axis=1) / np.sqrt(np.maximum((terms**2).sum(axis=1), 1e-300))
    ranks = np.arange(1, len(terms) + 1)
    return float(min(1.0, len(terms) * (1 / ranks).sum() * (np.sort(ndtr(-scores)) / ranks).min()))


def acerbi_szekely_statistics(sample: Sample, losses: Floats) -> Floats:
    """Minus their Z2. The VaR makes up the part of the tail that the breaches of a discrete loss leave."""
    tail_loss = losses * (losses > sample.var) + sample.var * (sample.tail - sample.chances)
    ratios: Floats = (tail_loss / _es(sample)).mean(axis=1) / sample.tail - 1
    return ratios


def acerbi_szekely_test(sample: Sample) -> Outcome:
    """Z2, which is negative when ES is too low. It has a simulated p-value only."""
    if (_es(sample) <= 0).any():
        return Outcome(reason="needs a positive ES in every period")
    depth = (sample.loss / _es(sample))[sample.breached]
    details = {"z1": float(1 - depth.mean()) if len(depth) else None}
    return Outcome(-float(acerbi_szekely_statistics(sample, sample.loss[None])[0]), details=details)


def excess_ratios(sample: Sample, losses: Floats) -> Floats:
    """The losses beyond VaR over those forecast, by E[(loss - VaR)+] = tail * (ES - VaR).

    It is not divided by the breaches' own spread, through which one huge loss takes a t ratio back to 1.
    """
    room = np.maximum(_es(sample) - sample.var, 1e-9 * np.abs(sample.var) + 1e-100)
    return np.asarray((np.maximum(losses - sample.var, 0) / room).mean(axis=1) / sample.tail)


def excess_test(sample: Sample) -> Outcome:
    """The ratio is 1 on average, and above it when ES is too low. It has a simulated p-value only."""
    return Outcome(float(excess_ratios(sample, sample.loss[None])[0]))
