"""What the scorecard shows: lasting falls below the baseline, and its answers in words."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from math import hypot
from statistics import fmean

from expectations.wording import counted, duration
from pipelines.config.tables import GATED
from pipelines.errors import UserError
from pipelines.store.comparison import Comparison
from pipelines.store.layout import Store
from pipelines.store.scorecard import Row, read_scorecard, series

LASTING_NIGHTS = 3
RECENT_NIGHTS = 7  # Of these, the one with the most cases answers.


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


@dataclass(frozen=True)
class Answer:
    """`verdict` is `better`, `worse`, `unclear`, `too few` or `counting`. `basis` is in words."""

    verdict: str
    words: str
    basis: str = ""
    ratio: float | None = None
    margin: float | None = None


def over_counting(
    scorecard: Sequence[Row], served_by: Mapping[str, str | None], version: str
) -> dict[str, Answer]:
    """For each table, by a recent published night of the model's, or else by the gate.

    Args:
        served_by: For each table of the night, `model` or `baseline`.
        version: The version that serves.
    """
    answers = {}
    for table in (name for name in GATED if name in served_by):
        nights = series(scorecard, "published", table)[-RECENT_NIGHTS:]
        nights = [row for row in nights if row.can_judge and row.served_by != "baseline"]
        gates = [row for row in series(scorecard, "gate", table) if row.can_judge]
        gates = [row for row in gates if row.version == version] or gates
        if served_by[table] == "baseline":
            answers[table] = Answer("counting", "No: counting itself serves this table.")
        elif nights:
            row = max(reversed(nights), key=lambda row: row.cases)
            answers[table] = answer(row, f"{row.cases:,} cases {_after(row)}")
        elif gates:
            row = gates[-1]
            basis = f"{row.cases:,} held-out cases, for version {row.version or '?'}"
            answers[table] = answer(row, basis)
        else:
            answers[table] = Answer("too few", "Too few to tell.")
    return answers


def over_control(scorecard: Sequence[Row]) -> dict[str, Answer]:
    """For each count, by the night of the latest experiment that was followed for longest."""
    rows = [row for row in scorecard if row.kind == "arms"]
    rows = [row for row in rows if row.control_share == rows[-1].control_share]
    longest = max(reversed(rows), key=lambda row: row.days_observed, default=None)
    answers = {}
    for row in (row for row in rows if longest and row.as_of == longest.as_of):
        means = f"{row.model or 0:.2f} against {row.baseline or 0:.2f}"
        basis = f"{means} for each of {counted(row.cases, 'user')}, {_after(row)}"
        answers[row.table] = answer(row, basis)
    return answers


def answer(found: Comparison, basis: str = "") -> Answer:
    """What a ratio and its margin say."""
    if not found.can_judge:
        return Answer("too few", "Too few to tell.", basis)
    gain = (found.ratio or 0) - 1
    margin = found.margin or 0
    span = f"between {gain - margin:+.0%} and {gain + margin:+.0%}"
    if found.is_clearly_above(1):
        verdict, words = "better", f"Yes, by {gain:.0%} ({span})."
    elif found.is_clearly_below(1):
        verdict, words = "worse", f"No, it is {-gain:.0%} behind ({span})."
    else:
        verdict, words = "unclear", f"Too close to tell: {span}."
    return Answer(verdict, words, basis, found.ratio, found.margin)


def _after(row: Row) -> str:
    days = duration(24 * row.days_observed)
    return f"in the {days} after the night of {row.as_of:%Y-%m-%d}"
