"""Saidane's experiment on generated counts: 8 sectors, 200 periods, and 1 to 3 independent factors."""

import numpy as np
from generated_histories import generate_history
from harness import print_table
from scipy.linalg import orthogonal_procrustes

from obligor.lib.defaults.model import PoissonFactorModel

SECTORS, PERIODS, HISTORIES = 8, 200, 20


def main() -> None:
    rows = []
    for method in ("ml", "em"):
        for factors in (1, 2, 3):
            found, errors, correlations = 0, [], []
            for seed in range(HISTORIES):
                rng = np.random.default_rng([seed, factors])
                loadings = rng.uniform(-0.8, 0.8, (SECTORS, factors))
                history, _ = generate_history(rng.uniform(0.5, 2.5, SECTORS), loadings, PERIODS, seed=seed)
                fit = PoissonFactorModel("auto", method=method, max_factors=4).fit(
                    history, standard_errors=False
                )
                if fit.factors == factors:
                    found += 1
                    turned = fit.loadings @ orthogonal_procrustes(fit.loadings, loadings)[0]
                    errors.append(np.mean((turned - loadings) ** 2))
                    correlations.append(np.corrcoef(turned.ravel(), loadings.ravel())[0, 1])
            accuracy = f"{np.sqrt(np.mean(errors)):.3f}", f"{min(correlations):.3f}"
            rows.append([method, factors, f"{found} of {HISTORIES}", *accuracy])
    header = ["Method", "Factors", "Found by BIC among 1 to 4", "RMS error of loadings", "Least correlation"]
    print_table("Recovery up to rotation", header, rows)


if __name__ == "__main__":
    main()
