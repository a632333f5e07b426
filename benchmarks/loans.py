"""Speed and memory of reading Freddie Mac files, on one generated vintage.

    python benchmarks/loans.py [--rows 30000000]

It needs about 100 bytes of temporary disk space per row. The reader does all its work: checking, storing
Parquet, and deriving defaults and losses. The baselines only load a thirtieth of the rows as text.
"""

import argparse
import multiprocessing
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import polars as pl
from harness import cpu_seconds, peak_gigabytes, print_table

from obligor.lib.loans.generate import GeneratedLoans, generate_loan_files
from obligor.lib.loans.tape import read_loans


def repeated(sample: GeneratedLoans, copies: int, folder: Path) -> list[Path]:
    """The sample's two files many times over, each time with other loan ids."""
    folder.mkdir()
    for path in sample.paths:
        text = path.read_bytes()
        for quarter in b"1234":
            text = text.replace(b"F06Q%c00" % quarter, b"F06Q%c@" % quarter)
        with (folder / path.name).open("wb") as target:
            for copy in range(copies):
                target.write(text.replace(b"@", b"%02d" % copy))
    return [folder / path.name for path in sample.paths]


def measure(paths: list[Path], workspace: Path) -> tuple[int, float, float, float, float]:
    """Rows, total loss, wall and CPU seconds, and the process's peak memory."""
    wall, cpu = time.perf_counter(), time.process_time()
    tape = read_loans(paths, workspace=workspace)
    seconds = time.perf_counter() - wall, time.process_time() - cpu
    return tape.vintages[0].rows, tape.total_loss, *seconds, peak_gigabytes()


def main(rows: int) -> None:
    copies, table = 30, []
    # Started before anything large is held, so that its peak memory is the reader's own.
    reader = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    reader.submit(peak_gigabytes).result()
    with tempfile.TemporaryDirectory() as name, reader:
        folder = Path(name)
        sample = generate_loan_files(folder, rows // copies // 74, years=range(2006, 2007), zipped=False)
        reader.submit(measure, list(sample.paths), folder / "compile").result()
        text = repeated(sample, copies, folder / "text")
        with zipfile.ZipFile(folder / "tenth.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for path in repeated(sample, copies // 10, folder / "tenth"):
                archive.write(path, path.name)
        for label, paths in (("text", text), ("text, already stored", text), ("zip", [folder / "tenth.zip"])):
            count, loss, wall, cpu, memory = reader.submit(measure, paths, folder / "store").result()
            assert abs(loss - sample.total_loss * count / sample.rows) < 0.01
            table.append([f"obligor, {label}", count, count / wall, count / cpu, f"{memory:.2f}"])
        months = sample.paths[1]
        for label, load in (
            ("polars", lambda: pl.read_csv(months, separator="|", has_header=False, infer_schema=False)),
            ("pandas", lambda: pd.read_csv(months, sep="|", header=None, dtype=str)),
        ):
            table.append([f"{label}, loading only", sample.rows, 0, sample.rows / cpu_seconds(load, 1), "-"])
    header = ["Reader", "Rows", "Million rows a second", "Per CPU second", "Against pandas", "Peak GB"]
    shown = [
        [
            label,
            f"{n:,}",
            f"{wall / 1e6:.2f}" if wall else "-",
            f"{cpu / 1e6:.2f}",
            f"{cpu / table[-1][3]:.1f}x",
            peak,
        ]
        for label, n, wall, cpu, peak in table
    ]
    print_table("Reading loan files (target: a million rows a second, under 2 GB)", header, shown)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    main(parser.parse_args().rows)
