"""Input paths whose last part is a pattern, such as `sample_*.zip`."""

import re
from pathlib import Path


def matching(pattern: Path) -> list[Path]:
    """The paths that a pattern stands for. Nothing for a path that exists, whatever characters it has."""
    name = re.sub(r"\*+", "*", pattern.name)  # pathlib refuses ** within a name
    return [] if pattern.exists() else sorted(pattern.parent.glob(name))
