"""The example studies, for `obligor init` and `obligor demo`. All their data is generated."""

import shutil
from pathlib import Path

from ..errors import InputError
from ..io.atomic import atomic_folder, scratch_folder, storage_errors
from ..io.digest import file_digest
from ..io.faults import listing
from ..io.workspace import WORKSPACE, kept_entry

_SHIPPED = Path(__file__).parents[2] / "data" / "demo"


def write_example(folder: Path, full: bool = False) -> list[Path]:
    """Write a study and its inputs into `folder`, overwriting nothing."""
    with scratch_folder(folder) as scratch, storage_errors(folder):
        _fill(scratch, full)
        names = sorted(file.name for file in scratch.iterdir())
        if taken := [name for name in names if (folder / name).exists()]:
            raise InputError(f"{folder} already has {listing(taken)}. Choose another folder.")
        return [(scratch / name).rename(folder / name) for name in names]


def demo_study(full: bool) -> Path:
    """The example's study file. The full one's larger inputs are generated once, in the workspace."""
    if not full:
        return _SHIPPED / "study.toml"
    folder = kept_entry(
        WORKSPACE, "demo", "full", *(file_digest(_SHIPPED / name) for name in ("full.toml", "defaults.csv"))
    )
    if not folder.exists():
        with atomic_folder(folder) as scratch:
            _fill(scratch, full)
    return folder / "study.toml"


def _fill(folder: Path, full: bool) -> None:
    shutil.copyfile(_SHIPPED / ("full.toml" if full else "study.toml"), folder / "study.toml")
    for name in ("defaults.csv", "portfolio.csv"):
        shutil.copyfile(_SHIPPED / name, folder / name)
    if full:
        from ..climate.generated import write_demo
        from ..loans.generate import generate_loan_files
        from ..migration.generate import DEMO_YEARS, demo_world, generate_rating_actions

        for name in (
            "facilities.csv",
            "fx.csv",
            "correlation.csv",
            "curves.csv",
            "economy.csv",
            "scenarios.csv",
        ):
            shutil.copyfile(_SHIPPED / name, folder / name)
        model, cycle = demo_world()
        actions = generate_rating_actions(2000, DEMO_YEARS, 2, model, cycle)
        actions.write_csv(folder / "ratings.csv")
        generate_loan_files(folder / "loans", loans=12_000, price_drop=0.3)  # by a third in the crisis
        write_demo(folder)
