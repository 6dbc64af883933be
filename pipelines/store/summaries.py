"""What each stage records in a run's `summary.json`.

A stage returns its dataclass, and the runner stores it under the stage's name, together with
`seconds` and `peak_memory_mb`. A later stage reads it with `run.summary_of(PrepareSummary)`.

The fields' names are stored data, so never rename one. Give a new field a default, because the
summaries of earlier runs lack it. Times are ISO 8601 text in UTC, such as `2024-05-20T18:00:00Z`.
"""

from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, ClassVar, TypeVar

from pydantic import TypeAdapter

from pipelines.store.comparison import TableResults

# Free-form JSON, such as a whole `summary.json`, a set of metrics or a row of a report.
Summary = dict[str, Any]
# In the order in which they run.
STAGES = ("ingest", "prepare", "validate", "train", "promote", "recommend", "publish", "report")
NO_VERSION = "rule"  # is stored in place of a version's number when the fallback heuristic serves


@dataclass(frozen=True, kw_only=True)
class StageSummary:
    """The result of a stage that finished. `stage` is its key in `summary.json`.

    `warnings` are messages for the operator, who is notified of those among them that are `alerts`.
    """

    stage: ClassVar[str]

    warnings: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)

    def to_dict(self) -> Summary:
        """The fields as plain values, ready to be written as JSON."""
        return asdict(self)


@dataclass(frozen=True, kw_only=True)
class IngestSummary(StageSummary):
    """The dumps that a run read.

    Attributes:
        read: Rows in `dumps`. It is always `accepted` plus `rejected`.
        accepted: Rows that were written to `raw/checkins`.
        rejected: Rows that were written to `raw/rejected`.
        dumps: The ledger's record of each dump that this run read, or that is still refused.
        passed_over: For each file that was skipped, the reason.
        places: The `file` of places, its count of `places`, its `changes` and how it was read
            (`detected`). None if there is none, or it is unchanged.
    """

    stage = "ingest"

    read: int
    accepted: int
    rejected: int
    dumps: list[Summary]
    passed_over: dict[str, str]
    places: Summary | None = None


@dataclass(frozen=True, kw_only=True)
class DumpsRead:
    """Which dumps a run has read, in a few values however many they are.

    Attributes:
        newest: When the last of them was ingested. None if an earlier release read them.
        accepted: A digest of them. None likewise.
        withdrawn: A digest of the dumps that had been withdrawn or read anew by then.
    """

    newest: str | None
    accepted: str | None
    withdrawn: str


@dataclass(frozen=True, kw_only=True)
class TrainingPlan:
    """Whether a run trains in full or goes on from the champion, and what it is measured on.

    Attributes:
        parent: The version that a warm start goes on from. None for a full training.
        parent_fingerprint: Tells that version from one of the same number in another registry.
        full_because: Why the training is full.
        holdout: When the days begin that the model is measured on, or None.
        no_holdout_because: Why no days are held out.
    """

    parent: str | None = None
    parent_fingerprint: str | None = None
    full_because: str | None = None
    holdout: str | None = None
    no_holdout_because: str | None = None


