"""Learning how the sea varies from a record with gaps, by stochastic EM.

The gaps start as smooth fills. Each round estimates the covariance, then redraws every gap as its
conditional mean plus the residual of another day, the donor, under the same mask. Without that residual
the gaps would stay too calm. Donors come in runs, so that a filled week moves as a real one does.
"""

import hashlib
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from ..io.workspace import kept_entry, load_or_build
from ..notes import Note
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.chunks import LazyChunks, map_chunks, seeded_rng, split
from .anomalies import Anomalies
from .calibration import best_damping, calibrate, draw_trials
from .covariance import Covariance, Form, Kriger, estimate_covariance, make_tile, possible_forms
from .masks import rows_by_mask
from .poisson import harmonic_fill
from .references import References
from .sampling import spread_sample
from .simd import LANES, Singles

LEAST_DAYS = 730  # with observations
_RUN = 92  # days that are kept, held out or lent together
_MOST_VALUES = 250_000_000  # held in memory
_MOST_MASKS = 3000
_DONOR_VALUES = 8_000_000
_MOST_DONORS = 1024  # weeks
_CHUNK_VALUES = 2_000_000
_LEFT_OVER = 0.05  # of the first fills' influence, which each round cuts by about the missing share
_MOST_ROUNDS = 4
_MOST_HELD_OUT = 24  # runs
_AMPLE_DAYS = 200  # per factor
_MOST_SHRUNK = 8.0
_RARE_DAYS = 60
_ERA = 730  # days on either side over which the sea's unrest is averaged


@dataclass(frozen=True)
class Model:
    covariance: Covariance
    persistence: Floats  # as in `Calibration`
    inflation: float  # likewise
    unrest: Floats  # by day of the record: the variance within a day, averaged over the years around
    donors: Singles  # (day of the week, cell, week): weeks without gaps
    days: int  # learned from
    rare_cells: int  # observed on too few of them


def too_short(anomalies: Anomalies) -> Note | None:
    days = int(np.count_nonzero(anomalies.cube.observed))
    if days >= LEAST_DAYS:
        return None
    return Note(
        "short-record",
        f"Kriging needs {LEAST_DAYS} days with observations to learn from, and the record has {days:,}. "
        "The ensemble was used instead.",
    )


def model_diagnostics(model: Model) -> list[Note]:
    text = (
        f"{model.rare_cells:,} cell(s) were observed on fewer than {_RARE_DAYS} days. Kriging has not "
        "learned how they vary, so forecasts near them may be too sure of themselves."
    )
    return [Note("patchy-cells", text)] if model.rare_cells else []


def kept_model(
    anomalies: Anomalies, window: int, seed: int, workspace: Path, executor: Executor | None
) -> Model:
    """`learn`, unless the workspace has the outcome already."""
    seen = hashlib.sha256(anomalies.coefficients.tobytes())
    for day in sorted(anomalies.hidden):
        seen.update(np.packbits(anomalies.hidden[day]).tobytes())
    key = anomalies.cube.key, seen.hexdigest(), sorted(anomalies.hidden), window, seed
    return load_or_build(
        kept_entry(workspace, "sst", "covariance", key),
        _read,
        lambda entry: _write(learn(anomalies, window, seed, executor), entry),
    )


