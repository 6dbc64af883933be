"""The zone of times that carry none, where neither the file nor `ingest.timezone` gives it.

It is that of the earlier files with the same columns, or else what the quiet night shows. Where
there is neither, or they disagree, the file is refused.
"""

from collections.abc import Iterable

from pipelines.reading.checkins import CheckinReader
from pipelines.reading.questions import Question
from pipelines.reading.values.place_facts import TEXT_ROLES
from pipelines.store.ledger import Dump

_SAY_WHICH = (
    "Say which zone they are in: --set ingest.timezone=UTC, or =local for each place's own, or a "
    "name such as =America/New_York."
)


class ReadAgain(Exception):
    """The file's times were read as UTC, and have turned out to be local."""


def earlier_zone(reader: CheckinReader, dumps: Iterable[Dump]) -> str | None:
    """The zone in which the latest of these dumps with the reader's columns was read."""
    ours = _main_columns(reader.names)
    alike = [each for each in dumps if _main_columns(each.detected.get("columns", {})) == ours]
    latest = max(filter(_chosen_zone, alike), key=lambda dump: dump.ingested, default=None)
    return _chosen_zone(latest) if latest else None


def check_zone(reader: CheckinReader, dumps: list[Dump]) -> None:
    """Judge the zone that a reader has assumed, once it has read the whole file.

    Raises:
        ReadAgain: If it has assumed none, and the times are local.
        Question: If nothing settles the zone, or the store would come to mix two readings.
    """
    if not reader.night.has_clock:
        return
    shown = reader.night.reading()
    if not (shown or reader.assumed_zone):
        raise Question(
            f"Its times carry no zone, and its rows do not show whether they are UTC. {_SAY_WHICH}"
        )
    zone = reader.assumed_zone
    others = {zone} if zone else set(filter(None, map(_chosen_zone, dumps)))
    if differing := sorted(
        each for each in others if shown and (each == "UTC") != (shown == "UTC")
    ):
        raise Question(
            f"Its times carry no zone. Their quiet night shows them to be {shown}, but earlier "
            f"dumps were read as {differing[0]}. {_SAY_WHICH} If those dumps were misread, give "
            "them as input too, and add --set ingest.reread=true."
        )
    if shown == "local" and not zone:
        raise ReadAgain


def _chosen_zone(dump: Dump) -> str | None:
    """The zone of an accepted dump's times, if they had none and its header did not give it."""
    zone, is_assumed, _ = dump.detected.get("timezone", "").partition(" (")
    is_chosen = is_assumed or "ingest.timezone" in (dump.read_with or {})
    return zone if zone and is_chosen and dump.status == "accepted" else None


def _main_columns(names: dict[str, str]) -> dict[str, str]:
    """Which texts are read has changed between releases."""
    texts = ("subcategory", *TEXT_ROLES)
    return {role: name for role, name in names.items() if not role.startswith(texts)}
