"""Scoring earlier nights on what people did since, and keeping the scorecard."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from models.data.histories import DAY
from models.evaluation import accuracy
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.evaluation import lift
from pipelines.evaluation.metrics import columns_scored, ranks_of
from pipelines.evaluation.nights import Evaluation, figures
from pipelines.evaluation.outcomes import WINDOW_DAYS, Outcomes, known_until
from pipelines.io.base import Location
from pipelines.notification import notify
from pipelines.policy.falls import LASTING_NIGHTS, Fall, find_falls
from pipelines.reader import Night
from pipelines.scoring.arms import in_control
from pipelines.scoring.controls import served_nights
from pipelines.store.comparison import TableResults
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Run
from pipelines.store.manifests import read_latest
from pipelines.store.prepared import Prepared, read_shards, read_vocabulary
from pipelines.store.scorecard import Row, merged, read_scorecard, update_scorecard
from pipelines.store.summaries import PrepareSummary, Summary, TrainSummary

# A night is scored when its first check-ins arrive, and again when each of these many days of
# check-ins have. Scoring every kept night every night would cost three times as much.
MILESTONES = (2, 7, 14, 30)
# A table's figures are final once it has been scored on this many times its window. Until then,
# dumps that arrive late can still change them.
FINAL_AFTER_WINDOWS = 2


def scorecard_cutoffs(run: Run) -> list[float]:
    """The cutoffs at which `keep_scorecard` needs the place statistics."""
    newest = datetime.fromisoformat(run.summary_of(PrepareSummary).newest)
    with suppress(UserError):  # `keep_scorecard` raises it.
        due = _due(run, read_scorecard(run.store), newest)
        return [known_until(night.as_of, _newest(night)) for night, _, _ in due]
    return []


def latest_night_accuracy(
    published: Location, prepared: Prepared, as_of: datetime
) -> Summary | None:
    """The summary's `reality`: Acc@k and MRR of the published `next` and `discover`.

    A user's one target is their first of the table's targets, however long after the night it is.

    Args:
        as_of: The current run's cutoff.

    Returns:
        That night's `run_id`, `as_of` and `model`, with the metrics for each of the two tables.
        None if no night with an earlier cutoff is published.
    """
    manifest = read_latest(published)
    if manifest is None or (night := Night(published, manifest)).as_of >= as_of:
        return None
    without_end = {"next": np.inf, "discover": np.inf}
    histories_alone = replace(prepared, place_stats=None)
    outcomes = Outcomes.after(night.as_of, histories_alone, window_days=without_end)
    outcomes = _of_model_arm(outcomes, night)
    summary: Summary = {
        "run_id": manifest["run_id"],
        "as_of": manifest["as_of"],
        "model": manifest["model"],
    }
    for name, targets in outcomes.targets.items():
        ranks = np.empty(0)
        if name in manifest["tables"]:
            parts = night.parts(name, columns=columns_scored(name))
            ranks = ranks_of(name, targets.drop_duplicates("user"), parts)
        summary[name] = accuracy(ranks)
    return summary


def keep_scorecard(
    settings: Settings, run: Run, prepared: Prepared, excluded: Exclusions | None = None
) -> list[str]:
    """Bring the scorecard up to date, and notify when a lasting fall begins, and when it goes on.

    Returns:
        Warnings: for each table in a lasting fall, and each night that could not be scored.
    """
    stored = read_scorecard(run.store)
    warnings = []
    trained = run.summary_of(TrainSummary)
    counts = run.summary_of(PrepareSummary)
    rows: list[Row] = []
    if trained.trained and trained.holdout:
        days = (run.as_of - datetime.fromisoformat(trained.holdout)) / timedelta(days=1)
        for row in _rows(trained.tables, run.as_of, run.id, "gate", days):
            rows.append({**row, "version": trained.version})
    due = list(_due(run, stored, datetime.fromisoformat(counts.newest)))
    rows += _arm_rows(run, [(night, days) for night, days, _ in due if _control_share(night)])
    has_locations = not np.isnan(prepared.histories.places.latitude).all()
    for night, days, windows in due:
        if has_locations and "near" not in night.manifest["tables"].get("after", {}):
            # An earlier release's lists could not use the location, and the baseline's do.
            windows.pop("after", None)
        outcomes = Outcomes.after(night.as_of, prepared, _newest(night), windows)
        outcomes = _of_model_arm(outcomes, night)
        if not len(outcomes.users):
            continue
        try:
            evaluation = Evaluation(outcomes, settings.recommend, excluded=excluded)
            tables = figures([evaluation.of_published(night)], windows)
        except (UserError, FileNotFoundError) as error:
            warnings.append(f"The night {night.manifest['as_of']} could not be scored: {error}")
        else:
            rows += _published_rows(tables, night, days)

    tolerance = settings.promote.rule_tolerance
    falls = find_falls(merged(stored, rows), tolerance)
    known = {(fall.table, fall.goes_on) for fall in find_falls(stored, tolerance)}
    # Before the file is written, so that a crash in between repeats the message, not loses it.
    if news := [describe_fall(fall) for fall in falls if (fall.table, fall.goes_on) not in known]:
        page = (run.folder / "recommendations.html").url
        notify(settings, run.id, "\n".join(news), page, "has lists below the baseline")
    if rows:
        update_scorecard(run.store, rows)
    return [*map(describe_fall, falls), *warnings]


def describe_fall(fall: Fall) -> str:
    """What has happened, what the pipeline does about it, and what the operator can do."""
    found = (
        f"The published `{fall.table}` has been below its baseline for {LASTING_NIGHTS} nights, "
        f"at {fall.figures} of it."
    )
    if fall.goes_on:
        remedy = "The fall has gone on, so the baseline serves it until a later full training."
    else:
        remedy = "A full training is brought forward, and the baseline serves it if that fails."
    advice = (
        "Check the data-quality report for a change in the dumps, or try other settings with "
        "`nextpoi backtest`."
    )
    return f"{found} {remedy} {advice}"


def _due(
    run: Run, stored: list[Row], newest: datetime
) -> Iterator[tuple[Night, float, dict[str, int]]]:
    """The published nights that need scoring.

    Each comes with the days of check-ins that follow it, and the windows of the tables to score.
    """
    observed = {
        (row["as_of"], row["run_id"]): row["days_observed"]
        for row in stored
        if (row["kind"], row["table"]) == ("published", "discover")
    }
    for night in served_nights(run.store):
        days = (newest - night.as_of) / timedelta(days=1)
        before = observed.get((night.as_of, night.manifest["run_id"]))
        is_due = before is None or bisect_right(MILESTONES, days) > bisect_right(MILESTONES, before)
        if days > 0 and is_due:
            windows = {
                name: window
                for name, window in WINDOW_DAYS.items()
                if (before or 0) < FINAL_AFTER_WINDOWS * window
            }
            yield night, days, windows


def _newest(night: Night) -> datetime:
    return datetime.fromisoformat(night.manifest.get("newest") or night.manifest["as_of"])


def _control_share(night: Night) -> float:
    return night.manifest.get("control_share", 0)


def _of_model_arm(outcomes: Outcomes, night: Night) -> Outcomes:
    """The control arm's lists say nothing of the model."""
    is_control = in_control(outcomes.past.user_ids, _control_share(night))
    return outcomes.of_users(np.flatnonzero(~is_control))


