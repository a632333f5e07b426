"""Calibrations with a real cycle, fitted to generated rating actions."""

import pytest

import obligor
from obligor.lib.migration.generate import generate_rating_actions


@pytest.fixture(scope="session")
def actions():
    return generate_rating_actions(1500, range(2000, 2026), seed=2)


@pytest.fixture(scope="session")
def calibration(actions):
    return obligor.calibrate(actions, method="laplace", pd_floor=1e-4)


@pytest.fixture
def value(tmp_path, monkeypatch):
    """`obligor.valuation` on a small grid."""
    monkeypatch.chdir(tmp_path)
    grid = {"compare": ["polynomial"], "nodes": 3, "paths": 100, "check_scenarios": 200, "check_paths": 100}
    return lambda *given, **settings: obligor.valuation(
        *given, **{"scenarios": 1000, "grid": grid} | settings
    )
