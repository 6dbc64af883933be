"""A version's record as the tags that MLflow keeps. No other module names a tag.

The record is one JSON text. Its standing, which changes later, has tags of its own, and a few
values are repeated for searching. Tags and keys are stored data, so never rename one.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pydantic import TypeAdapter

from pipelines.errors import UserError
from pipelines.store.formats import iso
from pipelines.store.lineage import Lineage, Standing

FORMAT = 3
FINGERPRINT = "fingerprint"
LONGEST_TAG = 5000  # on older MLflow servers. The record goes on in `lineage_01`, and so on.
_PIECE = re.compile(r"lineage_\d\d")
_UNKNOWN_TIME = "1970-01-01T00:00:00Z"
_LINEAGE = TypeAdapter(Lineage)


def to_tags(lineage: Lineage) -> dict[str, str]:
    """The tags of a new version."""
    record = asdict(lineage)
    del record["version"], record["standing"]
    text = json.dumps(record, default=iso)
    pieces = (text[begin : begin + LONGEST_TAG] for begin in range(0, len(text), LONGEST_TAG))
    return {
        "lineage_format": str(FORMAT),
        FINGERPRINT: lineage.fingerprint,
        "model": lineage.recipe.model,
        "as_of": iso(lineage.as_of),
        **{f"lineage_{number:02}": piece for number, piece in enumerate(pieces)},
    }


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
    if int(tags.get("lineage_format", 1)) > FORMAT:
        raise UserError(f"A later release has registered version {version}. Upgrade nextpoi.")
    text = "".join(tags[key] for key in sorted(tags) if _PIECE.fullmatch(key))
    standing = {
        "verdict": tags["gate"] if tags.get("gate") in ("passed", "rejected") else None,
        "is_rolled_back": tags.get("rolled_back") == "yes",
        "baseline_tables": json.loads(tags.get("baseline_tables", "[]")),
    }
    record = json.loads(text) if text else _upgraded(tags)
    return _LINEAGE.validate_python({**record, "version": version, "standing": standing})


def _upgraded(tags: Mapping[str, str]) -> dict[str, Any]:
    """Formats 1 and 2 have a tag for each value. Format 1 has no tag `lineage_format`."""
    as_of = tags.get("as_of", _UNKNOWN_TIME)
    fit = json.loads(tags.get("figures", "{}"))
    return {
        "fingerprint": tags.get(FINGERPRINT, ""),
        "as_of": as_of,
        "full_as_of": tags.get("full_as_of", as_of),
        "full_mrr": tags.get("mrr", 0),
        "recipe": {
            "model": tags.get("model", ""),
            "settings": tags.get("settings", ""),
            "inputs": tags.get("inputs"),
        },
        "sources": {
            "until": tags.get("checkins_until", as_of),
            "opted_out": tags.get("opted_out", ""),
            "erasures": tags.get("erasures", 0),
            "dumps": {
                "newest": tags.get("newest_dump"),
                "accepted": tags.get("dumps"),
                "withdrawn": tags.get("withdrawn", ""),
            },
        },
        "fit": fit,
        "measurement": {
            "held_out_since": tags.get("holdout"),
            "no_holdout_because": tags.get("no_holdout_because"),
            "tables": json.loads(tags.get("tables", "{}")),
            "final_tables": json.loads(tags.get("final_tables", "{}")),
            "final_mrr": tags.get("final_mrr"),
            "champion": json.loads(tags.get("champion_check", "null")),
            "no_champion_because": tags.get("no_champion_because"),
            "is_finite": tags.get("finite") != "no",
            "is_own": "lineage_format" in tags or fit.get("continued_from") is None,
        },
    }
