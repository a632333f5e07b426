"""Reverse stress over a capital model's factors."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import obligor
from obligor.lib.credit.lgd import LgdLaw
from obligor.lib.numerics.nearest import nearest_point

QUICK = {"scenarios": 20_000, "contributions": False, "model_risk": False}
SECTORS = pl.DataFrame({"sector": ["x", "y"], "x": [1.0, 0.3], "y": [0.3, 1.0]})
POOLS = pl.DataFrame(
    {"obligor": ["a", "b"], "sector": ["x", "y"], "ead": 100.0, "lgd": 0.5, "pd": 0.01, "loading": 0.5}
).with_columns(accounts=10**6)


def vasicek(factor):
    return 50 * ndtr((ndtri(0.01) - 0.5 * factor) / np.sqrt(0.75))


@pytest.mark.parametrize("target", [12.0, 0.5])
def test_the_nearest_point_of_a_linear_loss(target):
    slope = np.array([3.0, -4.0, 0.0])
    point, distance = nearest_point(lambda e: 2 + e @ slope, target, np.eye(3), 10)
    assert point == pytest.approx((target - 2) * slope / 25, abs=1e-6)
    assert distance == pytest.approx((target - 2) / 5)


@pytest.mark.parametrize("factor", [1.0, -2.0, -5.0])
def test_one_factor_is_vasiceks_quantile(factor):
    found = obligor.capital(POOLS, reverse=2 * vasicek(factor), **QUICK).summary()["reverse"]
    assert found["factors"] == pytest.approx({"economy": factor})
    assert found["distance"] == pytest.approx(-factor)
    assert found["exceedance"] == pytest.approx(ndtr(factor), rel=0.03)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_two_sectors_against_a_search_of_the_circle(correlation):
    """Unrelated sectors fail one at a time, and the even path between them is only a saddle."""
    sectors = SECTORS.with_columns(pl.col("x", "y").replace(0.3, correlation))
    found = obligor.capital(POOLS, correlation=sectors, reverse=15, **QUICK).reverse
    angles = np.linspace(np.pi, 1.5 * np.pi, 181)
    ways = np.c_[np.cos(angles), np.cos(angles - np.arccos(correlation))]
    lengths = [brentq(lambda r, way=way: vasicek(r * way).sum() - 15, 0, 20) for way in ways]
    assert found.distance == pytest.approx(min(lengths), rel=1e-4)
    assert sorted(found.factors.values()) == pytest.approx(
        np.sort(min(lengths) * ways[np.argmin(lengths)]), abs=0.03
    )


def tangled_book():
    """With a pool, a group, a guarantee inside that group, and a loan in default."""
    return pl.DataFrame(
        {
            "obligor": list("abcdef"),
            "sector": list("xyxyxy"),
            "rating": ["BB", "CCC", "CCC", "A", "BB", "D"],
            "ead": [100.0, 60, 50, 80, 200, 10],
            "lgd": 0.5,
            "maturity": 4.0,
            "accounts": [1, 1, 1, 1, 500, 1],
            "group": [None, "g", "g", None, None, None],
            "guarantor": [None, "c", None, None, None, None],
            "guaranteed": [0, 50, 0, 0, 0, 0],
        }
    )


MATRIX = pl.DataFrame(
    [["A", 0.9, 0.08, 0.015, 0.005], ["BB", 0.05, 0.83, 0.1, 0.02], ["CCC", 0.01, 0.14, 0.75, 0.1]],
    ["from", "A", "BB", "CCC", "D"],
    orient="row",
)
CURVES = pl.DataFrame({"rating": ["A", "BB", "CCC"], "1": [0.03, 0.06, 0.14]})
LINKED = LgdLaw(np.array([0.2, 0.8]), np.array([[0.7, 0.3], [0.2, 0.8]]), np.array([0.7, 0.3]))


class Moves:
    segments, factor_names, unit = ("A", "BB", "CCC"), ("defaults", "moves"), "quarter"

    def conditional_matrix(self, normals):
        worse = MATRIX.drop("from").to_numpy()[:, :0:-1].cumsum(axis=1)[:, ::-1]
        defaults, moves = normals.T[..., None, None]
        tails = ndtr(ndtri(worse) + 0.3 * defaults + [0.1, 0.1, 0] * np.tanh(moves))
        return -np.diff(tails, axis=2, prepend=1.0, append=0.0)

    def conditional_pd(self, normals):
        return self.conditional_matrix(normals)[..., -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"model": "t", "matrix": MATRIX, "lgd_dispersion": 0.2},
        {"matrix": MATRIX, "curves": CURVES, "lgd": LINKED},
        {"model": "creditrisk-plus", "matrix": MATRIX},
        {"model": Moves(), "curves": CURVES},
    ],
)
def test_the_factors_run_forward_give_the_loss(options):
    options |= {"correlation": SECTORS, "group_correlation": 0.6, "plain": True, **QUICK}
    found = obligor.capital(tangled_book(), reverse=60, **options | {"scenarios": 100}).reverse
    forward = obligor.capital(tangled_book(), stress=[{"fix": found.factors}], **options).summary()
    case = forward["stress"]["stress"]
    assert found.loss == pytest.approx(60)
    assert case["el"] == pytest.approx(60, abs=4 * case["sd"] / np.sqrt(20_000))


def test_a_loss_inside_a_step_of_lgd_is_passed():
    edge = -ndtri(0.7)
    below, above = 2 * vasicek(edge) * np.array([0.38, 0.68]) / 0.5
    found = obligor.capital(POOLS.drop("lgd"), lgd=LINKED, reverse=(below + above) / 2, **QUICK).reverse
    assert found.factors["economy"] == pytest.approx(edge, abs=0.002)
    assert found.loss == pytest.approx(4 * vasicek(edge) * 0.68, rel=0.01)


def test_the_command_shows_it_and_refuses_a_loss_out_of_reach(cli, tmp_path):
    POOLS.write_csv(tmp_path / "book.csv")
    command = ["capital", "book.csv", "--scenarios", 5000, "--reverse"]
    assert "-2.00" in cli(*command, 2 * vasicek(-2)).out
    assert "No factors within 10" in cli(*command, 101, expect=2).err
