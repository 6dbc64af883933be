"""The one decision of each run: a warm start or a full training.

The prepare stage makes it and records it in its summary, and the train stage carries it out.

A warm start leaves the newest days out of its training, and is measured on them. Its parent has
not learnt from those days either. The next night's training learns from them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from pipelines.config.settings import Settings
from pipelines.policy.falls import Fall
from pipelines.policy.versions import why_not_continue
from pipelines.store.comparison import FEWEST_CASES
from pipelines.store.formats import iso
from pipelines.store.lineage import Lineage, Situation
from pipelines.store.summaries import TrainingPlan

FEWEST_NEW_CHECKINS = 30  # in the k-core
WANTED_CASES = 200  # With this many, a further day is better learnt from than held out.
MOST_HELD_OUT_DAYS = 30


@dataclass(frozen=True)
class Period:
    """The check-ins from `start` up to tonight's cutoff.

    Attributes:
        cases: The users who are a case of `next` for a night at `start`.
        checkins: The check-ins in the k-core, without any user's first.
    """

    start: datetime
    cases: int
    checkins: int

    @property
    def can_judge(self) -> bool:
        return min(self.cases, self.checkins) >= FEWEST_CASES


def plan_training(
    settings: Settings,
    champion: Lineage | None,
    now: Situation,
    falls: Sequence[Fall],
    count: Callable[[list[datetime]], list[Period]],
) -> TrainingPlan:
    """Decide on a warm start from the champion, or say why the training must be full.

    Args:
        count: Gives the period that begins at each of some times.
    """
    if champion is None:
        return TrainingPlan(full_because="There is no champion.")
    if reason := why_not_continue(champion, now, settings, falls):
        return TrainingPlan(full_because=reason)
    new, *periods = count(
        [champion.sources.until, *_nights_since(champion.learnt_until, now.as_of)]
    )
    if reason := too_few_new(new.checkins):
        return TrainingPlan(full_because=reason)
    if (held_out := _held_out(periods)) is None:
        return TrainingPlan(
            full_because=f"Too few known users have come back to measure a warm start. It needs "
            f"{FEWEST_CASES} of them, with as many check-ins in the k-core."
        )
    return TrainingPlan(
        parent=champion.version,
        parent_fingerprint=champion.fingerprint,
        holdout=iso(held_out.start),
    )


def too_few_new(checkins: int) -> str | None:
    """Why that many new check-ins in the k-core are too few for a warm start, if they are."""
    if checkins < FEWEST_NEW_CHECKINS:
        return f"There are {checkins} new check-ins, and a warm start needs {FEWEST_NEW_CHECKINS}."
    return None


def _nights_since(learnt_until: datetime, as_of: datetime) -> list[datetime]:
    """When held-out days could begin, latest first: whole days before `as_of`, where possible."""
    nights = []
    for days in range(1, MOST_HELD_OUT_DAYS + 1):
        nights.append(max(as_of - timedelta(days=days), learnt_until))
        if nights[-1] == learnt_until:
            break
    return nights


def _held_out(periods: list[Period]) -> Period | None:
    """Choose among periods that grow by a day each.

    It is the shortest with `WANTED_CASES`, but takes no more than half of the days, unless fewer
    are too little to judge on.
    """
    periods = [period for period in periods if period.cases]
    for days, period in enumerate(periods, 1):
        if period.can_judge and (period.cases >= WANTED_CASES or days >= len(periods) // 2):
            return period
    return None
