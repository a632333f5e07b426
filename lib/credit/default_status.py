"""The one rule for default: a default rating, stage 3, arrears past the limit, or a PD of 1."""

from collections.abc import Sequence

import polars as pl

from ...schemas.settings.book import BookSettings
from ..io.cells import label_key
from .scales import default_states, is_default

RATED = "rated so"


def default_reasons(frame: pl.DataFrame, rules: BookSettings, grades: Sequence[str] = ()) -> pl.Series:
    """Why each loan is in default, or null. Any one sign is enough, whatever the other columns say.

    A rating that is one of the performing `grades` is no sign, since an in-house scale may have a D.
    """
    ratings = frame["rating"].drop_nulls().unique().to_list() if "rating" in frame.columns else []
    performing = {label_key(name) for name in (*grades, *rules.performing_ratings)}
    defaults = filter(is_default, ratings) if grades else default_states(ratings)
    limit = rules.past_due_limit
    signs = {
        "stage": (pl.col("stage") == 3, "in stage 3"),
        "days_past_due": (pl.col("days_past_due") > limit, f"more than {limit} days past due"),
        "pd": (pl.col("pd") == 1, "with a PD of 1"),
        # Last, so that this reason marks the loans with no other sign.
        "rating": (pl.col("rating").is_in([r for r in defaults if label_key(r) not in performing]), RATED),
    }
    found = [pl.when(sign).then(pl.lit(why)) for name, (sign, why) in signs.items() if name in frame.columns]
    return frame.with_columns(reason=pl.coalesce(*found, pl.lit(None, pl.String)))["reason"]
