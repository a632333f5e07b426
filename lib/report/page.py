"""The HTML report: one self-contained file, with no script and no link to anything outside it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from ...schemas.manifest import Manifest
from ..io.plain import given_settings, metrics
from .blocks import Lead, Section, Verdict, may_overflow, numeric_columns
from .charts import chart_uri
from .downloads import Download
from .scales import on_one_scale

# A committee reads capital and whether to trust it first, and the models behind it after.
_LEADING = (
    "backfill",
    "capital",
    "explain",
    "backtest",
    "backtest_pd",
    "bridge",
    "valuation",
    "concentration",
    "defaults",
    "calibrate",
)


def render_report(
    manifest: Manifest,
    sections: Mapping[str, Section],
    previous: Manifest | None,
    lead: Lead | None = None,
    downloads: Sequence[Download] = (),
) -> str:
    # A one-question command names its study after the section that it was asked for.
    sections = {name: sections[name] for name in (manifest.name, *_LEADING, *sections) if name in sections}
    return _template("report.html.j2").render(
        manifest=manifest,
        previous=previous,
        sections=sections,
        changes=_changes(manifest, previous) if previous else {},
        lead=lead,
        downloads=downloads,
        verdicts=_verdicts(sections, lead),
        warnings=_by_section({section.title: list(section.warnings) for section in sections.values()}),
        assumptions=_by_section({section.title: list(section.assumptions) for section in sections.values()}),
        settings=given_settings(manifest.study),
    )


def render_section(section: Section) -> str:
    """For a notebook's cell."""
    return _template("notebook.html.j2").render(section=section, changes={})


def _template(name: str) -> Template:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = {
        "kind": lambda block: type(block).__name__,
        "chart_uri": chart_uri,
        "may_overflow": may_overflow,
        "on_one_scale": on_one_scale,
        "numeric_columns": numeric_columns,
    }
    return environment.get_template(name, globals=helpers)


def _verdicts(sections: Mapping[str, Section], lead: Lead | None) -> list[tuple[str, Verdict]]:
    """Beside a leading figure, which has its own verdicts, only the others' bad news reaches the summary."""
    found = [
        (name, b) for name, section in sections.items() for b in section.blocks if isinstance(b, Verdict)
    ]
    if lead is None:
        return found
    said = " ".join(verdict.text for verdict in lead.verdicts)
    return [(name, verdict) for name, verdict in found if verdict.tone == "bad" and verdict.text not in said]


def _changes(manifest: Manifest, previous: Manifest) -> dict[str, str]:
    now, before = metrics(manifest.summary), metrics(previous.summary)
    return {key: _change(now[key], before[key]) for key in manifest.headlines if key in now and key in before}


def _change(now: float, before: float) -> str:
    if now == before:
        return "unchanged"
    share = abs(now / before - 1) if before else None
    size = "from 0" if share is None else f"{share:.1%}" if share >= 0.0005 else "<0.1%"
    return f"{'▲' if now > before else '▼'} {size}"


def _by_section(notes: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """Each note once, under the names of all the sections that have it."""
    grouped: dict[str, list[str]] = {}
    for note in dict.fromkeys(note for texts in notes.values() for note in texts):
        grouped.setdefault(" · ".join(title for title in notes if note in notes[title]), []).append(note)
    return grouped
