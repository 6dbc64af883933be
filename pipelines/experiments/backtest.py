"""The backtest: run whole nights in stores of their own, and score the tables that they publish."""

import logging
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from filelock import FileLock, Timeout

from models.data.histories import DAY, HOUR, is_busy
from pipelines.config.settings import Settings
from pipelines.config.tables import GATED, MEASURES
from pipelines.errors import UserError, explain
from pipelines.evaluation.nights import Evaluation, NightScores, figures
from pipelines.evaluation.outcomes import Outcomes
from pipelines.experiments.workspace import Workspace
from pipelines.io.locations import Location
from pipelines.policy.scorecard import answer
from pipelines.reader import Night, latest
from pipelines.reading.side_files import read_exclusions
from pipelines.runner import run_all
from pipelines.scoring.visibility import POLICY_FILE, Visibility
from pipelines.stages.report import plots, render
from pipelines.store.comparison import TableResults
from pipelines.store.formats import FORMAT, iso
from pipelines.store.layout import Run, backtest_location
from pipelines.store.manifests import read_latest
from pipelines.store.summaries import PromoteSummary

log = logging.getLogger(__name__)
NIGHTS = 3
APART_DAYS = 8  # more than a week, so that the nights fall on different days of the week
LEAST_BEFORE = 0.4  # the share of all check-ins that a night needs for training


@dataclass(frozen=True)
class ReplayedNight:
    """One night's published tables beside their baselines, and what the gate had made of them."""

    as_of: str
    days_observed: float
    tables: TableResults
    place_tables: TableResults
    gate: TableResults
    reason: str
    train_seconds: float
    store: str


@dataclass(frozen=True)
class BacktestResult:
    """The figures over the cases of all `nights`, and the location of the page as `report`."""

    format: int
    tables: TableResults
    place_tables: TableResults
    nights: list[ReplayedNight]
    report: str


def backtest(settings: Settings, name: str = "latest") -> BacktestResult:
    """Replay `backtest.nights`, or recent nights, and write the page `<name>.html`.

    A night that an earlier attempt finished is not run again.

    Raises:
        UserError: If the input cannot be read, a night fails, or the same backtest is running.
    """
    workspace = Workspace.of(settings)
    page = backtest_location(settings) / f"{name}.html"
    try:
        with FileLock(f"{workspace.folder}.lock", timeout=0):
            result = _replay(workspace, page)
    except Timeout:
        raise UserError("The same backtest is running already. Wait for it to end.") from None
    page.write_bytes(_page(result, settings.input))
    return result


def _replay(workspace: Workspace, page: Location) -> BacktestResult:
    settings = workspace.settings
    checkins = workspace.checkins(settings.as_of)
    times = checkins.histories.time
    nights = sorted(set(settings.backtest.nights))
    check_nights(nights, times)
    nights = nights or choose_nights(times, NIGHTS, settings.airflow.schedule)
    excluded = read_exclusions(settings)
    scores = []
    by_night: list[ReplayedNight] = []
    for number, night in enumerate(nights, 1):
        log.info("backtest: night %d of %d, as of %s", number, len(nights), iso(night))
        published, run = _run_night(workspace, night)
        promoted = run.summary_of(PromoteSummary)
        outcomes = Outcomes.after(night, checkins)
        policy = Visibility.model_validate((run.folder / POLICY_FILE).read_json())
        evaluation = Evaluation(outcomes, settings.recommend, excluded=excluded, visibility=policy)
        latest_scores = evaluation.of_published(published, by_place=True)
        scores.append(latest_scores)
        replayed = ReplayedNight(
            as_of=iso(night),
            days_observed=round((int(times.max()) - night.timestamp()) / DAY, 1),
            tables=figures([latest_scores]),
            place_tables=_figures_by_place([latest_scores]),
            gate=promoted.gate,
            reason=promoted.reason,
            train_seconds=run.progress.stages["train"].seconds,
            store=run.store.root.url,
        )
        by_night.append(replayed)
    return BacktestResult(FORMAT, figures(scores), _figures_by_place(scores), by_night, page.url)


