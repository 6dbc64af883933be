"""A version's record as the tags that MLflow keeps. No other module names a tag.

The tags are stored data, so never rename one. Versions of earlier releases lack some of them.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Literal

from pydantic import TypeAdapter

from pipelines.errors import UserError
from pipelines.store.comparison import TableFigures
from pipelines.store.formats import iso
from pipelines.store.lineage import (
    BesideChampion,
    Fit,
    Lineage,
    Measurement,
    Recipe,
    Sources,
    Standing,
)
from pipelines.store.summaries import DumpsRead

FORMAT = 2  # Versions without the tag `lineage_format` have format 1.
FINGERPRINT = "fingerprint"
# The tags that a run's summary repeats, as `train.lineage`.
IN_SUMMARY = ("as_of", "full_as_of", "opted_out", "settings", "withdrawn", "inputs")
_LONGEST_REASON = 1000
_UNKNOWN_TIME = iso(datetime.fromtimestamp(0, UTC))
_VERDICTS: dict[str, Literal["passed", "rejected"]] = {"passed": "passed", "rejected": "rejected"}
_TABLES = TypeAdapter(dict[str, TableFigures])
_CHAMPION = TypeAdapter[BesideChampion | None](BesideChampion | None)
_FIT = TypeAdapter(Fit)


def to_tags(lineage: Lineage) -> dict[str, str]:
    """The tags of a new version."""
    sources = lineage.sources
    measurement = lineage.measurement
    tags = {
        "lineage_format": str(FORMAT),
        FINGERPRINT: lineage.fingerprint,
        "as_of": iso(lineage.as_of),
        "full_as_of": iso(lineage.full_as_of),
        "mrr": repr(lineage.full_mrr),
        "model": lineage.recipe.model,
        "settings": lineage.recipe.settings,
        "inputs": lineage.recipe.inputs,
        "checkins_until": iso(sources.until),
        "opted_out": sources.opted_out,
        "erasures": str(sources.erasures),
        "withdrawn": sources.dumps.withdrawn,
        "dumps": sources.dumps.accepted,
        "newest_dump": sources.dumps.newest,
        "figures": json.dumps(asdict(lineage.fit)),
        "finite": "yes" if measurement.is_finite else "no",
        "no_holdout_because": measurement.no_holdout_because,
    }
    if measurement.holdout:
        tags["holdout"] = iso(measurement.holdout)
        tags["tables"] = _TABLES.dump_json(measurement.tables).decode()
        tags["final_tables"] = _TABLES.dump_json(measurement.final_tables).decode()
    if measurement.final_mrr is not None:
        tags["final_mrr"] = repr(measurement.final_mrr)
    if measurement.champion:
        tags["champion_check"] = _CHAMPION.dump_json(measurement.champion).decode()
    if measurement.no_champion_because:
        tags["no_champion_because"] = measurement.no_champion_because[:_LONGEST_REASON]
    return {key: value for key, value in tags.items() if value is not None}


def standing_tags(standing: Standing) -> dict[str, str]:
    """The tags that change after a version is registered."""
    tags = {
        "baseline_tables": json.dumps(standing.baseline_tables),
        "rolled_back": "yes" if standing.is_rolled_back else "no",
    }
    if standing.verdict:
        tags["gate"] = standing.verdict
    return tags


def file_tag(name: str) -> str:
    """The tag that holds the digest of a file beside the weights."""
    return f"digest_of_{name}"


def from_tags(version: str, tags: Mapping[str, str]) -> Lineage:
    """Read the record of a version of this or an earlier release.

    A version that someone else has registered gets a record with no verdict, so it never serves.

    Raises:
        UserError: If a later release has written it.
    """
    stored_format = int(tags.get("lineage_format", 1))
    if stored_format > FORMAT:
        raise UserError(f"A later release has registered version {version}. Upgrade nextpoi.")
    as_of = tags.get("as_of", _UNKNOWN_TIME)
    fit = _FIT.validate_python(json.loads(tags.get("figures", "{}")))
    return Lineage(
        version=version,
        fingerprint=tags.get(FINGERPRINT, ""),
        as_of=datetime.fromisoformat(as_of),
        full_as_of=datetime.fromisoformat(tags.get("full_as_of", as_of)),
        full_mrr=float(tags.get("mrr", 0)),
        recipe=Recipe(
            model=tags.get("model", ""),
            settings=tags.get("settings", ""),
            inputs=tags.get("inputs"),
        ),
        sources=Sources(
            until=datetime.fromisoformat(tags.get("checkins_until", as_of)),
            opted_out=tags.get("opted_out", ""),
            erasures=int(tags.get("erasures", 0)),
            dumps=DumpsRead(
                newest=tags.get("newest_dump"),
                accepted=tags.get("dumps"),
                withdrawn=tags.get("withdrawn", ""),
            ),
        ),
        fit=fit,
        measurement=_measurement(tags, is_own=stored_format > 1 or fit.continued_from is None),
        standing=Standing(
            verdict=_VERDICTS.get(tags.get("gate", "")),
            is_rolled_back=tags.get("rolled_back") == "yes",
            baseline_tables=tuple(json.loads(tags.get("baseline_tables", "[]"))),
        ),
    )


def _measurement(tags: Mapping[str, str], is_own: bool) -> Measurement:
    return Measurement(
        holdout=datetime.fromisoformat(tags["holdout"]) if "holdout" in tags else None,
        no_holdout_because=tags.get("no_holdout_because"),
        tables=_TABLES.validate_json(tags.get("tables", "{}")),
        final_tables=_TABLES.validate_json(tags.get("final_tables", "{}")),
        final_mrr=float(tags["final_mrr"]) if "final_mrr" in tags else None,
        champion=_CHAMPION.validate_json(tags.get("champion_check", "null")),
        no_champion_because=tags.get("no_champion_because"),
        is_finite=tags.get("finite") != "no",
        is_own=is_own,
    )
