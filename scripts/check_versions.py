"""Runs tests in a fresh environment, on the oldest dependencies or on another Python. Needs uv.

python scripts/check_versions.py floors
python scripts/check_versions.py pins --python 3.14 -- tests
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TEST_TOOLS = ["pytest", "pytest-xdist", "hypothesis", "openpyxl"]
# Between them, these go through the command line, the readers, Prefect, Dask, MLflow, zarr and the report.
SMOKE = [
    "tests/flows/test_run.py::test_a_run_is_stored_logged_and_reproducible",
    "tests/runs/test_store.py::test_a_result_of_format_1_opens_whole",
    "tests/test_docs.py::test_every_public_name_loads_and_is_documented",
    "tests/io/test_export.py",
    "tests/io/test_parquet.py",
    "tests/io/test_workbooks.py",
    "tests/climate/test_conventions.py",
]


def floors() -> dict[str, str]:
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    found = [re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", line) for line in required]
    if not all(found):
        sys.exit("Every dependency needs a floor.")
    return {match[1]: match[2] for match in found if match}


def unmet_floors(python: Path) -> list[str]:
    """A floor that another package rules out would never be run."""
    listed = subprocess.check_output(["uv", "pip", "list", "-q", "--python", python, "--format", "json"])
    installed = {package["name"]: package["version"] for package in json.loads(listed)}
    return [
        f"{name}>={floor} installs {installed[name]}"
        for name, floor in floors().items()
        if not re.fullmatch(rf"{re.escape(floor)}(\.0)*", installed[name])
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("versions", choices=["floors", "pins"], help="of pyproject.toml or constraints.txt")
    parser.add_argument("--python", default=sys.executable, help="a version or an interpreter")
    parser.add_argument("--keep", type=Path, help="a folder for the environment, to use it again")
    parser.add_argument("tests", nargs="*", help="arguments for pytest; by default a smoke selection")
    given = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.keep or Path(scratch)).absolute()
        python = folder / "bin" / "python"
        subprocess.run(["uv", "venv", "-q", "--allow-existing", "--python", given.python, folder], check=True)
        install = ["uv", "pip", "install", "-q", "--python", str(python)]
        if given.versions == "floors":
            lowest = ["--upgrade", "--resolution", "lowest-direct", "-r", "pyproject.toml", "-e", "."]
            subprocess.run([*install, *lowest], cwd=ROOT, check=True)
            subprocess.run([*install, *TEST_TOOLS], cwd=ROOT, check=True)
            if unmet := unmet_floors(python):
                sys.exit("Raise these floors:\n" + "\n".join(unmet))
        else:
            subprocess.run([*install, "-c", "constraints.txt", "-e", ".[dev]"], cwd=ROOT, check=True)
        subprocess.run([python, "--version"], check=True)
        return subprocess.run([python, "-m", "pytest", "-q", *(given.tests or SMOKE)], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
