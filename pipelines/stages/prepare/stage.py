"""The prepare stage."""

from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypedDict

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.policy.scorecard import falls_before
from pipelines.policy.versions import plan_training
from pipelines.reading.side_files import read_exclusions, read_pairs
from pipelines.spark.frames import read_raw, read_table
from pipelines.spark.session import spark_session
from pipelines.stages import IMPORTING
from pipelines.stages.prepare.held_out_days import count_periods, write_holdout
from pipelines.stages.prepare.places import TEXTS, without_copied_categories
from pipelines.stages.prepare.tonight import Tonight, of_users, without_users, write_prepared
from pipelines.stages.prepare.update import find_earlier, rules_digest
from pipelines.stages.prepare.writing import COLUMNS, KEY, write_friendships
from pipelines.store.erasures import Erasures
from pipelines.store.formats import iso
from pipelines.store.layout import Run, Store
from pipelines.store.ledger import list_dumps
from pipelines.store.lineage import Situation, dumps_read, opt_out_digest
from pipelines.store.manifests import read_latest
from pipelines.store.places import facts_for_night
from pipelines.store.prepared import count_kept, count_rows
from pipelines.store.summaries import PrepareSummary, Summary, TrainingPlan

CLOCK_SLACK = timedelta(days=1)  # A cutoff that is given may be this far ahead of the clock.


class _RawCounts(TypedDict):
    """The fields of `PrepareSummary` that describe the raw rows."""

    rows: int
    rows_before_as_of: int
    oldest: str
    newest: str


def prepare(
    settings: Settings, run: Run, train_before: datetime | None = None, hold_out: bool = True
) -> PrepareSummary:
    """Write the tables `users`, `pois`, `history` (all check-ins) and `checkins` (the k-core).

    Args:
        train_before: If given, the k-core, the places' attributes and the training part use only
            earlier check-ins, and all later ones are the test part.
        hold_out: Whether to plan the night's training. For a full training, the tables are written
            again as `run.holdout_tables`, with the start of the held-out days as `train_before`.

    Raises:
        UserError: If the cutoff is in the future, no check-in is before it, or the k-core is empty.
        ServiceError: If MLflow fails.
    """
    listed = read_exclusions(settings, remember=True)
    opted_out = listed.opted_out
    bots = listed.bots
    erasures = Erasures.read(run.store.root)
    friends = None
    if settings.friends:
        friends = read_pairs(settings.friends, ("user_id", "friend_id"), "friends", settings.ingest)
    ledger = list_dumps(run.store)
    dumps = sorted(dump.id for dump in ledger if dump.status == "accepted")
    alerts = list(listed.warnings)
    with spark_session(settings) as spark, ExitStack() as cached:
        raw = read_raw(spark, run.store, dumps)
        for setting, ids in {"opted_out": opted_out, "bots": bots}.items():
            file = getattr(settings.prepare, setting)
            if file and ids and of_users(raw, ids).isEmpty():
                alerts.append(
                    f"None of the {len(ids):,} ids in {file} (prepare.{setting}) is in the data. "
                    "Check that the file is whole, and spells ids as the dumps do."
                )
        left_out = opted_out + bots + _not_yet_erased(raw, erasures)
        as_of, raw_counts = _survey(without_users(raw, left_out), settings, run.store)
        oldest = datetime.fromisoformat(raw_counts["oldest"])
        facts = facts_for_night(run.store, as_of, (settings.as_of or datetime.now(UTC)).date())
        if facts:
            raw = without_copied_categories(raw, ledger)
        tonight = Tonight(raw, dumps, left_out, oldest, as_of, facts, cached)
        rules = (
            None if train_before else rules_digest(settings, listed, erasures.requests, bool(facts))
        )
        earlier = find_earlier(run, rules, as_of, ledger) if rules else None
        written = write_prepared(tonight, earlier, settings, run, train_before)
        warnings = alerts + written.warnings
        history = read_table(spark, run, "history")
        counts = _count(history, run, settings.prepare.timezone if facts else None)
        text_digest = None
        if settings.model.text and not facts:
            text_digest = _digest(read_table(spark, run, "pois").select("poi_id", *TEXTS))
        friends_digest = None
        if friends is not None:
            friends_digest = _digest(write_friendships(spark, friends, run.prepared))
            if not friends_digest:
                warnings.append(
                    f"No two users of the data are friends in {settings.friends}. Check that "
                    "the file spells ids as the dumps do."
                )
        summary = PrepareSummary(
            as_of=iso(as_of),
            **raw_counts,
            **counts,
            **written.update,
            text_digest=text_digest,
            catalogue_digest=written.catalogue.digest if written.catalogue else None,
            friends_digest=friends_digest,
            opted_out_digest=opt_out_digest(opted_out, erasures.requests),
            erasures=erasures.requests,
            dumps=dumps,
            dumps_read=dumps_read(ledger),
            rules_digest=rules,
            warnings=warnings,
            alerts=alerts,
        )
        _refuse_if_empty(summary, settings)
        if not hold_out:
            return summary
        plan = _plan(settings, run.store, Situation.after(summary, ledger), history)
        if plan.parent:
            return replace(summary, plan=plan)
        holdout, no_holdout_because = write_holdout(
            tonight.numbered, settings, run, tonight.span, as_of, written.catalogue
        )
        if holdout and friends is not None:
            write_friendships(spark, friends, run.holdout_tables)
    plan = replace(plan, holdout=holdout, no_holdout_because=no_holdout_because)
    return replace(summary, plan=plan)