@dataclass(frozen=True, kw_only=True)
class PrepareSummary(StageSummary):
    """The run's cutoff, and the size of its data before and after the k-core filter.

    Attributes:
        as_of: The cutoff: the time that the tables are for. Only earlier check-ins are used.
        rows: Accepted rows in the store, without those of opted-out users and listed bots.
        rows_before_as_of: Those of `rows` that are before the cutoff.
        oldest: The time of the oldest check-in.
        newest: The time of the newest check-in before the cutoff.
        distinct_checkins: Check-ins before the cutoff, without duplicates.
        all_users: Users with such a check-in.
        all_pois: Places with such a check-in.
        checkins: Check-ins in the k-core.
        users: Users in the k-core.
        pois: Places in the k-core.
        train_checkins: Check-ins of the k-core in the training and validation parts together.
        fingerprint: A hash of the table `history`, without the catalogue's facts, in hexadecimal.
        opted_out_digest: A hash of those ids, and of `erasures`.
        dumps: The ids of the dumps that were read.
        dumps_read: The same, as a model's record keeps it.
        plan: What the train stage is to do. None if the run is only an experiment's.
        friends_digest: A hash of the friendships, if there are any.
        erasures: How many requests had erased someone's check-ins.
        text_digest: A hash of the places' texts, if the model reads them and there is no catalogue.
        catalogue_digest: A hash of the catalogue's facts, if there is one.
        rules_digest: A hash of the settings and lists that the tables depend on.
        updated_from: The run whose tables these were made from, or None if they were made afresh.
        updates: How many runs in a row, up to this one, have made their tables in that way.
        users_redone: With `updated_from`, the users whose rows were made anew and not copied.
    """

    stage = "prepare"

    as_of: str
    rows: int
    rows_before_as_of: int
    oldest: str
    newest: str
    distinct_checkins: int
    all_users: int
    all_pois: int
    checkins: int
    users: int
    pois: int
    train_checkins: int
    fingerprint: str
    opted_out_digest: str
    dumps: list[str]
    dumps_read: DumpsRead | None = None
    plan: TrainingPlan | None = None
    friends_digest: str | None = None
    erasures: int = 0
    text_digest: str | None = None
    catalogue_digest: str | None = None
    rules_digest: str | None = None
    updated_from: str | None = None
    updates: int = 0
    users_redone: int | None = None

    @property
    def cutoff(self) -> datetime:
        """`as_of` as a datetime in UTC."""
        return datetime.fromisoformat(self.as_of)


@dataclass(frozen=True, kw_only=True)
class ValidateSummary(StageSummary):
    """The data-quality checks of the raw and the prepared check-ins.

    Attributes:
        figures: What the suite `profile` checks, by name. A figure is None if there is too little
            data, or no earlier run to compare with.
        checks: Each check's worst result, as the fields of `expectations.suites.Result`.
        warnings: The checks that failed without stopping the run.
    """

    stage = "validate"

    figures: dict[str, int | float | None]
    checks: list[Summary] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class TrainSummary(StageSummary):
    """The model that was registered, and its metrics on held-out check-ins.

    Attributes:
        model: The setting `model.name`.
        mlflow_run: The id of the MLflow run.
        registered_as: The name of the registered model in MLflow.
        mlflow_page: The run's URL in MLflow's UI, or None if there is no server.
        version: The model's version number in the registry.
        trained: False if a version with the same data and settings was reused.
        test: The measured fit's metrics on single check-ins that it was not trained on, as
            `models.evaluation.measure` returns them. That is the first of a full
            training's two fits, and the only one of a warm start.
        rules: The same metrics for each heuristic, by its name.
        continued_from: The version that a warm start began from, or None after a full training.
        trained_checkins: The check-ins that tonight's training has drawn its targets from. For a
            warm start, those that were new to it. None if a release did not record them.
        curve: The record of each epoch of the first fit. Empty if nothing was trained.
        full_because: Why there was no warm start. None after one, or if nothing was trained.
        device: The torch device, or None if nothing was trained.
        holdout: When the days begin on which `tables` was measured, or None.
        tables: The figures of the measured fit's tables on those days. Empty if there are none.
        describes: The model that `test` and `tables` were measured on, in words.
    """

    stage = "train"

    model: str
    mlflow_run: str
    registered_as: str
    mlflow_page: str | None
    version: str
    trained: bool
    test: Summary
    rules: dict[str, Summary]
    continued_from: str | None
    trained_checkins: int | None = None
    curve: list[Summary] = field(default_factory=list)
    full_because: str | None = None
    device: str | None = None
    holdout: str | None = None
    tables: TableResults = field(default_factory=dict)
    describes: str = ""


@dataclass(frozen=True, kw_only=True)
class ServingModel:
    """The model that scores a night's tables.

    Attributes:
        name: The model's name, or the fallback heuristic's.
        version: Its version number in the registry, or `rule` for the fallback heuristic.
    """

    name: str
    version: str


@dataclass(frozen=True, kw_only=True)
class Figure:
    """One comparison of the gate, on cases that neither side was trained on.

    Attributes:
        table: A table's name, or `single check-ins`.
        describes: The model that was measured, such as `the first fit of version 7`.
        against: What it was compared with, such as `the baseline` or `version 6`.
        ratio: Its score over that of the other, or None.
        margin: The ratio's 95% margin, or None.
        missing_because: Why there is no ratio.
    """

    table: str
    describes: str
    against: str
    cases: int = 0
    ratio: float | None = None
    margin: float | None = None
    missing_because: str | None = None


