"""Runs a stored run again from its manifest, with no cache, and says whether every number is the same."""

import tempfile
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...schemas.manifest import Manifest
from ...schemas.settings.study import Study
from ..analysis import Context, Result
from ..errors import InputError, ObligorError
from ..io.plain import flatten
from ..io.results import StoredResult
from ..io.settings import validated
from ..io.study_file import with_paths
from ..numerics.blas import one_blas_thread
from ..registry import ANALYSES, run_inline
from ..report.blocks import Section, Table, Verdict
from .compare import RunComparison, compare_runs
from .moved import found_inputs
from .plan import manifest_of
from .publish import store_figures


@dataclass(frozen=True)
class Reproduction:
    run_id: str
    changed_inputs: tuple[str, ...]
    changed_arrays: tuple[str, ...]
    comparison: RunComparison

    @property
    def identical(self) -> bool:
        return not (self.changed_arrays or self.comparison.figures)

    def summary(self) -> dict[str, Any]:
        moved = self.comparison.summary()
        return {
            "run_id": self.run_id,
            "identical": self.identical,
            "changed_inputs": self.changed_inputs,
            "changed_arrays": self.changed_arrays,
            "figures": moved["figures"],
            "software": moved["software"],
        }

    def section(self) -> Section:
        blocks: list[Any] = [
            Verdict("The numbers are identical.", "good")
            if self.identical
            else Verdict("The numbers differ.", "bad")
        ]
        blocks += [f"This input has changed since the run: {path}" for path in self.changed_inputs]
        if self.comparison.software:
            blocks.append(f"The software has changed since the run: {', '.join(self.comparison.software)}.")
        if self.comparison.figures:
            table = self.comparison.section().blocks[-1]
            assert isinstance(table, Table)
            blocks.append(Table(table.title, ("", "Stored", "Now", "Change"), table.rows, table.note))
        elif self.changed_arrays:
            blocks.append(f"These arrays differ: {', '.join(self.changed_arrays)}.")
        return Section(f"Run {self.run_id[:8]}, computed again", blocks=blocks)


def reproduce_run(stored: StoredResult, executor: Executor | None = None) -> Reproduction:
    manifest = stored.manifest
    if "backfill" in manifest.summary:
        raise InputError(f"{manifest.run_id} is a backfill. Reproduce the run of one of its dates.")
    found = found_inputs(stored)
    digests = dict(found.values())
    changed = tuple(str(path) for name, (path, digest) in found.items() if digest != manifest.inputs[name])

    def study_of(settings: dict[str, Any]) -> Study:
        return with_paths(validated(Study, settings), lambda path: found.get(str(path), (path,))[0])

    study = study_of(manifest.study).model_copy(update=dict.fromkeys(manifest.failures))
    with tempfile.TemporaryDirectory() as scratch:
        context = Context.of(study, manifest.as_of, executor, Path(scratch, "work"))
        try:
            results = (
                _run_steps(manifest, context, study_of) if manifest.steps else run_inline(study, context)
            )
        except ObligorError as error:
            if changed:
                raise InputError(f"{', '.join(changed)} changed since the run, and now: {error}") from None
            raise
        fresh = manifest_of(manifest.run_id, study, manifest.as_of, digests, manifest.fingerprint)
        again = StoredResult(scratch, store_figures(fresh, results, Path(scratch)))
        comparison, then = compare_runs(stored, again), flatten(manifest.summary)
        # A figure that a later release has added is no difference.
        moved = {key: move for key, move in comparison.figures.items() if _has_moved(key in then, *move)}
        arrays = _changed_arrays(stored, again)
        return Reproduction(manifest.run_id, changed, arrays, replace(comparison, figures=moved))


@one_blas_thread()
def _run_steps(
    manifest: Manifest, context: Context, study_of: Callable[[dict[str, Any]], Study]
) -> dict[str, Result]:
    results: dict[str, Result] = {}
    for name, step in manifest.steps.items():
        study, section = study_of(step["study"]), step["section"]
        own = Context.of(study, manifest.as_of, context.executor, context.workspace)
        earlier = {other: results[named] for other, named in step["builds_on"].items()}
        results[name] = ANALYSES[section].run(getattr(study, section), replace(own, results=earlier))
    return {name: result.spelled("study") for name, result in results.items()}


def _changed_arrays(stored: StoredResult, again: StoredResult) -> tuple[str, ...]:
    changed = []
    for section in stored.summary:
        before, after = stored[section], again[section]
        changed += [
            f"{section}/{name}"
            for name in before.variables
            if name not in after.variables or not before[name].equals(after[name])
        ]
    return tuple(changed)


def _has_moved(was_stored: bool, before: Any, after: Any) -> bool:
    if isinstance(before, dict) and isinstance(after, dict):
        return any(_has_moved(True, value, after.get(key)) for key, value in before.items())
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        return any(_has_moved(True, *pair) for pair in zip(before, after, strict=True))
    return was_stored and bool(before != after)