def _not_yet_erased(raw: DataFrame, erasures: Erasures) -> list[str]:
    """Forgotten users who still have raw rows, because `forget` was killed and not run again."""
    if not erasures.hashes:
        return []
    user_ids = raw.select("user_id").distinct().toArrow()["user_id"]
    return user_ids.filter(erasures.among(user_ids)).to_pylist()


def _refuse_if_empty(summary: PrepareSummary, settings: Settings) -> None:
    if not summary.checkins:
        raise UserError(
            f"The filter leaves nothing of {summary.distinct_checkins:,} check-ins "
            f"of {summary.all_users:,} users at {summary.all_pois:,} POIs. Lower "
            f"prepare.min_user_checkins (now {settings.prepare.min_user_checkins}) and "
            f"prepare.min_poi_checkins (now {settings.prepare.min_poi_checkins}), or add data.",
            summary.to_dict(),
        )


def _survey(raw: DataFrame, settings: Settings, store: Store) -> tuple[datetime, _RawCounts]:
    """Choose the cutoff, and count the rows: in all, and before the cutoff."""
    now = datetime.now(UTC).replace(microsecond=0)
    second = F.unix_seconds("timestamp")
    if settings.as_of and settings.as_of > now + CLOCK_SLACK:
        raise UserError(
            f"The as-of time {iso(settings.as_of)} is in the future. Its tables would outrank "
            "every night until then. Correct --as-of."
        )
    is_before = F.col("timestamp") < F.lit(settings.as_of or now)
    rows, used, oldest, newest = raw.agg(
        F.count("*"), F.count_if(is_before), F.min(second), F.max(F.when(is_before, second))
    ).collect()[0]
    if not rows:
        raise UserError(
            "Every user has opted out or is listed as a bot. Check the files named by "
            "prepare.opted_out and prepare.bots."
        )
    if not used:
        raise UserError(
            f"No check-in is before {iso(settings.as_of or now)}: the oldest is at "
            f"{iso(datetime.fromtimestamp(oldest, UTC))}. Correct --as-of, "
            "ingest.timezone or ingest.time_format."
        )
    as_of = settings.as_of or datetime.fromtimestamp(newest + 1, UTC)
    latest = None if settings.as_of else read_latest(store.published)
    if latest and latest["store"] == store.id:
        # Otherwise a manual run could never replace the tables of a scheduled one, whose cutoff
        # is later than its newest check-in.
        as_of = min(max(as_of, datetime.fromisoformat(latest["as_of"])), now)
    return as_of, {
        "rows": rows,
        "rows_before_as_of": used,
        "oldest": iso(datetime.fromtimestamp(oldest, UTC)),
        "newest": iso(datetime.fromtimestamp(newest, UTC)),
    }


def _plan(settings: Settings, store: Store, now: Situation, history: DataFrame) -> TrainingPlan:
    """Decide between a warm start and a full training, on the champion's record in MLflow."""
    with IMPORTING:
        from pipelines.store.registry import Registry

        champion = Registry(settings, store, restore=False).champion()
    falls = falls_before(store, now.as_of, settings.promote.rule_tolerance)
    lineage = champion.lineage if champion else None
    return plan_training(settings, lineage, now, falls, partial(count_periods, history))


def _digest(table: DataFrame) -> str | None:
    """A hash of a table's distinct rows in any order, or None if it has none."""
    return table.agg(F.hex(F.bit_xor(F.xxhash64(*table.columns)))).collect()[0][0]


def _count(history: DataFrame, run: Run, catalogue_zone: str | None) -> Summary:
    """The summary's counts.

    Args:
        catalogue_zone: `prepare.timezone`, if there is a catalogue. The fingerprint then leaves out
            what follows from its facts, since a correction of those calls for no new model.
    """
    hashed: list[Column | str] = [*COLUMNS]
    if catalogue_zone:
        hashed = [*KEY, "part", F.lit(catalogue_zone)]
    kept = F.col("kept")
    row = history.agg(
        F.count("*").alias("distinct_checkins"),
        F.count_if(kept).alias("checkins"),
        F.count_if(kept & (F.col("part") != "test")).alias("train_checkins"),
        F.hex(F.bit_xor(F.xxhash64(*hashed, "kept"))).alias("fingerprint"),
    )
    everything = {f"all_{name}": count_rows(run.prepared / name) for name in ("users", "pois")}
    return row.collect()[0].asDict() | count_kept(run.prepared) | everything