@dataclass(frozen=True, kw_only=True)
class PromoteSummary(StageSummary):
    """What the promotion gate decided.

    Attributes:
        decision: `promoted`, `rejected`, `rolled back` (the version was rolled back earlier, and
            stays so) or `late` (it passed, but a later night has come first).
        reason: The decision in words.
        serving: The model that scores this run's tables.
        gate: For each table, the figures of this run's model on the held-out days.
        gate_note: Which days and which model those were, and why a table was not judged.
        figures: Every comparison of the gate, with the baseline and with the champion.
        baseline_tables: The tables that the baseline serves in place of the model.
        warnings: The reason, if this run's model does not serve every table.
    """

    stage = "promote"

    decision: str
    reason: str
    serving: ServingModel
    gate: TableResults = field(default_factory=dict)
    gate_note: str = ""
    figures: list[Figure] = field(default_factory=list)
    baseline_tables: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class RecommendSummary(StageSummary):
    """The tables that were written into the run's folder.

    Attributes:
        users: How many users have a list in `next`.
        model_share: The share of the rows of `next`, from 0 to 1, that the model made. The
            fallback heuristic made the others.
        tables: For each table, its `rows`, `files` and `served_by`, as a manifest lists them.
        reality: Acc@k and MRR of the tables that were published before. `report` adds it.
        held_back: For each sensitive category, how many places were kept from strangers' lists.
        popular_days: The window of `popular`, or None if it holds all of the data.
        control_share: The setting `recommend.control_share`.
        checks: Each check's worst result, as the fields of `expectations.suites.Result`.
    """

    stage = "recommend"

    users: int
    model_share: float
    tables: dict[str, Summary]
    reality: Summary | None = None
    held_back: dict[str, int] = field(default_factory=dict)
    popular_days: int | None = None
    control_share: float = 0
    checks: list[Summary] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class PublishSummary(StageSummary):
    """Whether the run's tables became the current ones.

    Attributes:
        published: False if a night with a later cutoff was published already.
        location: The folder or `s3://` URL that holds `latest.json`.
    """

    stage = "publish"

    published: bool
    location: str


@dataclass(frozen=True, kw_only=True)
class ReportSummary(StageSummary):
    """The verdict on the whole run.

    Attributes:
        verdict: `passed`, `warnings` or `failed`.
        quality: The path or URL of `quality.html`.
    """

    stage = "report"

    verdict: str
    quality: str


@dataclass(frozen=True, kw_only=True)
class StageRecord(StageSummary):
    """What `summary.json` says of any stage that has ended, with an `error` or without."""

    error: str | None = None
    seconds: float = 0
    peak_memory_mb: int | None = None
    checks: list[Summary] = field(default_factory=list)


_Kind = TypeVar("_Kind", bound=StageSummary)
_STAGE_RECORDS = TypeAdapter(dict[str, StageRecord])


class Progress:
    """A run's `summary.json`, of any release. Its `status` is running, failed or succeeded."""

    def __init__(self, stored: Summary) -> None:
        self.run_id: str = stored["run_id"]
        self.started: str = stored["started"]
        self.status: str = stored.get("status", "running")
        self._stored = {name: stored[name] for name in STAGES if name in stored}
        self.stages = _STAGE_RECORDS.validate_python(self._stored)

    def has_finished(self, stage: str) -> bool:
        return stage in self.stages and self.stages[stage].error is None

    def result(self, kind: type[_Kind]) -> _Kind | None:
        """A stage's summary, or None if it has not run or has failed."""
        if not self.has_finished(kind.stage):
            return None
        return TypeAdapter(kind).validate_python(self._stored[kind.stage])

    @property
    def failure(self) -> tuple[str, str] | None:
        """The stage at which it stopped and the cause, or None if all before `report` finished."""
        killed = "It did not finish: it was killed, timed out or could not start. See its log."
        for stage in STAGES[:-1]:
            if not self.has_finished(stage):
                return stage, self.stages.get(stage, StageRecord()).error or killed
        return None

    @property
    def warnings(self) -> list[str]:
        """Those of all stages, in order and each once."""
        return list(dict.fromkeys(text for each in self.stages.values() for text in each.warnings))

    @property
    def alerts(self) -> list[str]:
        return list(dict.fromkeys(text for each in self.stages.values() for text in each.alerts))
