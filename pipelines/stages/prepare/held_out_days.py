"""Choosing the last days that the gate holds out from training."""

from datetime import datetime, timedelta

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from models.data.histories import DAY, HOUR, is_busy
from pipelines.config.settings import Settings
from pipelines.config.tables import MEASURES
from pipelines.policy.versions import Period
from pipelines.stages.prepare.places import Catalogued
from pipelines.stages.prepare.sequences import NumberedCheckins
from pipelines.stages.prepare.writing import write_tables
from pipelines.store.formats import iso
from pipelines.store.layout import Run

LARGEST_SHARE = 0.3  # of all check-ins, so that most are left to train on
FEWEST_HELD_OUT = 30  # check-ins in the k-core
NEXT_WINDOW = timedelta(days=MEASURES["next"].window_days)


def write_holdout(
    checkins: NumberedCheckins,
    settings: Settings,
    run: Run,
    span: tuple[int, int],
    as_of: datetime,
    catalogue: Catalogued | None,
) -> tuple[str | None, str | None]:
    """Write the tables on which a full training is measured.

    Returns:
        Their cutoff and None, or else None and the reason why no days can be held out.
    """
    if not settings.train.holdout_days:
        return None, "train.holdout_days is 0."
    cutoff = holdout_cutoff(checkins.rows, as_of, settings.train.holdout_days)
    if cutoff is None:
        return None, (
            f"The data is too little to judge the tables: its last busy day alone has over "
            f"{LARGEST_SHARE:.0%} of all check-ins."
        )
    history = write_tables(
        checkins,
        settings.prepare,
        run.holdout_tables,
        span,
        cutoff,
        settings.ingest.named_zone,
        catalogue=catalogue,
    )
    parts = dict(map(tuple, history.where("kept").groupBy("part").count().collect()))
    held_out = parts.get("test", 0)
    if held_out < FEWEST_HELD_OUT:
        lack = f"{held_out} check-ins in the k-core from then on, and {FEWEST_HELD_OUT} are needed"
    elif "validation" not in parts:
        lack = "no user with enough check-ins before then to validate on"
    else:
        return iso(cutoff), None
    run.holdout_tables.delete()
    return None, f"The data is too little to judge the tables as of {iso(cutoff)}: it has {lack}."


def count_periods(history: DataFrame, starts: list[datetime]) -> list[Period]:
    """What a warm start could be measured on, if its held-out days began at each of these times."""
    time = F.col("timestamp")
    before = F.timestamp_seconds(F.unix_seconds(time) - F.round(F.col("gap_hours") * HOUR))
    counts = []
    for start in starts:
        is_first_since = (before < start) & (time >= start)
        counts.append(F.count_if(is_first_since & (time < start + NEXT_WINDOW)))
        counts.append(F.count_if(F.col("kept") & (time >= start)))
    later = history.where((time >= min(starts)) & (F.col("position") > 0))
    found = iter(later.agg(*counts).collect()[0])
    return [Period(start, cases=next(found), checkins=next(found)) for start in starts]


def holdout_cutoff(history: DataFrame, as_of: datetime, wanted_days: int) -> datetime | None:
    """When the held-out days begin, at the same time of day as `as_of`. None if none can be."""
    seconds = F.lit(as_of.timestamp()) - F.unix_seconds("timestamp")
    counts = history.groupBy((F.ceil(seconds / DAY) - 1).alias("age")).count().toArrow()
    days = holdout_days(np.bincount(counts["age"].to_numpy(), counts["count"]), wanted_days)
    return as_of - timedelta(days=days) if days else None


def holdout_days(counts: np.ndarray, wanted: int) -> int:
    """How many days to hold out, given the check-ins of each day, newest first.

    The window reaches back over gaps until it has `wanted` busy days, and begins with one. It is
    shorter if it would take more than `LARGEST_SHARE` of the check-ins.

    >>> holdout_days(np.array([0, 9, 0, 1, 9, 9, *[9] * 20]), 3)
    6
    >>> holdout_days(np.array([9] * 8), 7), holdout_days(np.array([9, 9]), 7)
    (2, 0)
    """
    fits = is_busy(counts) & (np.cumsum(counts) <= LARGEST_SHARE * counts.sum())
    first_days = np.flatnonzero(fits)[:wanted]
    return int(first_days[-1]) + 1 if len(first_days) else 0
