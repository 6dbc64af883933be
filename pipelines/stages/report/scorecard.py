"""Scoring earlier nights on what people did since, and keeping the scorecard."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.data.histories import DAY
from models.evaluation import accuracy
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.evaluation.metrics import columns_scored, ranks_of
from pipelines.evaluation.nights import Evaluation, figures
from pipelines.evaluation.outcomes import WINDOW_DAYS, Outcomes, known_until
from pipelines.notification import notify
from pipelines.policy.scorecard import LASTING_NIGHTS, Fall, find_falls
from pipelines.reader import Night
from pipelines.reading.side_files import read_exclusions
from pipelines.scoring.census import take_census
from pipelines.scoring.controls import served_nights
from pipelines.scoring.personal import in_control
from pipelines.stages.report import lift
from pipelines.store.comparison import Comparison, TableResults
from pipelines.store.layout import Run
from pipelines.store.prepared import Prepared, read_shards, read_vocabulary
from pipelines.store.registry import Registry
from pipelines.store.scorecard import Row, merged, read_scorecard, update_scorecard
from pipelines.store.summaries import PrepareSummary, Summary, TrainSummary

# A night is scored when its first check-ins arrive, and again when each of these many days of
# check-ins have. Scoring every kept night every night would cost three times as much.
MILESTONES = (2, 7, 14, 30)
# A table's figures are final once it has been scored on this many times its window. Until then,
# dumps that arrive late can still change them.
FINAL_AFTER_WINDOWS = 2


class Due(NamedTuple):
    """A night to score, the days of check-ins that follow it, and the windows of its tables."""

    night: Night
    days: float
    windows: dict[str, int]


def _accuracy_of(night: Night, prepared: Prepared) -> Summary:
    """The summary's `reality`: Acc@k and MRR of a night's `next` and `discover`.

    A user's one target is their first of the table's targets, however long after the night it is.
    """
    without_end = {"next": np.inf, "discover": np.inf}
    histories_alone = replace(prepared, place_stats=None)
    outcomes = Outcomes.after(night.as_of, histories_alone, window_days=without_end)
    manifest = night.manifest
    summary: Summary = {
        "run_id": manifest["run_id"],
        "as_of": manifest["as_of"],
        "model": manifest["model"],
    }
    for name, targets in _of_model_arm(outcomes, night).targets.items():
        ranks = np.empty(0)
        if name in manifest["tables"]:
            parts = night.parts(name, columns=columns_scored(name))
            ranks = ranks_of(name, targets.drop_duplicates("user"), parts)
        summary[name] = accuracy(ranks)
    return summary


def keep_scorecard(settings: Settings, run: Run) -> list[str]:
    """Bring the scorecard up to date, and notify when a lasting fall begins, and when it goes on.

    Returns:
        Warnings: for each table in a lasting fall, and each night that could not be scored.
    """
    stored = read_scorecard(run.store)
    trained = run.summary_of(TrainSummary)
    rows: list[Row] = []
    if trained.trained and trained.holdout:
        days = (run.as_of - datetime.fromisoformat(trained.holdout)) / timedelta(days=1)
        gate = Row(as_of=run.as_of, run_id=run.id, kind="gate", table="", version=trained.version)
        rows += _rows(trained.tables, gate, days)
    warnings: list[str] = []
    if earlier := [night for night in served_nights(run.store) if night.as_of < run.as_of]:
        newest = datetime.fromisoformat(run.summary_of(PrepareSummary).newest)
        due = list(nights_due(earlier, stored, newest))
        cutoffs = [known_until(each.night.as_of, _newest(each.night)) for each in due]
        sample, _ = take_census(settings, run, [*cutoffs, run.as_of.timestamp()])
        with _warning_of_damage(earlier[0], warnings):
            reality = _accuracy_of(earlier[0], sample)
            run.save({**run.summary, "recommend": {**run.summary["recommend"], "reality": reality}})
            Registry(settings, run.store).log(trained.mlflow_run, {"reality": reality})
        for each in due:
            with _warning_of_damage(each.night, warnings):
                rows += _published_rows(settings, each, sample)
        rows += _arm_rows(run, [each for each in due if each.night.manifest["control_share"]])

    tolerance = settings.promote.rule_tolerance
    falls = find_falls(merged(stored, rows), tolerance)
    known = {(fall.table, fall.goes_on) for fall in find_falls(stored, tolerance)}
    # Before the file is written, so that a crash in between repeats the message, not loses it.
    if news := [describe_fall(fall) for fall in falls if (fall.table, fall.goes_on) not in known]:
        page = (run.folder / "recommendations.html").url
        notify(settings, run.id, "\n".join(news), page, "has lists below the baseline")
    if rows:
        update_scorecard(run.store, rows)
    return [*map(describe_fall, falls), *dict.fromkeys(warnings)]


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


def nights_due(nights: Iterable[Night], stored: list[Row], newest: datetime) -> Iterator[Due]:
    """Those of some published nights that need scoring, now that check-ins reach to `newest`."""
    observed = {
        (row.as_of, row.run_id): row.days_observed
        for row in stored
        if (row.kind, row.table) == ("published", "discover")
    }
    for night in nights:
        days = (newest - night.as_of) / timedelta(days=1)
        before = observed.get((night.as_of, night.manifest["run_id"]))
        is_due = before is None or bisect_right(MILESTONES, days) > bisect_right(MILESTONES, before)
        if days > 0 and is_due:
            windows = {
                name: window
                for name, window in WINDOW_DAYS.items()
                if (before or 0) < FINAL_AFTER_WINDOWS * window
            }
            yield Due(night, days, windows)


@contextmanager
def _warning_of_damage(night: Night, warnings: list[str]) -> Iterator[None]:
    try:
        yield
    except (UserError, FileNotFoundError) as error:
        warnings.append(f"The night {night.manifest['as_of']} could not be scored: {error}")


def _published_rows(settings: Settings, due: Due, prepared: Prepared) -> list[Row]:
    night, days, windows = due
    tables = night.manifest["tables"]
    has_locations = not np.isnan(prepared.histories.places.latitude).all()
    if has_locations and "near" not in tables.get("after", {}):
        # An earlier release's lists could not use the location, and the baseline's do.
        windows.pop("after", None)
    outcomes = _of_model_arm(Outcomes.after(night.as_of, prepared, _newest(night), windows), night)
    if not len(outcomes.users):
        return []
    evaluation = Evaluation(outcomes, settings.recommend, excluded=read_exclusions(settings))
    rows = _rows(figures([evaluation.of_published(night)], windows), _row(night, "published"), days)
    served_by = {name: table.get("served_by") for name, table in tables.items()}
    return [replace(row, served_by=served_by.get(row.table)) for row in rows]


def _row(night: Night, kind: str) -> Row:
    """What all of a published night's rows of one kind share."""
    run_id = night.manifest["run_id"]
    version = night.manifest["model"]["version"]
    return Row(as_of=night.as_of, run_id=run_id, kind=kind, table="", version=version)


