"""What a run keeps of `[capital]`, so that it can be explained and priced against without its input files.

`<section>_model.zip` holds the restated book, the model, the scenarios and each facility's capital. Its
records go by the names in `KINDS`, and these and their fields are part of the format: a class may move or
be renamed, a new field needs a default, and any other change needs a new `VERSION` with a migration.
"""

import io
import tempfile
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...schemas.settings.capital import CapitalSettings
from ..credit.distribution import LossDistribution
from ..errors import InputError
from ..io import codec
from ..io.remote import reach
from ..io.results import StoredResult
from ..numerics.arrays import Floats, Singles
from .engine import ScenarioPlan
from .specification import Specification

VERSION = 1
SUFFIX = "_model.zip"
_MOST_DRAWS = 30_000_000  # scenarios by factors; beyond it the first blocks are kept
_LIB = {
    "snapshot": "portfolio.snapshot:Snapshot",
    "specification": "portfolio.specification:Specification",
    "distribution": "credit.distribution:LossDistribution",
    "book": "credit.book:Book",
    "ledger": "credit.book:Ledger",
    "money": "io.units:Unit",
    "correlation": "credit.correlation:SectorCorrelation",
    "matrix": "credit.matrices:TransitionMatrix",
    "curves": "credit.curves:Curves",
    "beta-lgd": "credit.lgd:BetaLgd",
    "lgd-law": "credit.lgd:LgdLaw",
    "copula": "portfolio.models.copula:Copula",
    "creditrisk-plus": "portfolio.models.creditrisk:CreditRiskPlus",
    "fitted": "portfolio.models.fitted:Fitted",
    "history": "credit.history:DefaultHistory",
    "cycle": "credit.cycle:Cycle",
    "normal": "credit.cycle:Normal",
    "autoregression": "numerics.statespace:Autoregression",
    "predictive": "credit.predictive:Predictive",
    "factor-law": "credit.predictive:FactorLaw",
    "segment-errors": "credit.predictive:SegmentErrors",
    "default-model": "defaults.fit:PoissonFit",
    "default-parameters": "defaults.likelihood:Parameters",
    "default-candidate": "defaults.fit:Candidate",
    "default-rates": "defaults.forecast:RateForecast",
    "default-only-model": "migration.forecast:DefaultForecast",
    "migration-model": "migration.forecast:MigrationForecast",
    "probit": "migration.models:ProbitModel",
    "logit": "migration.models:LogitModel",
}
KINDS = {name: f"obligor.lib.{place}" for name, place in _LIB.items()} | {
    "capital-settings": "obligor.schemas.settings.capital:CapitalSettings",
    "book-settings": "obligor.schemas.settings.book:BookSettings",
}


@dataclass(frozen=True)
class Snapshot:
    specification: Specification
    settings: CapitalSettings
    seed: int
    level: float  # of `capital`
    distribution: LossDistribution
    expected_loss: float
    rwa: Floats  # of each facility
    capital: Floats | None  # likewise; None without contributions
    normals: Singles | None = None  # (scenarios, draws) behind the first losses; None for an exact law


def factor_draws(plan: ScenarioPlan) -> Singles:
    """In half precision, which moves a draw by at most 0.002."""
    chunks = plan.chunks()[: max(_MOST_DRAWS // (plan.draws * plan.chunk), 1)]
    return np.concatenate([plan.draw(chunk).normals.astype(np.float16) for chunk in chunks])


def packed(snapshot: Snapshot) -> bytes | None:
    """None for a user's own model, which is code and not data."""
    specification, content = snapshot.specification, io.BytesIO()
    assert specification.portfolio is not None
    bare = replace(specification, portfolio=specification.portfolio.unresolved())
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(content, "w") as archive:
        try:
            codec.save(replace(snapshot, specification=bare), Path(scratch), KINDS)
        except codec.NotPlainError:
            return None
        archive.writestr(zipfile.ZipInfo("version"), str(VERSION))
        for file in sorted(Path(scratch).iterdir()):
            archive.writestr(zipfile.ZipInfo(file.name), file.read_bytes())
    return content.getvalue()


def read_snapshot(location: str | Path) -> Snapshot:
    try:
        content = reach(location, lambda filesystem, path: filesystem.cat_file(path))
        with (
            tempfile.TemporaryDirectory() as scratch,
            zipfile.ZipFile(io.BytesIO(content)) as archive,
        ):
            if int(archive.read("version")) > VERSION:
                raise InputError(f"{location} is from a later release. Upgrade obligor to open it.")
            archive.extractall(scratch)
            snapshot: Snapshot = codec.load(Path(scratch), KINDS)
    except InputError:
        raise
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise InputError(
            f"{location} is missing or damaged, or is not the capital{SUFFIX} of a run that this release "
            "can read. Run the study again."
        ) from None
    return snapshot


def snapshot_file(run: StoredResult) -> str:
    """Where a run has its snapshot, or else an error that says what it lacks."""
    names = [name for name in run.manifest.files if name.endswith(SUFFIX)]
    if f"capital{SUFFIX}" in names or len(names) == 1:
        return f"{run.location}/{names[0] if len(names) == 1 else f'capital{SUFFIX}'}"
    capital = run.summary.get("capital")
    if names:
        why = "has several capital results, and none named capital. Publish one under that name"
    elif capital is None:
        why = "has no capital result. Give a run of `obligor capital`, or of a study with [capital]"
    elif capital.get("unit") == "defaults":
        why = "counts defaults, and has no book. Give the study a portfolio"
    else:
        why = (
            f"has its figures, but lacks the book and the model behind them (capital{SUFFIX}), which earlier "
            "releases did not store. Run it again with this release. `obligor compare` works on it as it is"
        )
    raise InputError(f"{run.location} {why}.")
