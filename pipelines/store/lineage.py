"""The record of a model version: where it came from, how it measured, and what was decided.

In MLflow's tags, the record is one JSON text. Its standing, which changes later, has tags of its
own, and a few values are repeated for searching. Tags and keys are stored data, so never rename
one.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from typing import Any, Literal

from pydantic import TypeAdapter

from pipelines.config.settings import Settings
from pipelines.config.tables import any_needs
from pipelines.errors import UserError
from pipelines.store.comparison import Comparison, TableFigures
from pipelines.store.formats import digest, iso, settings_record
from pipelines.store.layout import Run
from pipelines.store.ledger import Dump, list_dumps
from pipelines.store.summaries import DumpsRead, PrepareSummary, Summary


@dataclass(frozen=True, kw_only=True)
class Sources:
    """What a run has read, and so what its model may have learnt from.

    Attributes:
        until: Every check-in is before this time.
        opted_out: The result of `opt_out_digest`.
        erasures: How many requests had erased someone's check-ins.
        dumps: Which dumps were read.
    """

    until: datetime
    opted_out: str
    erasures: int
    dumps: DumpsRead

    @staticmethod
    def of(prepared: PrepareSummary) -> "Sources":
        assert prepared.dumps_read
        after_newest = datetime.fromisoformat(prepared.newest) + timedelta(seconds=1)
        return Sources(
            until=min(after_newest, prepared.cutoff),
            opted_out=prepared.opted_out_digest,
            erasures=prepared.erasures,
            dumps=prepared.dumps_read,
        )


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What a model may know on one night.

    Attributes:
        as_of: The night's cutoff.
        opted_out: The result of `opt_out_digest`.
        erasures: How many requests have erased someone's check-ins.
        dumps: The ledger's record of every dump.
    """

    as_of: datetime
    opted_out: str
    erasures: int
    dumps: Sequence[Dump]

    @staticmethod
    def of(run: Run) -> "Situation":
        """That of a run that is prepared, with the ledger as it is now."""
        return Situation.after(run.summary_of(PrepareSummary), list_dumps(run.store))

    @staticmethod
    def after(prepared: PrepareSummary, ledger: Sequence[Dump]) -> "Situation":
        return Situation(
            as_of=prepared.cutoff,
            opted_out=prepared.opted_out_digest,
            erasures=prepared.erasures,
            dumps=ledger,
        )


def opt_out_digest(user_ids: Sequence[str], erasures: int) -> str:
    """A hash of the sorted opt-out list.

    Stored digests have the number of erasures as a last line, so this one must have it too.
    """
    lines = [*user_ids, f"\0{erasures}"] if erasures else user_ids
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def dumps_read(ledger: Sequence[Dump]) -> DumpsRead:
    """The record of a run that reads every accepted dump of this ledger."""
    newest = max((dump.ingested for dump in ledger if dump.status == "accepted"), default="")
    return DumpsRead(
        newest=newest, accepted=_accepted_by(newest, ledger), withdrawn=_withdrawn(ledger)
    )


def has_lost_a_dump(read: DumpsRead, ledger: Sequence[Dump]) -> bool:
    """Whether any of the dumps that were read has since been withdrawn or read anew."""
    if read.newest is None:
        # An earlier release did not record what it read, so any withdrawal counts.
        return read.withdrawn != _withdrawn(ledger)
    return read.accepted != _accepted_by(read.newest, ledger)


def _accepted_by(time: str, ledger: Sequence[Dump]) -> str:
    """A digest of the accepted dumps that were ingested by then. Reading one anew changes it."""
    dumps = [dump for dump in ledger if dump.status == "accepted" and dump.ingested <= time]
    return digest(sorted((dump.id, dump.ingested) for dump in dumps))


