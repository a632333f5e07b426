"""What different spellings of a header or a label have in common."""

import re
import unicodedata
from functools import lru_cache

PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
NUMBER = r"^[-+(]?[$€£¥]? ?[\d.,'\s]*\d[\d.,'\s]*([eE][-+]?\d+)?[%)]?$"  # in any convention
PERIOD = r"(?i)(fy ?|[^\W\d_]{3,10}\W{1,2})?(19|20)\d\d(\W?[qh]\d)?|[qh]\d\W?(19|20)?\d\d"  # 2024Q1, Dez 2024

_NO_NAME = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\(column \d+\)")  # pandas names its index so


@lru_cache(4096)  # each column of a schema is looked for under each header
def name_key(header: str) -> str:
    """A header without its case, padding, punctuation and unit: "PD (%)" and " pd " are both "pd"."""
    text = unicodedata.normalize("NFKC", header).casefold()
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$|[\s_]+(in[\s_])?(pct|percent)$", "", text) or text
    return re.sub(r"[\W_]+", "_", bare).strip("_")


def label_key(label: str) -> str:
    """What two spellings of one rating or sector have in common."""
    text = unicodedata.normalize("NFKC", label).casefold()
    text = re.sub("[\u00ad\u200b\u200e\u200f\u2060\ufeff]", "", text).replace("\u2019", "'")
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).split())


def words(header: str) -> list[str]:
    """The words of a header in lower case, also where only a capital parts them, as in MaturityYears."""
    return re.findall(r"[^\W_]+", label_key(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)))


def is_unnamed(header: str) -> bool:
    """Whether the file gives the column no name, as with the row numbers that pandas and R write."""
    return bool(_NO_NAME.fullmatch(header))


def is_number(cell: str) -> bool:
    return bool(re.match(NUMBER, cell))
