from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from obligor.lib.concentration.bonds import discount_curve
from obligor.lib.concentration.book import book_from
from obligor.lib.concentration.first_order import gordy_luetkebohmert, gordy_marrone
from obligor.lib.concentration.loans import irb_omega, names_of
from obligor.lib.concentration.transitions import sovereign_matrix
from obligor.lib.credit.irb import basel_correlation, irb_capital
from obligor.lib.credit.resolution import PdScale
from obligor.schemas.settings.book import BookSettings
from obligor.schemas.settings.concentration import ConcentrationSettings

PAPER_CURVE = (3.958127e-6, 5.056691205, -169.651342441, 175.470340787, 9.102339642, 9.540623251)
# Tables 5.2 and 5.3. IBRD and EBRD are left out: their printed values are up to 0.05 higher.
PRINTED_GORDY_MARRONE = {
    "CAF": (23.87, 17.93),
    "ADB": (13.87, 10.63),
    "AFDB": (12.36, 9.03),
    "IDB": (17.92, 13.61),
    "CDB": (19.64, 13.62),
    "CABEI": (44.54, 34.11),
    "EADB": (42.86, 25.42),
    "TDB": (31.25, 26.85),
    "BOAD": (27.79, 21.42),
}


def by_differences(mean, variance, density, at, step=1e-3):
    def inner(x):
        return density(x) * variance(x) * 2 * step / (mean(x + step) - mean(x - step))

    return -(inner(at + step) - inner(at - step)) / (4 * step * density(at))


def test_gordy_marrone_is_the_general_formula(generated):
    names = generated(30, model="mtm")
    mean, variance = (lambda z, i=i: names.moments(np.array([z]))[i][0] for i in range(2))
    wanted = by_differences(mean, variance, stats.norm.pdf, stats.norm.ppf(0.999))
    assert gordy_marrone(names, 0.999) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("simplified", [False, True])
def test_gordy_luetkebohmert_is_the_general_formula_with_poisson_defaults(generated, simplified):
    names, factor = generated(30), stats.gamma(0.25, scale=4)

    def pd(x):
        return names.pd * (1 + names.omega * (x - 1))

    def variance(x):
        square = 0 if simplified else pd(x) ** 2 * names.lgd_variance
        return names.claims**2 @ (pd(x) * (names.lgd**2 + names.lgd_variance) + square)

    wanted = by_differences(lambda x: names.losses[:, 1] @ pd(x), variance, factor.pdf, factor.ppf(0.999))
    assert gordy_luetkebohmert(names, 0.999, simplified) == pytest.approx(wanted, rel=1e-5)


def test_omega_gives_the_irb_capital():
    pd = np.array([0.005, 0.02, 0.3])
    capital = 0.45 * pd * irb_omega(pd, basel_correlation(pd), 0.25) * (17.5058 - 1)
    assert capital[1:] == pytest.approx(irb_capital(pd, 0.45)[1:], rel=1e-5)
    assert capital[0] == pytest.approx(0.45 * 0.005 * 16.5058)  # omega stops at 1


def test_the_authors_prices_give_their_printed_gordy_marrone_row(banks):
    """Their code discounts by exp(-r(t)), not exp(-r(t) t), and counts a coupon at time 0."""
    matrix = sovereign_matrix()
    half_year_pd = np.maximum(linalg.sqrtm(matrix.square).real[:-1, -1], 0)
    for row, portfolio in banks:
        if row["bank"] not in PRINTED_GORDY_MARRONE:
            continue
        lgd, times = float(row["elgd"]), np.array([1e-9, 0.5, 1.0])
        settings = ConcentrationSettings(model="mtm", lgd=lgd, svensson=PAPER_CURVE)
        loans = book_from(portfolio, PdScale(matrix.grades, matrix.pd), settings, BookSettings()).loans
        names = names_of(loans, matrix, settings)
        now, half, year = discount_curve(settings)(times) ** (1 / times)
        values = [0.005 * (now + half + year) + year, 0.005 * (now + half) + half, 1.005 * now]
        early, late = (
            stats.norm.cdf(stats.norm.ppf(pd[loans.grade]) + 0.4 * np.sqrt(time * names.correlation))
            for pd, time in ((half_year_pd, 0.5), (matrix.pd, 1.0))
        )
        price = values[0] - lgd * (half * early * values[1] + year * (late - early) * values[2])
        claims = loans.exposure / loans.exposure.sum() * year * values[2] / price
        theirs = replace(names, claims=claims, losses=np.outer(claims * lgd, np.eye(18)[-1]))
        printed = PRINTED_GORDY_MARRONE[row["bank"]][lgd == 0.1]
        assert 100 * gordy_marrone(theirs, 0.999) == pytest.approx(printed, abs=0.006)