def _newest(night: Night) -> datetime:
    return datetime.fromisoformat(night.manifest["newest"])


def _of_model_arm(outcomes: Outcomes, night: Night) -> Outcomes:
    """The control arm's lists say nothing of the model."""
    is_control = in_control(outcomes.past.user_ids, night.manifest["control_share"])
    return outcomes.of_users(np.flatnonzero(~is_control))


def _arm_rows(run: Run, nights: list[Due]) -> list[Row]:
    """The lift of each night, on the days that follow it. Every user counts, and not a sample."""
    if not nights:
        return []
    served = list(served_nights(run.store))
    spans = []
    for night, days, _ in nights:
        share = night.manifest["control_share"]
        # Another share has moved some users to the other arm.
        changes = [each.as_of for each in served if each.manifest["control_share"] != share]
        ends = [night.as_of + timedelta(days=min(days, lift.WINDOW_DAYS), seconds=1)]
        end = min(ends + [time for time in changes if time > night.as_of])
        known = known_until(night.as_of, _newest(night))
        spans.append((night.as_of.timestamp(), known, end.timestamp()))
    by_shard = [[lift.deeds(shard, *span) for span in spans] for shard in read_shards(run.prepared)]
    user_ids = read_vocabulary(run.prepared, "user", ["user_id"])["user_id"].to_numpy()

    rows = []
    for (night, _, _), (begin, _, end), *pieces in zip(nights, spans, *by_shard, strict=True):
        deeds = pd.concat(pieces)
        is_control = in_control(user_ids[deeds.index], night.manifest["control_share"])
        rows += [
            replace(
                _row(night, "arms"),
                table=name,
                metric="mean for each user",
                days_observed=round((end - begin) / DAY, 2),
                control_share=night.manifest["control_share"],
                **vars(lift.lift(counts.to_numpy(), is_control)),
            )
            for name, counts in deeds.items()
        ]
    return rows


def _rows(tables: TableResults, shared: Row, days: float) -> list[Row]:
    """A row for each table and segment. The other columns are those of `shared`."""
    rows = []
    for name, table in tables.items():
        days_observed = min(days, WINDOW_DAYS[name])
        row = replace(shared, table=name, metric=table.metric, days_observed=days_observed)
        nearby = table.over_nearby or Comparison()
        of_all = replace(
            row,
            **{each.name: getattr(table, each.name) for each in fields(Comparison)},
            coverage=table.coverage,
            concentration=table.concentration,
            nearby_ratio=nearby.ratio,
            nearby_margin=nearby.margin,
        )
        rows.append(of_all)
        rows += [replace(row, segment=key, **vars(part)) for key, part in table.segments.items()]
    return rows
