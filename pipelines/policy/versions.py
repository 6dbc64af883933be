"""What a version may do: be rolled back to, serve, or be continued by tonight's warm start.

Each of these needs all that the one before it needs. A function gives the reason why not, as a
sentence for the operator, or None if the version may.

The prepare stage plans a warm start or a full training, and the train stage carries that out. A
warm start leaves the newest days out of its training, and is measured on them. Its parent has not
learnt from those days either. The next night's training learns from them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from pipelines.config.settings import Settings
from pipelines.policy.scorecard import Fall
from pipelines.store.comparison import FEWEST_CASES
from pipelines.store.formats import iso
from pipelines.store.lineage import Lineage, Recipe, Situation, has_lost_a_dump
from pipelines.store.summaries import TrainingPlan

# After a fall that went on, a table waits for a full training that is this much later.
RETRY_AFTER = timedelta(days=7)
FEWEST_NEW_CHECKINS = 30  # in the k-core
WANTED_CASES = 200  # With this many, a further day is better learnt from than held out.
MOST_HELD_OUT_DAYS = 30


def why_tainted(lineage: Lineage, now: Situation) -> str | None:
    """Whether the version has learnt from data that has been taken back. That is never undone."""
    name = f"version {lineage.version}"
    sources = lineage.sources
    if knew_a_forgotten_user(lineage, now):
        return f"Someone was forgotten after {name} was trained."
    if sources.opted_out != now.opted_out:
        return f"The opt-out list changed after {name} was trained."
    if has_lost_a_dump(sources.dumps, now.dumps):
        return f"A dump was withdrawn or read anew after {name} had learnt from it."
    return None


def knew_a_forgotten_user(lineage: Lineage, now: Situation) -> bool:
    """Such a version is not only retired. It is deleted."""
    return lineage.sources.erasures < now.erasures


def why_not_candidate(lineage: Lineage, now: Situation) -> str | None:
    """Whether the version may be put before tonight's gate."""
    if reason := why_tainted(lineage, now):
        return reason
    if lineage.sources.until > now.as_of:
        return f"Version {lineage.version} was trained for a later night."
    return None


def why_not_restore(lineage: Lineage, now: Situation) -> str | None:
    """Whether the version may be the champion while its night is published."""
    if reason := why_not_candidate(lineage, now):
        return reason
    if lineage.standing.verdict != "passed":
        return f"Version {lineage.version} has not passed the gate."
    return None


def why_not_serve(lineage: Lineage, now: Situation) -> str | None:
    """Whether the version may score tonight's tables."""
    if reason := why_not_restore(lineage, now):
        return reason
    if lineage.standing.is_rolled_back:
        return f"Version {lineage.version} was rolled back."
    return None


def why_not_continue(
    lineage: Lineage, now: Situation, settings: Settings, falls: Sequence[Fall] = ()
) -> str | None:
    """Whether tonight's training may be a warm start from the version."""
    if reason := why_not_serve(lineage, now):
        return reason
    recipe = Recipe.of(settings)
    days = settings.train.full_every_days
    if days is None:
        if lineage.recipe.inputs is None:
            return "An earlier release trained the champion."
        days = settings.model.family.full_every_days
    if now.as_of - lineage.full_as_of >= timedelta(days=days):
        return f"A full training is due: train.full_every_days is {days:g}."
    if lineage.recipe.settings != recipe.settings:
        return "The model or prepare settings, or the need for a move ranker, changed."
    if lineage.recipe.inputs not in (None, recipe.inputs):
        return "The setting friends was turned on or off."
    if not settings.model.family.has_weights:
        return "The champion is a rule, which has no weights."
    for fall in falls:
        if lineage.full_as_of <= fall.confirmed:
            return f"The published `{fall.table}` is in a lasting fall, at {fall.figures}."
    return None


def fallen_tables(lineage: Lineage, falls: Sequence[Fall]) -> list[str]:
    """The tables that the version may not serve, since their published lists kept falling short."""
    return [
        fall.table
        for fall in falls
        if fall.goes_on and lineage.full_as_of < fall.latest + RETRY_AFTER
    ]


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
