"""Cross-validation on NOAA's OISST off Tasmania, by the size of the hidden patches.

python benchmarks/sst_accuracy.py [GRID]
"""

import sys
import tempfile
from pathlib import Path

from harness import SHARED_DATA, print_table

from obligor.lib.analysis import Context
from obligor.lib.climate.analysis import analyse
from obligor.schemas.settings.inputs import Inputs
from obligor.schemas.settings.sst import SstSettings

if __name__ == "__main__":
    grid = Path(sys.argv[1]) if len(sys.argv) > 1 else SHARED_DATA / "sst" / "oisst_tasmania_daily.nc"
    if not grid.exists():
        sys.exit(f"{grid} is not here. Name a daily grid.")
    rows = []
    with tempfile.TemporaryDirectory() as workspace:
        context = Context(Inputs(grid=grid), workspace=Path(workspace))
        for scale in (50, 100, 150, 300):
            scores = analyse(SstSettings(validation_scale=scale), context).validation
            ratio = f"{scores.ratios[-1]:.3f} ± {scores.ratio_errors[-1]:.3f}"
            rows.append(
                [
                    scale,
                    *(f"{1e4 * score:.1f}" for score in scores.twcrps),
                    ratio,
                    f"{scores.coverage[-1]:.0%}",
                ]
            )
    header = ["Patches, km", *scores.methods, "Ensemble over benchmark", "In its 90% interval"]
    print_table("10,000 x twCRPS", header, rows)
