"""Run the examples of the manual as a new user would: installed from git, in another folder.

The dependencies are borrowed from the running environment, so that only obligor itself is installed again.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = ("README.md", "docs/tutorial.md", "docs/python.md", "docs/flows.md")
# Installing is done here and by .ci/run, and servers run until they are stopped; the tests cover those.
_NOT_RUN = re.compile(r"-m venv|pip install|obligor (ui|serve)")
_BLOCK = re.compile(r"(?:`([\w./]+)`:\n\n)?```(sh|python|toml|csv)\n(.*?)```", re.DOTALL)


def install(folder: Path) -> Path:
    venv.create(folder, with_pip=False)
    python = folder / "bin" / "python"
    site = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    pip = [sys.executable, "-m", "pip", "--python", str(python)]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", f"git+{ROOT.as_uri()}"], check=True)
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = subprocess.check_output(
        [python, "-P", "-c", "import obligor.lib; print(obligor.lib.__file__)"], text=True
    )
    if not where.startswith(str(site)):
        raise SystemExit(f"The examples would run on {where}, not on the wheel.")
    return python.parent


def run_page(page: str, folder: Path, programs: Path) -> None:
    """A block that follows "`name`:" is saved under that name. A page's Python blocks are one program."""
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    program = ""
    for name, language, text in _BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if language == "python":
            program += text
        elif name and language != "sh":
            (folder / name).write_text(text, encoding="utf-8")
        elif language == "sh":
            lines = [line for line in text.splitlines() if not _NOT_RUN.search(line)]
            subprocess.run(["bash", "-exc", "\n".join(lines)], cwd=folder, env=environment, check=True)
    subprocess.run([programs / "python", "-c", program], cwd=folder, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        programs = install(Path(scratch, "environment"))
        for number, page in enumerate(PAGES):
            print(f"\n== {page}", flush=True)
            (folder := Path(scratch, str(number))).mkdir()
            run_page(page, folder, programs)
