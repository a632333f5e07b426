"""The Parquet store: one folder per vintage, named by its content and our code, so it is parsed once.

<workspace>/loans/<vintage>-<key>/origination.parquet
                                  months-0000.parquet ..., listed in months.json
                                  exits.parquet
"""

import json
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.workspace import kept_entry
from .origination import read_origination
from .performance import PerformanceReader
from .vintages import Vintage

ORIGINATION, EXITS = "origination.parquet", "exits.parquet"
_PARTS = "months.json"
_STRAY_LOANS = 20  # a longer run at the end of one file, missing from the other, marks a cut


def folder_of(vintage: Vintage, workspace: Path, *variant: object) -> Path:
    contents = vintage.origination.fingerprint, vintage.performance.fingerprint
    return kept_entry(workspace, "loans", vintage.label, *contents, *variant)


def ingest(vintage: Vintage, folder: Path) -> None:
    """Parse, validate and store a vintage. Memory follows the number of loans, not of monthly rows."""
    loans = read_origination(vintage.origination)
    seen = np.zeros(loans.height + 1, np.bool_)  # the last entry takes the rows of unknown loans
    parts: list[str] = []
    reader, trailing_strays = PerformanceReader(vintage.performance, loans["loan"]), 0
    for months in reader.months():
        parts.append(f"months-{len(parts):04d}.parquet")
        months.write_parquet(folder / parts[-1], compression="lz4")
        positions = months["position"].to_numpy()
        seen[positions] = True
        known = np.flatnonzero(positions >= 0)
        if len(known):
            trailing_strays, months = 0, months[int(known[-1]) + 1 :]
        # Unknown loans have no position, so count where the month starts again.
        trailing_strays += int((months["month"].diff() <= 0).sum())
    _check_whole(vintage, np.flatnonzero(seen[:-1]), loans.height, trailing_strays)
    loans.write_parquet(folder / ORIGINATION)
    reader.exits().write_parquet(folder / EXITS)
    (folder / _PARTS).write_text(json.dumps(parts))


def month_files(folder: Path) -> list[Path]:
    """From the list, so that a part which has gone missing is an error and not a shorter history."""
    return [folder / name for name in json.loads((folder / _PARTS).read_text())]


def _check_whole(vintage: Vintage, seen: np.ndarray, loans: int, trailing_strays: int) -> None:
    """Both files list loans in the same order, so a file cut between two rows loses the last loans."""
    origination, performance = vintage.origination.name, vintage.performance.name
    if not len(seen):
        raise InputError(
            f"No loan of {performance} is in {origination}. Loan ids changed in Release 27: "
            "give both files of one vintage from one release."
        )
    without_history = loans - 1 - int(seen[-1])
    for cut, other, lost in (
        (performance, origination, without_history),
        (origination, performance, trailing_strays),
    ):
        if lost > _STRAY_LOANS:
            raise InputError(
                f"{cut} is cut off: it lacks the last {lost:,} or so loans of {other}. Download it again or, "
                "for a subset, keep the same loans in both files."
            )
