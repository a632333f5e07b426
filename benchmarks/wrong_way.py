"""Wrong-way risk from generated loans in two worlds, as a share of a granular book's 99.9% VaR.

In one, weak borrowers recover less and the cycle leaves LGD alone. In the other, LGD follows only the cycle.
"""

import argparse

import numpy as np
from generated_tapes import generate_tape, mean_lgd
from harness import print_table
from scipy.special import ndtri

from obligor.lib.loans.tape import LoanTape
from obligor.lib.recovery.dependence.cycle_link import fit_cycle_link
from obligor.lib.recovery.dependence.loan_cycle import sample_of_loans

WORLDS = {"LGD follows the borrower": (0.4, 0.0), "LGD follows the cycle": (0.0, 0.3)}


def measured(tape: LoanTape) -> tuple[float, float, float]:
    link = fit_cycle_link(sample_of_loans(tape, "year"))
    law = link.law
    state = np.searchsorted(law.state_probabilities.cumsum(), 0.999)
    return law.probabilities[state] @ law.values / law.mean - 1, link.sd_lgd, link.slope_interval[0] > 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=100)
    rows = []
    for name, (borrower, cycle) in WORLDS.items():
        seeds = range(parser.parse_args().histories)
        extra, spread, found = np.array([measured(generate_tape(borrower, cycle, seed)) for seed in seeds]).T
        truth = mean_lgd(cycle, ndtri(0.999)) / mean_lgd(cycle) - 1
        shares = (truth, extra.mean(), *np.quantile(extra, [0.05, 0.5, 0.95]), found.mean())
        rows.append([name, *(f"{share:.1%}" for share in shares), f"{spread.mean():.2f}"])
    header = ["World", "Truth", "Mean", "5%", "Median", "95%", "Link found", "Spread of LGD"]
    print_table("Wrong-way risk from 30,000 loans over 20 years", header, rows)


if __name__ == "__main__":
    main()
