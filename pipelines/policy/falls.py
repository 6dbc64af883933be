"""Lasting falls: published tables that stay below their baseline on what people really did."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from math import hypot
from statistics import fmean

from pipelines.errors import UserError
from pipelines.store.comparison import Comparison
from pipelines.store.layout import Store
from pipelines.store.scorecard import Row, read_scorecard, series

LASTING_NIGHTS = 3


@dataclass(frozen=True, kw_only=True)
class Fall:
    """A table whose last `LASTING_NIGHTS` scored nights are below its baseline.

    Attributes:
        figures: The mean ratio of those nights, and its margin.
        confirmed: The night with which the fall first counted as lasting.
        latest: The newest night of the fall.
        goes_on: Whether `LASTING_NIGHTS` more nights have followed `confirmed`.
    """

    table: str
    figures: Comparison
    confirmed: datetime
    latest: datetime
    goes_on: bool


def falls_before(store: Store, night: datetime, tolerance: float) -> list[Fall]:
    """The lasting falls in the store's scorecard, as of a night."""
    with suppress(UserError):  # The report stage warns of a damaged scorecard.
        return find_falls([row for row in read_scorecard(store) if row.as_of < night], tolerance)
    return []


def find_falls(scorecard: Sequence[Row], tolerance: float) -> list[Fall]:
    """The tables that are in a lasting fall.

    Each of the last `LASTING_NIGHTS` nights must be below the baseline, and their mean by more than
    its margin and `tolerance` together. Nights that the baseline served say nothing of the model,
    and are skipped.

    Args:
        scorecard: Its rows, oldest night first.
    """
    falls = []
    for table in dict.fromkeys(row.table for row in scorecard):
        nights = _latest_nights_below(series(scorecard, "published", table))
        lasting = [
            count
            for count in range(LASTING_NIGHTS, len(nights) + 1)
            if _mean_of_last(nights[:count]).is_clearly_below(1 - tolerance)
        ]
        if len(nights) in lasting:
            fall = Fall(
                table=table,
                figures=_mean_of_last(nights),
                confirmed=nights[lasting[0] - 1].as_of,
                latest=nights[-1].as_of,
                goes_on=len(nights) - lasting[0] >= LASTING_NIGHTS,
            )
            falls.append(fall)
    return falls


def _latest_nights_below(nights: list[Row]) -> list[Row]:
    """The model's nights since the last one on which it reached its baseline."""
    below: list[Row] = []
    for night in nights:
        if night.can_judge and night.served_by != "baseline":
            below = [*below, night] if (night.ratio or 0) < 1 else []
    return below


def _mean_of_last(nights: list[Row]) -> Comparison:
    last = nights[-LASTING_NIGHTS:]
    return Comparison(
        cases=sum(night.cases for night in last),
        ratio=fmean(night.ratio or 0 for night in last),
        margin=hypot(*(night.margin or 0 for night in last)) / len(last),
    )
