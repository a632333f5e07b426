"""Generated books to train and test on, graded on the built-in sovereign matrix."""

import numpy as np

from ...numerics.arrays import Floats
from ..loans import Loans
from ..transitions import sovereign_matrix

PAPER_MOST_NAMES = 100
# The share of development banks' borrowers at each PD of the matrix, from the lowest PD up.
_PD_SHARES = (
    *(0.00049, 0.02297, 0.00881, 0.02627, 0.06454, 0.05865, 0.06928),
    *(0.03111, 0.11070, 0.07672, 0.19922, 0.10282, 0.22834),
)


def grade_shares() -> Floats:
    """Grades with the same PD divide its share evenly."""
    _, which, counts = np.unique(sovereign_matrix().pd.round(6), return_inverse=True, return_counts=True)
    shares: Floats = (np.array(_PD_SHARES) / counts)[which] / sum(_PD_SHARES)
    return shares


def paper_book(rng: np.random.Generator, size: int | None = None) -> Loans:
    """A book as in sections 4.1.1 and 4.2.1 of Lütkebohmert and Sester, with the inputs of both models."""
    size = size or int(rng.integers(10, PAPER_MOST_NAMES + 1))
    shares = grade_shares()
    grade = rng.choice(len(shares), size, p=shares)
    return Loans(
        borrower=np.arange(size),
        exposure=rng.exponential(rng.uniform(4, 30), size),
        lgd=np.full(size, rng.choice([0.45, 0.1])),
        pd=sovereign_matrix().pd[grade],
        grade=grade,
        omega=rng.uniform(0, 1, size),
        correlation=rng.uniform(0.15, 0.7, size),
        coupon=rng.uniform(0, 0.1, size),
        maturity=rng.uniform(1, 10, size),
    )


def broad_book(rng: np.random.Generator, most_names: int) -> Loans:
    """A book of the kinds that the paper's sampler never gives, but that users hold.

    It may be tiny or large, more uneven, better rated, of any usual LGD, and on the IRB parameters.
    """
    sizes = (PAPER_MOST_NAMES, most_names) if rng.random() < 0.1 else (3, PAPER_MOST_NAMES)
    size = round(float(np.exp(rng.uniform(*np.log(sizes)))))
    shares = grade_shares() * np.exp(rng.uniform(-0.4, 0.1) * np.arange(len(grade_shares())))
    grade = rng.choice(len(shares), size, p=rng.dirichlet(20 * shares / shares.sum()))
    is_irb, has_own_pds, has_own_lgds, is_short = rng.random(4) < (0.7, 0.3, 0.3, 0.4)
    lgd = rng.choice([0.1, 0.45, rng.uniform(0.05, 0.8)], p=[0.2, 0.2, 0.6])
    return Loans(
        borrower=np.arange(size),
        exposure=rng.gamma(np.exp(rng.uniform(-1, 1.5)), size=size)
        * rng.lognormal(0, rng.uniform(0, 1.2), size),
        lgd=np.clip(lgd * rng.lognormal(0, 0.4 * has_own_lgds, size), 0.02, 0.95),
        pd=np.minimum(sovereign_matrix().pd[grade] * rng.lognormal(0, 0.5 * has_own_pds, size), 0.7),
        grade=grade,
        omega=np.full(size, np.nan) if is_irb else rng.uniform(0, 1, size),
        correlation=np.full(size, np.nan) if is_irb else rng.uniform(0.05, rng.uniform(0.2, 0.7), size),
        coupon=rng.uniform(0, rng.uniform(0, 0.12), size),
        maturity=np.ones(size) if is_short else rng.uniform(1, rng.uniform(2, 20), size),
    )
