"""Whether the engine's standard errors are honest, and what its sampling gains, also at equal CPU time.

Each seed is a whole run, tuning included. The truth is the mean over all seeds, and that mean is compared
with the reference figures.
"""

import argparse
import time

import numpy as np
from harness import print_table
from portfolio_books import ten_thousand

from obligor import simulate
from obligor.lib.portfolio.models.copula import Copula

FIGURES = [("var", 0.99), ("es", 0.99), ("var", 0.999), ("es", 0.999)]
REFERENCE = ["413.5 ± 0.3", "534.7 ± 0.3", "697.0 ± 0.5", "837.0 ± 0.4"]  # gaussian_10k, in millions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--scenarios", type=int, default=20_000)
    parser.add_argument("--degrees-of-freedom", type=float, help="use the t copula")
    options = parser.parse_args()
    name, book, correlation = ten_thousand()
    model = Copula(correlation, options.degrees_of_freedom)
    references = REFERENCE if name == "gaussian_10k" and model.name == "gaussian" else ["-"] * 4

    seconds, (values, errors) = np.zeros(3), np.empty((2, 3, options.seeds, len(FIGURES)))
    for method, settings in enumerate(({}, {"plain": True}, {"conditional": False})):
        simulate(book, model, options.scenarios, **settings)  # loads the compiled code
        for seed in range(options.seeds):
            start = time.process_time()
            law = simulate(book, model, options.scenarios, seed, **settings)
            seconds[method] += time.process_time() - start
            values[method, seed] = [getattr(law, measure)(level) / 1e6 for measure, level in FIGURES]
            errors[method, seed] = [getattr(law, f"{measure}_se")(level) / 1e6 for measure, level in FIGURES]
    truth, spread = values[0].mean(axis=0), values.std(axis=1, ddof=1)
    covered = (np.abs(values - truth) <= 1.96 * errors).mean(axis=1)
    gains = (spread[1] / spread) ** 2
    rows = [
        [
            f"{'VaR' if measure == 'var' else 'ES'} {level:.1%}",
            f"{truth[i]:.2f} ± {spread[0, i] / np.sqrt(options.seeds):.2f}",
            references[i],
            f"{spread[0, i]:.2f}",
            f"{np.sqrt((errors[0, :, i] ** 2).mean()):.2f}",
            f"{covered[0, i]:.1%}",
            f"{covered[1, i]:.1%}",
            *(f"{gain:.0f}" for gain in (gains[0, i], *gains[::2, i] * seconds[1] / seconds[::2])),
        ]
        for i, (measure, level) in enumerate(FIGURES)
    ]
    header = ["Figure", "Mean", "Reference", "Spread", "Reported error", "Coverage", "Plain coverage"]
    title = f"{name}, {model.name}, in millions: {options.seeds} seeds of {options.scenarios:,} scenarios"
    print_table(title, [*header, "Variance ratio", "At equal time", "Likewise, not conditional"], rows)


if __name__ == "__main__":
    main()