def _withdrawn(ledger: Sequence[Dump]) -> str:
    withdrawn = [dump.id for dump in ledger if dump.status == "withdrawn"]
    reread = [f"{dump.id} {dump.rereads}" for dump in ledger if dump.rereads]
    return digest(withdrawn + reread)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings that a warm start must share with its parent.

    Attributes:
        model: The setting `model.name`.
        settings: A digest of the sections `model` and `prepare`, and of whether moves are ranked.
        inputs: `friends` or `check-ins`. None for a model of format 1.
    """

    model: str
    settings: str
    inputs: str | None

    @staticmethod
    def of(settings: Settings) -> "Recipe":
        return Recipe(
            model=settings.model.name,
            settings=digest(
                settings_record("model", settings.model),
                settings_record("prepare", settings.prepare),
                *([] if any_needs("moves", settings.recommend.tables) else ["no move ranker"]),
            ),
            inputs="friends" if settings.friends else "check-ins",
        )


@dataclass(frozen=True, kw_only=True)
class Fit:
    """How a version was trained, and its metrics on single check-ins that it was not trained on.

    Attributes:
        test: The metrics, as `models.evaluation.measure` returns them.
        rules: The same metrics for each heuristic, by its name.
        best_epoch: Counted from 1. 0 for a heuristic.
        update_seconds: The time spent on weight updates.
        continued_from: The parent of a warm start, or None after a full training.
    """

    test: Summary = field(default_factory=dict)
    rules: dict[str, Summary] = field(default_factory=dict)
    best_epoch: int = 0
    update_seconds: float = 0
    continued_from: str | None = None

    @property
    def cases(self) -> int:
        return self.test.get("cases", 0)

    @property
    def mrr(self) -> float:
        return self.test["mrr"]

    @property
    def counting_mrr(self) -> float:
        return self.rules["counting"]["mrr"]


@dataclass(frozen=True, kw_only=True)
class BesideChampion:
    """A candidate and the champion on the same cases, which neither was trained on.

    Attributes:
        version: The champion's number.
        since: When the check-ins begin that the cases are made of.
        over_champion: For each table, the candidate beside the champion.
        champion_over_baseline: For each table, the champion beside the baseline.
    """

    version: str
    since: datetime
    over_champion: dict[str, Comparison]
    champion_over_baseline: dict[str, Comparison]


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """What the gate decides on.

    A full training has two fits. The first is measured, and the second, which has learnt from the
    held-out days too, is registered. A warm start has one fit, which is measured and registered.

    Attributes:
        held_out_since: When the held-out days begin, or None if there are none.
        no_holdout_because: Why there are none.
        tables: The measured fit beside the baseline on the held-out days.
        final_tables: The same for the registered fit.
        final_mrr: The registered fit's MRR on the cases of `Fit.test`, if `next` was not judged.
        champion: The measured fit beside the champion of its time.
        no_champion_because: Why it was not measured beside a champion.
        is_finite: Whether the registered fit's weights and scores are finite.
        loss: The mean loss in the registered fit's last epoch. 0 if it has none on record.
        is_own: False for a warm start of an earlier release, which has its parent's figures.
    """

    held_out_since: datetime | None = None
    no_holdout_because: str | None = None
    tables: dict[str, TableFigures] = field(default_factory=dict)
    final_tables: dict[str, TableFigures] = field(default_factory=dict)
    final_mrr: float | None = None
    champion: BesideChampion | None = None
    no_champion_because: str | None = None
    is_finite: bool = True
    loss: float = 0
    is_own: bool = True

    @property
    def next(self) -> Comparison:
        """The figures of the table `next`. They have no cases if no days were held out."""
        return self.tables.get("next", Comparison())


@dataclass(frozen=True, kw_only=True)
class Standing:
    """What has been decided about a version. It is the only part of the record that changes.

    Attributes:
        verdict: The gate's, or None before the gate has seen the version.
        is_rolled_back: Whether someone has rolled back from it, and not returned to it.
        baseline_tables: The tables on which the gate found it behind the baseline.
    """

    verdict: Literal["passed", "rejected"] | None = None
    is_rolled_back: bool = False
    baseline_tables: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Lineage:
    """All that is recorded of one version.

    Attributes:
        version: Its number in the registry. Empty until it is registered.
        fingerprint: A digest of its check-ins and settings.
        as_of: The cutoff of the run that trained it.
        full_as_of: The cutoff of the full training that it is, or descends from.
        full_mrr: That full training's `Fit.mrr`.
    """

    version: str = ""
    fingerprint: str
    as_of: datetime
    full_as_of: datetime
    full_mrr: float
    recipe: Recipe
    sources: Sources
    fit: Fit
    measurement: Measurement
    standing: Standing = Standing()

    @property
    def is_warm(self) -> bool:
        return self.fit.continued_from is not None

    @property
    def learnt_until(self) -> datetime:
        """It was trained on no check-in from this time on."""
        if self.is_warm and self.measurement.is_own and self.measurement.held_out_since:
            return self.measurement.held_out_since
        return self.sources.until

    @property
    def measured_model(self) -> str:
        """The model that its figures were measured on, in words."""
        if not self.measurement.is_own:
            return f"an ancestor of version {self.version}"
        if self.is_warm:
            return f"version {self.version}"
        return f"the first fit of version {self.version}"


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
