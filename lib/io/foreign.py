"""Files that people have good reason to try, but that are not read."""

import re
from collections.abc import Sequence

_FANNIE_MAE = re.compile(r"[^|]{0,12}\|\d{12}\|\d{6}\||\d{12}\|([RCB]|\d\d/\d\d/\d{4})\|")


def foreign_format(lines: Sequence[str]) -> str | None:
    """What a file with these first lines is, and what to do about it, to follow its name in a message."""
    head = "\n".join(lines[:40])[:20_000].lower()
    if (
        head.lstrip().startswith("<")
        and "xbrl" in head
        and re.search(r"rocra?\b|sec\.gov/(ratings|rocr)", head)
    ):
        return (
            "is a Rule 17g-7 rating history in XBRL, which is not read. Convert it to CSV with a row per "
            "action and the columns obligor_identifier, obligor_name, rating_action_date, rating, "
            "rating_action_class and rating_type."
        )
    if any(_FANNIE_MAE.match(line) and line.count("|") >= 20 for line in lines[:5]):
        return (
            "is a Fannie Mae loan file, and only Freddie Mac's layouts are read. Make a loan book of it "
            "(obligor, ead, pd, lgd), or default counts (period, segment, defaults, obligors)."
        )
    return None
