"""The study file. A section's presence switches its analysis on."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from ..urls import concealed
from .backtest import BacktestSettings
from .backtest_pd import BacktestPdSettings
from .base import Settings
from .book import PAST_DUE_LIMIT, BookSettings
from .bridge import BridgeSettings
from .calibrate import CalibrateSettings
from .capital import CapitalSettings
from .concentration import ConcentrationSettings
from .defaults import DefaultsSettings
from .dependence import DependenceSettings
from .explain import ExplainSettings
from .inputs import Inputs
from .loans import LoansSettings
from .price import PriceSettings
from .recovery import RecoverySettings
from .sst import SstSettings
from .stress import StressSettings
from .valuation import ValuationSettings


class Study(Settings):
    name: str = Field(min_length=1, max_length=100)
    """Names the results folder and the MLflow experiment."""
    seed: int = Field(default=1, ge=0, lt=2**63)
    """The same seed gives the same numbers on any number of workers."""
    note: str = ""
    """A line shown under the report's title."""
    results: Annotated[str, AfterValidator(concealed)] = "results"
    """Where results go: a folder under the working directory, or an fsspec URL such as `s3://risk/runs`."""
    inputs: Inputs = Field(default_factory=Inputs)
    book: BookSettings = Field(default_factory=BookSettings)
    explain: ExplainSettings = Field(default_factory=ExplainSettings)
    defaults: DefaultsSettings | None = None
    calibrate: CalibrateSettings | None = None
    capital: CapitalSettings | None = None
    backtest: BacktestSettings | None = None
    backtest_pd: BacktestPdSettings | None = None
    concentration: ConcentrationSettings | None = None
    loans: LoansSettings | None = None
    recovery: RecoverySettings | None = None
    dependence: DependenceSettings | None = None
    valuation: ValuationSettings | None = None
    stress: StressSettings | None = None
    bridge: BridgeSettings | None = None
    price: PriceSettings | None = None
    sst: SstSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_the_inputs(cls, given: Any) -> Any:
        """Loan files are there to be read, and a default history to be fitted, unless another takes it.

        A section that is None, as in a manifest, stays off.
        """
        if not isinstance(given, dict):
            return given
        inputs = given.get("inputs")
        files = dict(inputs) if isinstance(inputs, dict | Inputs) else {}
        taken = given.get("calibrate") is not None and not files.get("ratings")
        taken = taken or given.get("stress") is not None
        implied = {"defaults": files.get("history") and not taken, "loans": files.get("loans")}
        implied["price"] = files.get("deals") or files.get("limits")
        return {section: {} for section, wanted in implied.items() if wanted} | given

    @model_validator(mode="before")
    @classmethod
    def _book_keys_at_home(cls, given: Any) -> Any:
        """Flags of `obligor capital` may be written under `[capital]`, and then hold for the whole study."""
        if not isinstance(given, dict) or not isinstance(given.get("capital"), dict):
            return given
        given = given | {"capital": dict(given["capital"])}
        for key, home in {"fx": "inputs", **dict.fromkeys(BookSettings.model_fields, "book")}.items():
            if key in given["capital"] and isinstance(there := given.get(home, {}), dict):
                if key in there:
                    raise ValueError(f"{key} stands under both [capital] and [{home}]: keep the second")
                given[home] = there | {key: given["capital"].pop(key)}
        return given

    @model_validator(mode="after")
    def _one_past_due_limit(self) -> Self:
        staged = self.valuation.staging.impaired_past_due if self.valuation else PAST_DUE_LIMIT
        if staged != PAST_DUE_LIMIT:
            if self.book.past_due_limit not in (staged, PAST_DUE_LIMIT):
                raise ValueError(
                    "book.past_due_limit and staging.impaired_past_due are one limit: keep the first"
                )
            object.__setattr__(self, "book", self.book.model_copy(update={"past_due_limit": staged}))
        return self
