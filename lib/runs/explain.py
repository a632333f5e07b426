"""Why capital, RWA and ECL moved between two stored runs."""

import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from ...schemas.manifest import Manifest
from ...schemas.settings.study import Study
from ..analysis import Context
from ..errors import InputError, ObligorError
from ..io.remote import address
from ..io.results import StoredResult
from ..notes import Note
from ..numerics.blas import one_blas_thread
from ..portfolio.changes.analysis import Side, explain
from ..portfolio.changes.provisions import LoanProvisions
from ..portfolio.changes.result import Explanation
from ..portfolio.snapshot import SUFFIX, Snapshot, read_snapshot, snapshot_file
from .plan import manifest_of

_PER_LOAN = ("stage", "ecl", "ecl_12m", "ecl_lifetime", "pd_12m", "pd_lifetime")


@one_blas_thread()
def explain_runs(
    first: StoredResult, second: StoredResult, by: Sequence[str] = (), executor: Executor | None = None
) -> Explanation:
    files, faults = [], []
    for run in (first, second):
        try:
            files.append(snapshot_file(run))
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    dates = [run.manifest.as_of for run in (first, second)]
    names = [
        str(day) if all(dates) and dates[0] != dates[1] else f"run {run.manifest.run_id[:8]}"
        for day, run in zip(dates, (first, second), strict=True)
    ]
    sides = []
    for name, run, file in zip(names, (first, second), files, strict=True):
        snapshot = read_snapshot(file)
        sides.append(Side(name, snapshot, _provisions(run, snapshot)))
    a, b = first.manifest.study, second.manifest.study
    refitted = all(_agree(a.get(name), b.get(name)) for name in ("defaults", "calibrate", "valuation"))
    refitted &= any(a.get(name) is not None for name in ("defaults", "calibrate"))
    result = explain(sides[0], sides[1], by, Context(executor=executor), refitted)
    lacking = [side.name for side in sides if side.provisions is None]
    if len(lacking) == 1:
        text = f"ECL is left out, since {lacking[0]} has no [valuation] of its book."
        result = replace(result, warnings=(*result.warnings, Note("no-ecl", text)))
    return result


def since_previous(
    previous: StoredResult | None, run: StoredResult, executor: Executor | None = None
) -> Explanation | Note | None:
    """A dated run's change from an earlier date, or else why that is not known. None where none is due."""
    settings, day = run.manifest.study.get("explain") or {}, run.manifest.as_of
    if previous is None or not settings.get("previous") or f"capital{SUFFIX}" not in run.manifest.files:
        return None
    if day is None or previous.manifest.as_of is None or previous.manifest.as_of >= day:
        return None
    try:
        return explain_runs(previous, run, settings["by"], executor).spelled("study")
    except ObligorError as error:  # which must not lose the run itself
        return Note("not-explained", f"The change since {previous.manifest.as_of} is not explained. {error}")


def manifest_for(first: StoredResult, second: StoredResult, location: str) -> Manifest:
    """Of an explanation that is to be stored by itself."""
    if address(location) in (first.location, second.location):
        raise InputError(f"{location} holds one of the two runs. Give --out another folder.")
    runs = [run.manifest.run_id for run in (first, second)]
    return manifest_of(uuid.uuid4().hex, Study(name="explain"), second.manifest.as_of, {}, runs)


def _agree(one: object, other: object) -> bool:
    """On the settings that both releases have, whatever their files are called."""
    if isinstance(one, dict) and isinstance(other, dict):
        return all(_agree(one[key], other[key]) for key in one.keys() & other.keys() - {"path"})
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_agree, one, other))
    return one == other


def _provisions(run: StoredResult, snapshot: Snapshot) -> LoanProvisions | None:
    if "ecl" not in run.summary.get("valuation", {}):
        return None
    arrays, book = run["valuation"], snapshot.specification.portfolio
    assert book is not None
    if arrays["obligor"].to_numpy().tolist() != book.frame["obligor"].to_list():
        return None
    grades = tuple(map(str, arrays["grade"].to_numpy()))
    per_loan = {name: np.asarray(arrays[name]) for name in _PER_LOAN}
    return LoanProvisions(**per_loan, grades=grades, cumulative_pd=np.asarray(arrays["cumulative_pd"]))