def learn(anomalies: Anomalies, window: int, seed: int, executor: Executor | None) -> Model:
    """It sees the record only through `anomalies.read`, and so never a hidden value."""
    sea, rng = anomalies.cube.sea, seeded_rng(seed, "covariance")
    days, record, masks = _read_runs(anomalies, rng)
    runs, groups = split(len(record), _RUN), _groups(masks, len(sea))
    seen, by_cell = np.zeros(len(runs)), np.zeros(len(sea), np.int64)
    for number, run in enumerate(runs):
        counts = (~np.isnan(record[run.start : run.stop])).sum(axis=0)
        seen[number] = counts.sum() / (_RUN * len(sea))
        by_cell += counts
    whole = np.flatnonzero([len(run) == _RUN for run in runs])
    best = whole[seen[whole] >= np.sort(seen[whole])[-max(len(whole) // 3, 2)] - 0.1]

    def gaps_of(rows: Ints) -> Bools:
        return np.unpackbits(masks[rows], axis=-1, count=len(sea)).astype(bool)

    def store(fills: Sequence[tuple[Ints, Singles]]) -> None:
        for rows, (gaps, values) in zip(groups, fills, strict=True):
            for row, own in zip(rows.tolist(), values, strict=True):
                record[row, gaps] = own

    store(
        list(map_chunks(harmonic_fill, sea, LazyChunks(record.__getitem__, groups), executor, "First fill"))
    )
    held_out = spread_sample(best, max(1, min(_MOST_HELD_OUT, len(runs) // 6)), rng)
    used = ~np.isin(np.arange(len(record)) // _RUN, held_out)
    trials = draw_trials(
        sea, [np.array(runs[one]) for one in held_out], lambda rows: (record[rows], gaps_of(rows)), rng
    )

    def error(form: Form) -> float:
        return best_damping(
            estimate_covariance(sea, form, record, rng, executor, used=used), trials, 1, executor
        )[1]

    # Chosen now, because later fills obey the form that drew them.
    forms = possible_forms(sea)
    form = min(forms, key=error) if len(forms) > 1 else forms[0]
    missing = float(np.clip(1 - by_cell.mean() / len(record), 1e-9, 0.99))
    rounds = int(np.clip(np.log(_LEFT_OVER) / np.log(missing), 1, _MOST_ROUNDS)) if groups else 0
    covariance = estimate_covariance(sea, form, record, rng, executor, draft=rounds > 0)
    for done in range(rounds):
        lenders = np.array([rng.choice(best[best != number]) for number in range(len(runs))])
        donors = (_RUN * lenders[:, None] + np.arange(_RUN)).ravel()
        chunks = LazyChunks(lambda rows: (gaps_of(rows[0]), record[rows], record[donors[rows]]), groups)  # noqa: B023
        # All are drawn before any is stored, or a donor's state would depend on the number of workers.
        store(list(map_chunks(_redraw, covariance, chunks, executor, f"Learning, {done + 1} of {rounds}")))
        covariance = estimate_covariance(
            sea, form, record, rng, executor, covariance, draft=done + 1 < rounds
        )

    spreads = np.concatenate([(record[run.start : run.stop] - covariance.mean).var(axis=1) for run in runs])
    # With few days per factor, the fills come to obey the factors and the remainder shrinks, by about the
    # share of pairs that were observed. Held-out days do not show it, as they helped to draw those fills.
    strained = len(record) < _AMPLE_DAYS * covariance.loadings.shape[1]
    damping, inflation, persistence = calibrate(
        covariance,
        estimate_covariance(sea, form, record, rng, executor, used=used),
        trials,
        min((1 - missing) ** -2, _MOST_SHRUNK) if strained else 1.0,
        executor,
    )
    length = max(2 * window + 1, 2)  # `kriging` needs a day and the next
    count = int(np.clip(_DONOR_VALUES // (length * len(sea)), LANES, _MOST_DONORS))
    starts = _RUN * np.resize(rng.permutation(best), count) + rng.integers(_RUN - length + 1, size=count)
    weeks = record[np.add.outer(np.arange(length), starts)]
    return Model(
        covariance=covariance.damped(damping),
        persistence=persistence,
        inflation=inflation,
        unrest=_unrest(days, spreads, len(anomalies.cube.dates)),
        donors=np.ascontiguousarray(weeks.transpose(0, 2, 1)),
        days=len(record),
        rare_cells=int((by_cell < _RARE_DAYS).sum()),
    )


def complete_references(references: References, model: Model, executor: Executor | None) -> None:
    """Draw the gaps of the reference weeks, in place, so that each has a residual everywhere."""
    blocks, (_, length, cells, _) = references.fields, references.fields.shape
    weeks, offsets = np.divmod(np.arange(len(references.centres) * length), length)
    (batches, lanes), lenders = np.divmod(weeks, LANES), weeks % model.donors.shape[2]
    masks = np.concatenate([np.packbits(np.isnan(block).transpose(2, 0, 1), axis=2) for block in blocks])
    groups = _groups(masks.reshape(-1, masks.shape[2])[: len(weeks)], cells)

    def load(rows: Ints) -> tuple[Bools, Singles, Singles]:
        values = blocks[batches[rows], offsets[rows], :, lanes[rows]]
        return np.isnan(values[0]), values, model.donors[offsets[rows], :, lenders[rows]]

    fills = map_chunks(_redraw, model.covariance, LazyChunks(load, groups), executor, "Reference weeks")
    for (gaps, values), rows in zip(fills, groups, strict=True):
        blocks[batches[rows, None], offsets[rows, None], gaps, lanes[rows, None]] = values


def _read_runs(anomalies: Anomalies, rng: np.random.Generator) -> tuple[Ints, Singles, np.ndarray]:
    """Days, their values and their packed masks. Too large a record gives runs from all over it."""
    cube = anomalies.cube
    runs = [np.array(run) for run in split(len(cube.dates), _RUN)]
    numbers = np.flatnonzero([cube.observed[run].any() for run in runs])
    numbers = spread_sample(numbers, _MOST_VALUES // (_RUN * len(cube.sea)), rng)
    while True:
        record = np.empty((sum(len(runs[number]) for number in numbers), len(cube.sea)), np.float32)
        masks = np.empty((len(record), -(-len(cube.sea) // 8)), np.uint8)
        for number, rows in zip(numbers, split(len(record), _RUN), strict=True):
            record[rows.start : rows.stop] = values = anomalies.read(runs[number])
            masks[rows.start : rows.stop] = np.packbits(np.isnan(values), axis=1)
        if (distinct := len(rows_by_mask(masks))) <= _MOST_MASKS:
            return np.concatenate([runs[number] for number in numbers]), record, masks
        numbers = spread_sample(numbers, len(numbers) * _MOST_MASKS // distinct, rng)


def _unrest(days: Ints, spreads: Singles, length: int) -> Floats:
    """A triangular moving average. Far from any day that was learned from, it is the overall mean."""
    kernel = np.bartlett(2 * _ERA + 1)
    sums, counts = (
        np.convolve(np.bincount(days, one, length), kernel)[_ERA:-_ERA] for one in (spreads, None)
    )
    return np.asarray((sums + _RUN * (spreads.mean() + 1e-12)) / (counts + _RUN))


def _groups(masks: np.ndarray, cells: int) -> list[Ints]:
    """The rows with gaps, in chunks that share them."""
    return [
        rows[part.start : part.stop]
        for rows in rows_by_mask(masks)
        if masks[rows[0]].any()
        for part in split(len(rows), max(32, _CHUNK_VALUES // cells))
    ]


def _redraw(covariance: Covariance, chunk: tuple[Bools, Singles, Singles]) -> tuple[Ints, Singles]:
    missing, days, donors = chunk
    kriger = Kriger(covariance, missing)
    return kriger.gaps, donors[:, kriger.gaps] + kriger.respond(np.ascontiguousarray((days - donors).T)).T


def _write(model: Model, folder: Path) -> None:
    covariance = model.covariance
    arrays = {field.name: getattr(model, field.name) for field in fields(model)[1:]}
    arrays |= {"mean": covariance.mean, "loadings": covariance.loadings}
    for name in ("cells", "size", "remainder"):
        arrays[name] = np.array([getattr(tile, name) for tile in covariance.tiles])
    np.savez(folder / "model.npz", **arrays)


def _read(folder: Path) -> Model:
    with np.load(folder / "model.npz") as stored:
        loadings = stored["loadings"]
        tiles = tuple(
            make_tile(cells, int(size), remainder, loadings[cells])
            for cells, size, remainder in zip(
                stored["cells"], stored["size"], stored["remainder"], strict=True
            )
        )
        return Model(
            Covariance(stored["mean"], loadings, tiles),
            stored["persistence"],
            float(stored["inflation"]),
            stored["unrest"],
            stored["donors"],
            int(stored["days"]),
            int(stored["rare_cells"]),
        )
