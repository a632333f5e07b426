import math

import numpy as np
import polars as pl
import pytest

from obligor.lib.numerics.sums import deterministic_mean, deterministic_sum, deterministic_total


def test_sums_do_not_depend_on_the_order_of_rows():
    values = np.random.default_rng(1).lognormal(0, 5, 3000).tolist()
    frame = pl.DataFrame({"group": ["a"] * 3001 + ["b"], "x": [*values, None, None]})

    def figures(seed):
        groups = frame.sample(fraction=1, shuffle=True, seed=seed).group_by("group")
        return (
            groups.agg(sum=deterministic_sum(pl.col("x")), mean=deterministic_mean(pl.col("x")))
            .sort("group")
            .rows()
        )

    assert all(figures(seed) == figures(0) for seed in range(1, 6))
    total = math.fsum(values)
    assert figures(0) == [("a", pytest.approx(total), pytest.approx(total / 3000)), ("b", 0, None)]


def test_a_total_does_not_depend_on_the_pieces_of_a_column():
    values = np.random.default_rng(1).lognormal(0, 5, 3000).tolist()
    column = pl.Series([*values, None])
    totals = {
        deterministic_total(pl.concat([column.slice(at, size) for at in range(0, 3001, size)], rechunk=False))
        for size in (3001, 700, 130, 7)
    }
    assert list(totals) == [pytest.approx(math.fsum(values), rel=1e-14)]
    assert deterministic_total(column.clear()) == 0