def _figures_by_place(nights: list[NightScores]) -> TableResults:
    scored = {name for night in nights for name in night}
    return figures(nights, [name for name in MEASURES if name in scored and name not in GATED])


def _run_night(workspace: Workspace, night: datetime) -> tuple[Night, Run]:
    """Run a night unless it is published already, and return its tables and its run."""
    settings = workspace.settings_at(f"{night:%Y%m%dT%H%M%S}/store", night)
    cutoffs = [night]
    if days := settings.backtest.warm_days:
        cutoffs.insert(0, night - timedelta(days=days))
        train = settings.train.model_copy(update={"full_every_days": days + 1})
        settings = settings.model_copy(update={"train": train})
    store = Run.open(settings).store
    for cutoff in cutoffs:
        done = read_latest(store.published)
        if done and datetime.fromisoformat(done["as_of"]) >= cutoff:
            continue
        try:
            run_all(settings.model_copy(update={"as_of": cutoff}))
        except UserError as error:
            raise UserError(f"The night {iso(cutoff)} failed. {explain(error)}") from None
    # The tables and the pages stay. The copies of the check-ins are large, and no longer needed.
    (store.root / "raw").delete()
    for each in store.kept_runs():
        Run(store, each.run_id).keep_only_reports()
    published = latest(store.published.url)
    return published, Run(store, published.manifest["run_id"])


def _page(result: BacktestResult, inputs: list[str]) -> bytes:
    nights = {datetime.fromisoformat(night.as_of): night for night in result.nights}
    trends = {
        table: plots.trend(
            table,
            published={as_of: night.tables[table] for as_of, night in nights.items()},
            gate={as_of: night.gate[table] for as_of, night in nights.items()},
        )
        for table in result.tables
    }
    answers = {table: answer(found) for table, found in result.tables.items()}
    return render("backtest.html", **vars(result), answers=answers, trends=trends, inputs=inputs)


def choose_nights(times: np.ndarray, count: int, schedule: str) -> list[datetime]:
    """Up to `count` recent nights, oldest first, each followed by check-ins to score it on.

    They are at the schedule's time of day, and `APART_DAYS` busy days apart from each other and
    from the end of the data. They are closer together if the data is short.

    Args:
        times: Every check-in's time, in epoch seconds.
        schedule: The nightly DAG's cron line.

    Raises:
        UserError: If the check-ins span too few days.
    """
    second = _second_of_day(schedule)
    day = (times - second) // DAY
    counts = np.bincount(day.max() - day)  # newest first
    share_before = 1 - np.cumsum(counts) / len(times)
    ages = np.flatnonzero(is_busy(counts) & (share_before >= LEAST_BEFORE))
    if not len(ages):
        raise UserError("The check-ins span too few days to replay a night. Give more data.")
    step = int(np.clip(len(ages) // count, 1, APART_DAYS))
    chosen = day.max() - ages[step - 1 :: step][:count][::-1]
    return [datetime.fromtimestamp(each * DAY + second, UTC) for each in chosen.tolist()]


def check_nights(nights: list[datetime], times: np.ndarray) -> None:
    """Raise a UserError if one of the nights has no check-in before it, or none after it."""
    first = datetime.fromtimestamp(int(times.min()), UTC)
    last = datetime.fromtimestamp(int(times.max()), UTC)
    for night in nights:
        if not first < night <= last:
            raise UserError(
                f"The night {iso(night)} cannot be replayed: the check-ins run from {iso(first)} "
                f"to {iso(last)}. Correct --nights, or leave it out."
            )


def _second_of_day(schedule: str) -> int:
    """When a cron line runs, or 03:00 if it names no single time.

    >>> _second_of_day("30 1 * * *"), _second_of_day("@daily")
    (5400, 10800)
    """
    found = re.match(r"(\d+) +(\d+) ", schedule)
    return int(found[1]) * 60 + int(found[2]) * HOUR if found else 3 * HOUR
