"""The one rule for what a version may do: be rolled back to, serve, or be continued.

Each of these needs all that the one before it needs. A function gives the reason why not, as a
sentence for the operator, or None if the version may.
"""

from collections.abc import Sequence
from datetime import timedelta

from pipelines.config.settings import Settings
from pipelines.policy.falls import Fall
from pipelines.store.lineage import Lineage, Recipe, Situation, has_lost_a_dump

# After a fall that went on, a table waits for a full training that is this much later.
RETRY_AFTER = timedelta(days=7)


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
