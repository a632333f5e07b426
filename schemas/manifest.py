"""`manifest.json`: all that is needed to say what a run computed, and to run it again."""

from datetime import date, datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

FORMAT_VERSION = 1


class Manifest(BaseModel):
    """Keys that a later release adds are kept, and `study` stays raw so that any stored run opens."""

    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)

    format_version: int = FORMAT_VERSION
    run_id: str
    created: datetime
    as_of: date | None
    study: dict[str, Any]  # every setting, defaults and seed included
    inputs: dict[str, str]  # absolute path or URL -> SHA-256
    code: str
    packages: dict[str, str]
    fingerprint: str  # equal for runs that must give equal numbers
    summary: dict[str, dict[str, Any]] = Field(default_factory=dict)  # by section
    headlines: dict[str, str] = Field(default_factory=dict)  # dotted key in `summary` -> label
    warnings: tuple[str, ...] = ()  # of all sections
    columns_read: tuple[dict[str, Any], ...] = ()  # per table: `file`, `used`, `other` and `amounts`
    failures: dict[str, str] = Field(default_factory=dict)  # section -> why it has no result
    # Of a user's flow that no one study describes: name -> its section, its own study, and what it builds on.
    steps: dict[str, dict[str, Any]] = Field(default_factory=dict)
    explanation: dict[str, Any] | None = None  # of the change since the previous date
    files: tuple[str, ...] = ()
    checksums: dict[str, dict[str, int]] = Field(default_factory=dict)  # section -> file of its arrays -> CRC

    @property
    def name(self) -> str:
        return str(self.study["name"])
