"""Each test beside the answer of its R package, on the reference series."""

import json
from pathlib import Path

from harness import print_table

from obligor.lib.backtest.forecasts import read_forecasts
from obligor.lib.backtest.single import backtest

PEERS = {
    "uc": "uc_exact",
    "ind": "ind_exact",
    "cc": "cc_exact",
    "dq": "dq_textbook_lags4",
    "vq": "vq_nid",
    "duration": "duration_rugarch",
    "mcneil_frey": "mcneil_frey_rugarch",
    "nolde_ziegel": "nolde_ziegel_simple",
}


def main() -> None:
    folder = Path(__file__).parents[1] / "tests" / "backtest" / "peers"
    gaps: dict[str, list[tuple[float, float]]] = {name: [] for name in PEERS}
    regressions = []
    for label, case in json.loads((folder / "expected.json").read_text())["cases"].items():
        loss, var, es, sd = map(read_forecasts(folder / case["file"]).column, ("loss", "var", "es", "sd"))
        tests = backtest(loss, var, 1 - case["alpha"], es, sd).summary()["tests"]
        for name, peer in PEERS.items():
            ours, theirs = tests[name], case["tests"][peer]
            if ours["statistic"] is not None:
                statistic = abs(ours["statistic"] - theirs["statistic"]) / max(1, abs(theirs["statistic"]))
                value = ours["p_value_exact" if peer.endswith("exact") else "p_value"]
                gaps[name].append((statistic, abs(value - theirs.get("p_value_tie_safe", theirs["p_value"]))))
        for version in ("strict", "auxiliary", "intercept"):
            ours = tests["bayer_dimitriadis"].get(version, tests["bayer_dimitriadis"])
            for key, peer in (("p_value", "default"), ("p_value_simple", "simple_cov")):
                if span := case["tests"][f"esr_{version}_{peer}"].get("p_value_seed_range"):
                    value = ours.get(key)
                    outside = (
                        "undefined" if value is None else f"{max(span[0] - value, value - span[1], 0):.1g}"
                    )
                    shown = "-" if value is None else f"{value:.4g}"
                    regressions.append(
                        [label, version, peer, shown, f"{span[0]:.4g} to {span[1]:.4g}", outside]
                    )
    rows = [
        [name, len(found), *(f"{max(part):.0e}" for part in zip(*found, strict=True))]
        for name, found in gaps.items()
    ]
    print_table(
        "Largest gap from the peer", ["Test", "Series", "Statistic (relative above 1)", "p-value"], rows
    )
    header = ["Series", "Version", "Covariance", "p-value", "esback over five seeds", "Outside by"]
    print_table("Bayer-Dimitriadis", header, regressions)


if __name__ == "__main__":
    main()