def _arm_rows(run: Run, nights: list[tuple[Night, float]]) -> list[Row]:
    """The lift of each night, on the days that follow it. Every user counts, and not a sample."""
    if not nights:
        return []
    served = list(served_nights(run.store))
    spans = []
    for night, days in nights:
        # Another share has moved some users to the other arm.
        changes = [each.as_of for each in served if _control_share(each) != _control_share(night)]
        ends = [night.as_of + timedelta(days=min(days, lift.WINDOW_DAYS), seconds=1)]
        end = min(ends + [time for time in changes if time > night.as_of])
        known = known_until(night.as_of, _newest(night))
        spans.append((night.as_of.timestamp(), known, end.timestamp()))
    shards = read_shards(run.prepared)
    by_shard = shards.in_threads(lambda shard: [lift.deeds(shard, *span) for span in spans])
    user_ids = read_vocabulary(run.prepared, "user", ["user_id"])["user_id"].to_numpy()

    rows = []
    for (night, _), (begin, _, end), *pieces in zip(nights, spans, *by_shard, strict=True):
        deeds = pd.concat(pieces)
        is_control = in_control(user_ids[deeds.index], _control_share(night))
        rows += [
            Row(
                as_of=night.as_of,
                run_id=night.manifest["run_id"],
                kind="arms",
                table=name,
                segment="all",
                metric="mean for each user",
                days_observed=round((end - begin) / DAY, 2),
                version=night.manifest["model"]["version"],
                control_share=_control_share(night),
                **lift.lift(counts.to_numpy(), is_control),
            )
            for name, counts in deeds.items()
        ]
    return rows


def _published_rows(tables: TableResults, night: Night, days: float) -> list[Row]:
    manifest = night.manifest
    served_by = {name: table.get("served_by") for name, table in manifest["tables"].items()}
    rows = _rows(tables, night.as_of, manifest["run_id"], "published", days)
    for row in rows:
        row["version"] = manifest["model"]["version"]
        row["served_by"] = served_by.get(row["table"])
    return rows


def _rows(tables: TableResults, as_of: datetime, run_id: str, kind: str, days: float) -> list[Row]:
    """Rows of the scorecard, from the result of `figures`."""
    return [
        Row(
            as_of=as_of,
            run_id=run_id,
            kind=kind,
            table=name,
            segment=segment,
            metric=table["metric"],
            days_observed=min(days, WINDOW_DAYS[name]),
            cases=part["cases"],
            model=part["model"],
            baseline=part["baseline"],
            ratio=part["ratio"],
            margin=part["margin"],
            coverage=table.get("coverage") if segment == "all" else None,
            concentration=table.get("concentration") if segment == "all" else None,
            nearby_ratio=nearby["ratio"] if nearby else None,
            nearby_margin=nearby["margin"] if nearby else None,
        )
        for name, table in tables.items()
        for segment, part in {"all": table, **table["segments"]}.items()
        for nearby in [table.get("over_nearby") if segment == "all" else None]
    ]
