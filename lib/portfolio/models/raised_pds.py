"""Says so where parameter uncertainty moves the mean PDs, and not only the tail.

A PD is convex in the cycle, so a wider law has a higher mean. That is slight for next period, but a short
history cannot rule out a cycle that hardly reverts, whose long-run law is very wide.
"""

import numpy as np

from ...credit.book import Book
from ...credit.models import CreditModel, parameter_draws
from ...credit.uncertainty_gap import WIDE_GAP
from ...notes import Note, Notes
from ...numerics.arrays import Floats
from ...numerics.quadrature import normal_nodes
from .fitted import Fitted


def raised_pds(fitted: Fitted, book: Book) -> Notes:
    if not parameter_draws(fitted.fit) or fitted.keeps_pds(book):
        return ()
    wide, plain = _mean_pds(fitted.model), _mean_pds(fitted.at_estimates().model)
    ratio = float(np.median(wide[plain > 0] / plain[plain > 0])) if plain.any() else 1.0
    if ratio <= 1 + WIDE_GAP:
        return ()
    unknown = "the cycle's long-run law" if fitted.through_the_cycle else "the size of the cycle"
    text = (
        f"The history is too short to settle {unknown}. With parameter uncertainty the typical segment's "
        f"mean PD is {ratio:.1f} times that at the estimates, and expected loss rises with it. Give a longer "
        "history, or keep the book's own PDs with --book-pds under [capital]."
    )
    return (Note("uncertain-pds", text, "book_pds"),)


def _mean_pds(model: CreditModel) -> Floats:
    nodes, weights = normal_nodes(len(model.factor_names))
    return np.asarray(weights @ model.conditional_pd(nodes))
