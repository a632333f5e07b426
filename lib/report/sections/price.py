"""What the terminal and the report show of `[price]`."""

from typing import Any

from ...formats import amount, level_label, percent
from ...portfolio.deals.result import PriceResult
from ..blocks import Headline, Section, Table, Verdict
from .capital import with_error

_SHOWN = 25


def section(result: PriceResult) -> Section:
    label, deals, limits = level_label(result.level), result.deals, result.limits
    headlines = [
        Headline(f"Book's economic capital {label}", amount(result.book["capital"]), "before any deal")
    ]
    blocks: list[Table | Verdict] = []
    if deals is not None:
        shown, more = deals.head(_SHOWN).to_dicts(), _more(deals.height, "deals")
        header = ["Deal", "Exposure", "EL", "Capital", f"ES {label}", "RWA"]
        note = f"Over one {result.period}. ± is one standard error.{more}"
        blocks.append(Table("What each deal alone adds", header, [*map(_risk, shown)], note))
        header = ["Deal", "Margin", "Break-even margin", "RAROC", *["Limits"] * (limits is not None)]
        blocks.append(Table("Price", header, [*map(_price, shown)], more.strip()))
        priced = deals.drop_nulls("margin")
        if priced.height:
            clear = int((priced["margin"] >= priced["break_even_margin"]).sum())
            hurdle = f"of {percent(result.settings.hurdle, 1)}"
            headlines.append(
                Headline("Deals that clear the hurdle", f"{clear:,} of {priced.height:,}", hurdle)
            )
        if limits is not None:
            partly = int((deals["fits"] & (deals["unchecked"] != "")).sum())
            fit = f"{deals['fits'].sum():,} of {deals.height:,}"
            note = f"{partly:,} of them not checked against all" * bool(partly)
            headlines.append(Headline("Deals that fit the limits", fit, note))
    if limits is not None:
        breaches = int(limits["breached"].sum())
        text = f"The book exceeds {breaches:,} of" if breaches else "The book is within all"
        blocks.append(Verdict(f"{text} {limits.height:,} limit(s).", "bad" if breaches else "good"))
        rows = [
            [by, name, measure, amount(limit), amount(use), amount(headroom), percent(share, 0)]
            for by, name, measure, limit, use, headroom, share, _ in limits.head(_SHOWN).rows()
        ]
        header = ["By", "Name", "Measure", "Limit", "Use", "Headroom", "Used"]
        note = f"Before any deal, the fullest first.{_more(limits.height, 'limits')}"
        blocks.append(Table("Limits", header, rows, note))
    return Section(
        "Limits" if deals is None else "New deals", headlines, blocks, result.warnings, result.assumptions
    )


def _more(rows: int, stem: str) -> str:
    return f" {rows - _SHOWN:,} more are in {stem}.csv, which --out writes." if rows > _SHOWN else ""


def _name(deal: dict[str, Any], *remarks: str) -> str:
    said = ", ".join([*remarks, *["guarantee not priced"] * deal["guarantees_ignored"]])
    return f"{deal['obligor']} ({said})" if said else str(deal["obligor"])


def _risk(deal: dict[str, Any]) -> list[str]:
    added = (with_error(deal[name], deal[f"{name}_se"]) for name in ("capital", "es"))
    name = _name(deal, *["in the book"] * deal["in_book"])
    return [name, amount(deal["ead"]), amount(deal["el"]), *added, amount(deal["rwa"])]


def _price(deal: dict[str, Any]) -> list[str]:
    cells = [
        _name(deal),
        percent(deal["margin"]),
        percent(deal["break_even_margin"]),
        percent(deal["raroc"], 1),
    ]
    if "fits" not in deal:
        return cells
    verdict = "fits" if deal["fits"] else f"exceeds {deal['breaks']}"
    return [*cells, verdict + f"; not checked by {deal['unchecked']}" * bool(deal["unchecked"])]
