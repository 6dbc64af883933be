"""`nextpoi status`: what is published, how the last nights went, and whether all is well."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from expectations.wording import duration
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.policy.scorecard import Answer, over_control, over_counting
from pipelines.store.layout import Store, published_location
from pipelines.store.manifests import Manifest, ModelEntry, read_latest
from pipelines.store.scorecard import read_scorecard
from pipelines.store.summaries import Summary

NIGHTS = 7
HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class Published:
    """The current night. `tables` has each one's `rows`, and who it is `served_by`."""

    run_id: str
    as_of: str
    age_hours: float
    model: ModelEntry
    tables: dict[str, Summary]


@dataclass(frozen=True)
class NightRun:
    """One run. `status` is `succeeded`, `failed` or `running`, and `seconds` is by stage."""

    run_id: str
    started: str
    status: str
    seconds: dict[str, float]
    warnings: list[str]
    cause: str | None


@dataclass(frozen=True)
class Status:
    """`nights` has the newest first. With no `problems`, all is well."""

    location: str
    published: Published | None
    nights: list[NightRun]
    over_counting: dict[str, Answer]
    over_control: dict[str, Answer]
    is_stale: bool
    last_night_failed: bool
    problems: list[str]


def status(settings: Settings, max_age_hours: float) -> Status:
    """Read the store and the published tables, of which either may be missing."""
    root = published_location(settings)
    manifest = read_latest(root)
    published = _published(manifest) if manifest else None
    store = Store.find(settings)
    nights = _nights(settings, store) if store else []

    problems = []
    if published is None:
        problems.append(f"Nothing is published in {root}.")
    elif published.age_hours > max_age_hours:
        problems.append(f"The tables are stale: they are for {duration(published.age_hours)} ago.")
    is_stale = bool(problems)
    cause = next((night.cause for night in nights if night.status != "running"), None)
    if cause:
        problems.append(f"The last night failed at {cause}")
    try:
        scorecard = read_scorecard(store) if store else []
    except UserError as error:
        scorecard = []
        problems.append(str(error))

    answers = {}
    if published:
        served_by = {name: table["served_by"] for name, table in published.tables.items()}
        answers = over_counting(scorecard, served_by, published.model["version"])
    arms = over_control(scorecard)
    return Status(root.url, published, nights, answers, arms, is_stale, bool(cause), problems)


def as_prometheus(found: Status) -> str:
    """The text format of Prometheus. Every metric is a gauge."""
    gauges: dict[tuple[str, str], dict[str, float]] = {
        ("stale", "1 if the tables are too old, or there are none"): {"": found.is_stale},
        ("last_night_failed", "1 if the last run that ended failed"): {"": found.last_night_failed},
    }
    if night := found.published:
        as_of = datetime.fromisoformat(night.as_of).timestamp()
        tables = {f'{{table="{name}"}}': table for name, table in night.tables.items()}
        gauges |= {
            ("as_of_timestamp_seconds", "The time that the tables are for"): {"": as_of},
            ("age_seconds", "How long ago that is"): {"": 3600 * night.age_hours},
            ("table_rows", "Published rows"): {key: t["rows"] for key, t in tables.items()},
            ("table_served_by_model", "0 if counting serves it"): {
                key: table["served_by"] == "model" for key, table in tables.items()
            },
        }
    if last := next((run for run in found.nights if run.status != "running"), None):
        started = datetime.fromisoformat(last.started).timestamp()
        gauges |= {
            ("last_night_start_timestamp_seconds", "When that run began"): {"": started},
            ("last_night_warnings", "Its warnings"): {"": len(last.warnings)},
            ("last_night_stage_seconds", "The time of each of its stages"): {
                f'{{stage="{stage}"}}': seconds for stage, seconds in last.seconds.items()
            },
        }
    for name, label, answers in (
        ("counting", "table", found.over_counting),
        ("control", "count", found.over_control),
    ):
        for figure in ("ratio", "margin"):
            gauges[f"over_{name}_{figure}", f"The model beside {name}: the {figure}"] = {
                f'{{{label}="{key}"}}': getattr(answer, figure)
                for key, answer in answers.items()
                if answer.ratio is not None
            }
    lines = []
    for (name, meaning), values in gauges.items():
        lines += [f"# HELP nextpoi_{name} {meaning}.", f"# TYPE nextpoi_{name} gauge"]
        lines += [f"nextpoi_{name}{labels} {float(value)}" for labels, value in values.items()]
    return "\n".join(lines)


def _published(manifest: Manifest) -> Published:
    age = datetime.now(UTC) - datetime.fromisoformat(manifest["as_of"])
    tables = {
        name: {"rows": table["rows"], "served_by": table.get("served_by")}
        for name, table in manifest["tables"].items()
    }
    return Published(manifest["run_id"], manifest["as_of"], age / HOUR, manifest["model"], tables)


def _nights(settings: Settings, store: Store) -> list[NightRun]:
    """A killed run still says that it is running. It counts as failed once no task could last."""
    longest = max(settings.airflow.train_hours, settings.airflow.task_hours)
    nights = []
    for run in reversed(store.kept_runs()):
        state = run.status
        if state == "running":
            file = (store.runs / run.run_id / "summary.json").stat()
            if file and datetime.now(UTC).timestamp() - file.modified > 3600 * longest:
                state = "failed"
            if run.has_finished("ingest") and "prepare" not in run.stages:
                continue  # So does one of `nextpoi ingest`, which is no night.
        stopped = run.failure or ("report", "The report was not written. See the log.")
        night = NightRun(
            run_id=run.run_id,
            started=run.started,
            status=state,
            seconds={name: stage.seconds for name, stage in run.stages.items()},
            warnings=run.warnings,
            cause=": ".join(stopped) if state == "failed" else None,
        )
        nights.append(night)
    return nights[:NIGHTS]
