"""Run mypy and the layer contract on the sources, laid out as in the wheel.

Neither tool can follow the package-dir mapping of pyproject.toml, so the sources are mirrored into
`.staged/` first. Arguments, such as `lib/portfolio`, limit the check to mypy on those paths.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from filelock import FileLock

ROOT = Path(__file__).resolve().parents[1]
STAGE = ROOT / ".staged"


def stage() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    shutil.rmtree(STAGE / "obligor", ignore_errors=True)
    for package, folder in project["tool"]["setuptools"]["package-dir"].items():
        target = STAGE.joinpath(*package.split("."))
        shutil.copytree(ROOT / folder, target, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy2(ROOT / "pyproject.toml", STAGE)


def run(tool: str, *arguments: str) -> int:
    command = [str(Path(sys.executable).with_name(tool)), *arguments]
    return subprocess.run(command, cwd=STAGE, env=os.environ | {"PYTHONPATH": str(STAGE)}).returncode


def main(paths: list[str]) -> int:
    STAGE.mkdir(exist_ok=True)
    with FileLock(STAGE / "lock"):
        stage()
        if paths:
            return run("mypy", *(path if path.startswith("obligor") else f"obligor/{path}" for path in paths))
        return max(run("mypy", "obligor"), run("lint-imports"))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
