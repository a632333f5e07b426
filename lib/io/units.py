"""The units that a header states: a currency, a scale, a kind of rate or a length of time."""

import re
from dataclasses import dataclass

from ..numerics.arrays import Floats
from .keys import label_key, words

_SIGNS = {"€": "EUR", "£": "GBP", "$": "USD", "¥": "JPY", "₹": "INR", "euro": "EUR", "euros": "EUR"}
_CODES = (
    "usd eur gbp chf jpy cny rmb cad aud nzd sek nok dkk pln czk huf ron rub inr brl mxn zar sgd hkd krw "
    "try aed sar idr myr thb ngn kes clp cop ils twd xdr sdr"
)
DOLLARS = ("CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "CLP", "COP")  # others that are written $
_CURRENCIES = {code: code.upper() for code in _CODES.split()} | _SIGNS
_POWERS = {
    3: r"k|000s?|1000s?|ths?|thous|thousands?|tsd|tausend|milliers|miles|migliaia|tys|тыс|千[円元]?",
    4: r"万[円元]?",
    5: r"lakhs?",
    6: r"m|mm|mn|mln|mio|mill?|millions?|millionen|millones|milioni|milhões|miljoen|млн|百万[円元]?",
    7: r"crores?",
    8: r"[億亿][円元]?",
    9: r"bn|bln|bil|billions?|mrd|mds?|mld|milliards?|milliarden|млрд",
}
_PREFIXES = {"k": 3, "t": 3, "m": 6, "mn": 6, "bn": 9}  # of a currency, as in kEUR, TEUR and EURm
_RATES = {
    "per mille": (3, r"‰|(?<![a-z])(per.?mille?|promille)(?![a-z])"),
    "basis points": (4, r"‱|(?<![a-z])(bps?|basis.?points|basispunkte)(?![a-z])"),
    "percent": (2, r"%|(?<![a-z])(pct|per.?cent|percentage|prozent)(?![a-z])"),
}
_TIMES = {
    "years": (1, r"y|yrs?|years?|jahren?|ans|années|años|anni|anos|jaar|jaren"),
    "quarters": (4, r"quarters|qtrs|quartale|trimestres"),
    "months": (12, r"m|mos?|mths?|months?|monaten?|mois|meses|mesi|maanden"),
    "weeks": (52, r"wks|weeks?|wochen|semaines|semanas"),
    "days": (365, r"d|days?|tagen?|jours|días|dias|giorni|dagen"),
}
_FILLERS = ("in", "en", "of", "de", "per", "mille", "basis", "points", "us")


@dataclass(frozen=True)
class Unit:
    """Of amounts. `power` is 6 for millions, and None where the header says nothing."""

    power: int | None = None
    currency: str | None = None

    def __str__(self) -> str:
        names = {0: "", 3: "thousands", 6: "millions", 9: "billions"}
        names |= {-places: name for name, (places, _) in _RATES.items()}
        scale = names.get(self.power or 0, f"units of 1e{self.power}")
        return " of ".join(filter(None, [scale, self.currency])) or "plain units"

    def factor(self, to: "Unit") -> float:
        """What an amount in this unit is multiplied by to be in `to`."""
        return 1.0 if self.power is None or to.power is None else 10.0 ** (self.power - to.power)

    def convert(self, amounts: Floats, to: "Unit") -> Floats:
        factor = self.factor(to)
        return amounts * factor if factor >= 1 else amounts / to.factor(self)  # 0.001 is no exact float

    def clashes(self, other: "Unit") -> bool:
        """Whether no factor converts them: two currencies, or a share and a sum of money."""
        if self.currency and other.currency:
            return self.currency != other.currency
        return self.power is not None and other.power is not None and (self.power < 0) != (other.power < 0)

    def leaves_open(self, other: "Unit") -> bool:
        """Whether one has a scale, and the other does not say."""
        return None in (self.power, other.power) and bool(self.power or other.power)


def _tokens(header: str) -> list[str]:
    header = re.sub(r"(?i)(?<=[(\[%,])\s*\d\d? m\b(?=\s*[)\],])", "", header)  # a horizon in months
    return [*words(re.sub(r"(?<=1)[,.' ](?=000)", "", header)), *re.findall("[€£$¥₹]", header)]


def _money(token: str) -> Unit:
    for affix, power in {"": None, **_PREFIXES}.items():
        for code in (token.removeprefix(affix), token.removesuffix(affix)):
            if code in _CURRENCIES:
                return Unit(power, _CURRENCIES[code])
    return Unit(next((power for power, names in _POWERS.items() if re.fullmatch(names, token)), None))


def amount_unit(header: str) -> Unit:
    """From "EAD (EUR m)", "loss_keur" or "VaR (bps)". The 99% of "VaR (99%)" is no unit."""
    found = [_money(token) for token in _tokens(header)]
    currency = next((unit.currency for unit in found if unit.currency), None)
    power = next((unit.power for unit in found if unit.power), 0 if currency else None)
    if power is None and (rate := rate_unit(re.sub(r"\d\s*(%|pct|percent)", "", header))):
        power = -rate[1]
    return Unit(power, currency)


def rate_unit(header: str) -> tuple[str, int] | None:
    """The unit's name, and how many places it moves the decimal mark."""
    text = label_key(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header))
    return next(((name, places) for name, (places, sign) in _RATES.items() if re.search(sign, text)), None)


def time_unit(header: str) -> tuple[str, int] | None:
    """The unit's name, and how many make a year. A single letter counts only in brackets."""
    tokens = [word for word in words(header) if len(word) > 1] + re.findall(r"\((\w)\)", header.lower())
    found = [(name, n) for name, (n, sign) in _TIMES.items() if any(re.fullmatch(sign, t) for t in tokens)]
    return found[0] if found else None


def without_unit(header: str, kind: str) -> str:
    """The key of a header such as maturity_years, less the units that a column of that kind can have."""

    def is_measure(word: str) -> bool:
        if kind == "years":
            return time_unit(word) is not None and word not in ("year", "month", "day")  # parts of a date
        return rate_unit(word) is not None if kind == "fraction" else amount_unit(word) != Unit()

    kept = words(re.sub(r"[(\[].*[)\]]\s*$", "", header))
    while len(kept) > 1 and (is_measure(kept[-1]) or kept[-1] in _FILLERS):
        kept.pop()
    return "_".join(kept)


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    tokens = [token for token in _tokens(cell) if token not in _FILLERS] or [cell]
    return all(amount_unit(t) != Unit() or time_unit(t) for t in tokens) and not re.match(r"[1-9]", cell)
