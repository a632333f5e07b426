"""`obligor loans`, `obligor recovery` and `obligor dependence`."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from obligor.cli.options import Output, Reading, day, items
from obligor.lib.errors import InputError

_MODEL, _LOAN_FILES, _UNDER_WAY, _CHECK = "Model", "Loan files", "A workout under way", "Out-of-sample check"


def _flag(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


DefaultDays = Annotated[int | None, _flag(_LOAN_FILES, "Days late at which a loan defaults. By default 180.")]
Strength = Annotated[float | None, _flag(_MODEL, "The strength of belief in the prior, in observations.")]


def loans(
    paths: Annotated[list[Path], Argument(help="Freddie Mac's text files, their zips, or folders of them.")],
    output: Output,
    default_days: DefaultDays = None,
    by: Annotated[Literal["fico", "size", "none"] | None, Option(help="The segments.")] = None,
    every: Annotated[
        Literal["year", "quarter", "month"] | None, Option(help="Count defaults per period.")
    ] = None,
) -> None:
    """Defaults, realised losses and the live book from Freddie Mac loan files."""
    from obligor.cli.answer import answer

    answer(
        "loans", output, {"loans": paths}, {"loans": {"default_days": default_days, "by": by, "every": every}}
    )


def recovery(
    reading: Reading,
    output: Output,
    paths: Annotated[
        list[Path] | None, Argument(help="Freddie Mac files, or a table of dated recoveries.")
    ] = None,
    by: Annotated[
        Literal["none", "fico", "size", "segment"] | None, _flag(_MODEL, "One urn per class.")
    ] = None,
    class_edges: Annotated[str | None, _flag(_MODEL, "Your own classes.", metavar="650,700")] = None,
    scale: Annotated[Literal["equal", "quantile"] | None, _flag(_MODEL, "How levels are cut.")] = None,
    steps: Annotated[int | None, _flag(_MODEL, "Levels between 0 and 100%. By default 10.")] = None,
    rate_edges: Annotated[str | None, _flag(_MODEL, "Your own levels.", metavar="0.25,0.5")] = None,
    prior: Annotated[
        Literal["empirical", "uniform", "flat", "neutral"] | None,
        _flag(_MODEL, "neutral suits few workouts."),
    ] = None,
    expert: Annotated[Path | None, _flag(_MODEL, "A table with your own prior.")] = None,
    strength: Strength = None,
    reinforcement: Annotated[float | None, _flag(_MODEL, "The weight of a workout. By default 1.")] = None,
    censor_after: Annotated[int | None, _flag(_MODEL, "Censor every workout here.", metavar="MONTHS")] = None,
    discount_rate: Annotated[float | None, _flag(_MODEL, "Per year, for the LGD. By default 0.05.")] = None,
    update: Annotated[
        Path | None, _flag(_MODEL, "Add to the model that --out wrote here.", metavar="DIR")
    ] = None,
    default_days: DefaultDays = None,
    cures: Annotated[bool | None, _flag(_LOAN_FILES, "Count cures as full recoveries.", "--cures")] = None,
    early_sales: Annotated[
        bool | None, _flag(_LOAN_FILES, "Count loans sold with no workout.", "--early-sales")
    ] = None,
    interest: Annotated[bool | None, _flag(_LOAN_FILES, "Deduct unpaid interest.", "--interest")] = None,
    elapsed: Annotated[int | None, _flag(_UNDER_WAY, "Its months since default.")] = None,
    recovered: Annotated[float | None, _flag(_UNDER_WAY, "The fraction recovered so far.")] = None,
    at_level: Annotated[int | None, _flag(_UNDER_WAY, "Its months at that level.")] = None,
    holdout: Annotated[float | None, _flag(_CHECK, "The share of newest loans. By default 0.25.")] = None,
    validate_from: Annotated[
        datetime | None, _flag(_CHECK, "Or the loans from this month.", formats=["%Y-%m-%d"], metavar="DATE")
    ] = None,
) -> None:
    """How long workouts last and how much they recover, by the recovery urn."""
    if not paths and update is None:
        raise InputError("Name the loan files or the table of recoveries, or give --update DIR.")
    settings = {
        "by": by,
        "class_edges": items(class_edges),
        "scale": scale,
        "steps": steps,
        "rate_edges": items(rate_edges),
        "prior": prior,
        "expert": expert,
        "strength": strength,
        "reinforcement": reinforcement,
        "censor_after": censor_after,
        "discount_rate": discount_rate,
        "update": update,
        "cures": cures,
        "early_sales": early_sales,
        "interest": interest,
        "elapsed": elapsed,
        "recovered": recovered,
        "at_level": at_level,
        "holdout": holdout,
        "validate_from": day(validate_from),
    }
    _answer("recovery", settings, output, *_inputs(paths or [], reading, "recoveries", default_days))


def dependence(
    paths: Annotated[list[Path], Argument(help="A table of PD and LGD pairs, or Freddie Mac files.")],
    reading: Reading,
    output: Output,
    wrong_way: Annotated[
        Literal["pairs", "cycle"] | None, _flag(_MODEL, "Where capital's LGD law comes from.")
    ] = None,
    scale: Annotated[
        Literal["auto", "percent", "quantile", "normal"] | None, _flag(_MODEL, "How levels are cut.")
    ] = None,
    steps: Annotated[int | None, _flag(_MODEL, "The number of levels above 0.")] = None,
    prior: Annotated[
        Literal["uniform", "poisson", "normal"] | None, _flag(_MODEL, "The urns' prior.")
    ] = None,
    strength: Strength = None,
    chains: Annotated[int | None, _flag(_MODEL, "Gibbs chains. By default 4.")] = None,
    max_sweeps: Annotated[int | None, _flag(_MODEL, "The most sweeps per chain.")] = None,
    holdout: Annotated[float | None, _flag(_CHECK, "The share of pairs, the newest. By default 0.2.")] = None,
    default_days: DefaultDays = None,
) -> None:
    """The joint law of PD and LGD, by the bivariate urn."""
    settings = {"scale": scale, "steps": steps, "prior": prior, "strength": strength, "wrong_way": wrong_way}
    sampling = {"chains": chains, "max_sweeps": max_sweeps, "holdout": holdout}
    _answer("dependence", settings | sampling, output, *_inputs(paths, reading, "pairs", default_days))


def _inputs(
    paths: list[Path], reading: Reading, table: str, default_days: int | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `[inputs]` for loan files or for one table, whichever the paths hold; and any `[loans]` section."""
    from obligor.lib.loans.archives import holds_loan_files

    sources = [reading.source(path) for path in paths]
    if any(map(holds_loan_files, paths)):
        return {"loans": sources}, {"loans": {"default_days": default_days}}
    if len(paths) > 1:
        raise InputError(f"{paths[0]} is not a Freddie Mac file, and only one table can be read. Name one.")
    if default_days is not None:
        raise InputError("--default-days applies to loan files, not to a table. Leave it out.")
    return {table: sources[0]} if paths else {}, {}


def _answer(
    name: str, settings: Mapping[str, Any], output: Output, inputs: dict[str, Any], before: dict[str, Any]
) -> None:
    from obligor.cli.answer import answer

    answer(name, output, inputs, before | {name: settings})
