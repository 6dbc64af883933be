"""Whether a night goes on from the champion, or trains in full.

The train stage decides. The prepare stage asks the same question ahead of it, since only a full
training needs the gate's hold-out.
"""

from collections.abc import Mapping
from datetime import datetime, timedelta

from models.settings import HEURISTICS, RANKED
from pipelines.config.settings import Settings
from pipelines.store.digests import digest, settings_record
from pipelines.store.layout import Store
from pipelines.store.ledger import list_dumps
from pipelines.store.manifests import read_latest
from pipelines.store.summaries import PrepareSummary

FEWEST_NEW_CHECKINS = 30  # in the k-core
DEFAULT_DAYS = 7
# The tags of a model version that decide whether a later night may go on from it.
LINEAGE = ("as_of", "full_as_of", "opted_out", "settings", "withdrawn", "inputs")


def why_full(
    settings: Settings,
    store: Store,
    prepared: PrepareSummary,
    champion: Mapping[str, str],
    new: int,
) -> str | None:
    """Why this night cannot be a warm start, or None if it can.

    Args:
        champion: The champion's tags. They are empty if there is none.
        new: The number of check-ins in the k-core from the champion's cutoff on.
    """
    if not champion:
        return "There is no champion."
    days = settings.train.full_every_days
    if days is None:
        if "inputs" not in champion:
            return "An earlier release trained the champion."
        days = DEFAULT_DAYS if settings.model.name in RANKED else 0
    as_of, then = prepared.cutoff, datetime.fromisoformat(champion["as_of"])
    if then > as_of or champion["opted_out"] != prepared.opted_out_digest:
        return (
            "The champion is of a later night, someone was forgotten, or the opt-out list changed."
        )
    if as_of - datetime.fromisoformat(champion["full_as_of"]) >= timedelta(days=days):
        return f"A full training is due: train.full_every_days is {days:g}."
    if champion["settings"] != settings_digest(settings):
        return "The model or prepare settings changed."
    if champion["withdrawn"] != withdrawn_digest(store):
        return "A dump was withdrawn or read anew."
    if settings.model.name in HEURISTICS:
        return "The champion is a rule, which has no weights."
    if new < FEWEST_NEW_CHECKINS:
        return f"There are {new} new check-ins, and a warm start needs {FEWEST_NEW_CHECKINS}."
    if champion.get("inputs", "") not in ("", optional_inputs(settings)):
        return "The setting friends was turned on or off."
    return None


def published_champion(store: Store) -> dict[str, str]:
    """The `LINEAGE` of the model that was last promoted and published, without asking MLflow."""
    latest = read_latest(store.published)
    summary = latest and (store.runs / latest["run_id"] / "summary.json").read_json()
    if summary and summary.get("promote", {}).get("decision") == "promoted":
        return summary["train"].get("lineage", {})
    return {}


def settings_digest(settings: Settings) -> str:
    """A digest of the settings that a warm start must share with its parent."""
    return digest(
        settings_record("model", settings.model), settings_record("prepare", settings.prepare)
    )


def optional_inputs(settings: Settings) -> str:
    """Which optional inputs a model learns to read."""
    return "friends" if settings.friends else "check-ins"


def withdrawn_digest(store: Store) -> str:
    """A digest of the dumps whose rows were taken back. A warm start must not carry those on."""
    dumps = list_dumps(store)
    reread = [f"{dump.id} {dump.rereads}" for dump in dumps if dump.rereads]
    return digest([dump.id for dump in dumps if dump.status == "withdrawn"] + reread)
