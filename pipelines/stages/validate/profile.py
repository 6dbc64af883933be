"""Figures and histograms of a run's data. Spark counts; only the counts reach the driver."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from typing import TypedDict

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pipelines.spark.frames import checkpointed, for_join, read_table
from pipelines.store.layout import Run
from pipelines.store.manifests import TableRow, read_latest
from pipelines.store.summaries import PrepareSummary

FASTEST_KMH = 1000
SHORTEST_FLIGHT_KM = 10
SCATTERED_KM = 100
BURST_CHECKINS = 10
BURST_SECONDS = 300
USUAL = timedelta(days=28)  # what new check-ins are compared with
STALE = timedelta(hours=48)  # Older data is a replay or a dead feed, and has no rate of today.
FEWEST_FOR_DRIFT = 200  # check-ins: with fewer, chance alone looks like drift
CLOCK_DRIFT = timedelta(minutes=10)  # how far ahead a sound clock may be
MAP_CELLS = 4000
MAP_SIDE_CELLS = 120  # across the extent of the check-ins, without the outliers
EXTENT_SAMPLE = 20_000  # check-ins, from which that extent is taken
SUSPECT_SHARE = 0.05  # of a user's own check-ins, in bursts or too fast
MOST_NAMED = 1000  # users or places
Histogram = dict[float, int]


class Suspect(TypedDict):
    """A user, with the `count` of their odd check-ins among all of their `checkins`."""

    user_id: str
    count: int
    checkins: int


class Profile(TypedDict):
    """A run's `profile.json`. The checks read `figures`, and the report reads the rest.

    Attributes:
        scattered: The places whose coordinates are far apart.
        bursting: The users who often check in many times within minutes.
        too_fast: The users who often move faster than a plane.
        map: The latitude, longitude and count of check-ins of each cell.
    """

    figures: dict[str, int | float | None]
    histograms: dict[str, list[tuple[float, int]]]
    scattered: list[TableRow]
    bursting: list[Suspect]
    too_fast: list[Suspect]
    map: list[list[float]]


def profile(raw: DataFrame, run: Run, as_of: datetime | None) -> Profile:
    """Describe a run's data.

    Args:
        as_of: The setting. Without it the cutoff follows the data, so their age goes by the clock.
            On a store's first night it is not judged, since old data may well be meant.
    """
    spark = raw.sparkSession
    prepared = run.summary_of(PrepareSummary)
    history = read_table(spark, run, "history")
    pois = read_table(spark, run, "pois")
    previous = _previous(run)
    since = previous.cutoff if previous else run.as_of
    counts = _histograms(history, since)
    total = {name: _merged(*periods.values()) for name, periods in counts.items()}
    scattered = pois.where(F.col("spread_km") > SCATTERED_KM)
    shown = [name for name in ("poi_id", "name", "spread_km") if name in pois.columns]
    worst = scattered.orderBy(F.desc("spread_km"), "poi_id").select(*shown)
    users = read_table(spark, run, "users")
    bursts = last_of_bursts(history).transform(checkpointed)
    in_bursts = bursts.count()
    fast_steps = total["too_fast"].get(1, 0)
    bots, bursting = _suspects(bursts, users) if in_bursts else (0, [])
    fast, too_fast = _suspects(history.where(_is_too_fast()), users) if fast_steps else (0, [])
    due = as_of or datetime.now(UTC)
    age = due - datetime.fromisoformat(prepared.newest)
    is_due = as_of or previous or read_latest(run.store.published)
    figures = {
        "hours_since_newest": age / timedelta(hours=1) if is_due else None,
        "future_rows": raw.where(
            F.col("timestamp") > F.lit(datetime.now(UTC) + CLOCK_DRIFT)
        ).count(),
        "impossible_speed_share": _share(total["too_fast"]),
        "scattered_pois": scattered.count(),
        "burst_share": in_bursts / prepared.distinct_checkins,
        "bot_users": bots,
        "too_fast_users": fast,
        **_changes(history, counts, prepared, previous, due if age < STALE else run.as_of),
    }
    return {
        "figures": figures,
        "histograms": {
            name: sorted(total[name].items()) for name in ("day", "gap", "distance", "hour")
        },
        "scattered": [row.asDict() for row in worst.take(MOST_NAMED)]
        if figures["scattered_pois"]
        else [],
        "bursting": bursting,
        "too_fast": too_fast,
        "map": _map(history, prepared.distinct_checkins),
    }


def drift(new: Histogram, usual: Histogram) -> float | None:
    """The total variation distance between two histograms, from 0 to 1.

    It is None if either holds fewer than `FEWEST_FOR_DRIFT` check-ins.

    >>> drift({0: 300, 1: 100}, {0: 200, 1: 200})
    0.25
    """
    sizes = sum(new.values()), sum(usual.values())
    if min(sizes) < FEWEST_FOR_DRIFT:
        return None
    return (
        sum(abs(new.get(b, 0) / sizes[0] - usual.get(b, 0) / sizes[1]) for b in {*new, *usual}) / 2
    )


def _previous(run: Run) -> PrepareSummary | None:
    """The prepare summary of the published run with the latest cutoff before this run's."""
    published = [each for each in run.store.kept_runs() if each.has_finished("publish")]
    newest_first = filter(None, (each.result(PrepareSummary) for each in reversed(published)))
    cutoff = run.as_of
    earlier = [prepared for prepared in newest_first if prepared.cutoff < cutoff]
    return max(earlier, key=lambda prepared: prepared.cutoff, default=None)


def _histograms(history: DataFrame, since: datetime) -> dict[str, dict[str, Histogram]]:
    """Histograms by name and period: `new` from `since` on, `usual` just before, and `old`."""
    time = F.col("timestamp")
    hours = F.col("gap_hours")
    km = F.col("distance_km")
    second = F.unix_seconds(time)
    follows = F.col("position") > 0
    bins = {
        "day": F.floor(second / 86400),
        "hour": F.pmod(F.floor((second + F.col("utc_offset_seconds")) / 3600), F.lit(24)),
        "gap": F.when(follows, _half_decade(hours)),
        "distance": F.when(follows, _half_decade(km)),
        "too_fast": F.when(follows, _is_too_fast()),
    }
    period = F.when(time >= F.lit(since), "new").when(time >= F.lit(since - USUAL), "usual")
    rows = history.select(
        period.otherwise("old").alias("period"),
        *(v.cast("double").alias(k) for k, v in bins.items()),
    )
    # Days are many, so they are counted apart. The other bins have few combinations.
    together = [name for name in bins if name != "day"]
    groups = [["period", "day"], ["period", *together]]
    counted = rows.groupingSets(groups, "period", *bins).count().toArrow().to_pandas()
    counts: dict[str, dict[str, Histogram]] = {name: defaultdict(dict) for name in bins}
    for name in bins:
        for (when, where), count in counted.groupby(["period", name])["count"].sum().items():
            counts[name][when][float(where)] = int(count)
    return counts


def _changes(
    history: DataFrame,
    counts: dict[str, dict[str, Histogram]],
    now: PrepareSummary,
    previous: PrepareSummary | None,
    as_of: datetime,
) -> dict[str, float | None]:
    """The figures that compare with the `previous` run. Check-ins were due up to `as_of`."""
    changes: dict[str, float | None] = {
        f"{name}_drift": drift(counts[name]["new"], counts[name]["usual"])
        for name in ("gap", "distance", "hour")
    }
    changes |= dict.fromkeys(["size_ratio", "volume_ratio", "new_user_share", "new_poi_share"])
    if not previous:
        return changes
    since = previous.cutoff
    changes["size_ratio"] = now.distinct_checkins / previous.distinct_checkins
    new, usual = (sum(counts["day"][period].values()) for period in ("new", "usual"))
    # The rate of check-ins varies with the hour, so much less than a day cannot be compared.
    if usual and as_of - since > timedelta(hours=20):
        usual_days = min(
            USUAL.days, since.timestamp() / 86400 - min(_merged(*counts["day"].values()))
        )
        changes["volume_ratio"] = new / ((as_of - since) / timedelta(days=1)) / (usual / usual_days)
    for kind in ("user", "poi") if new else ():
        is_new = F.col("timestamp") >= F.lit(since)
        index = f"{kind}_index"
        active = for_join(history.where(is_new).select(index), new)
        seen = history.join(active, index, "semi").groupBy(index).agg(F.min(is_new).alias("new"))
        share = seen.agg(F.avg(F.col("new").cast("int")))
        changes[f"new_{kind}_share"] = share.collect()[0][0]
    return changes


def _map(history: DataFrame, checkins: int) -> list[list[float]]:
    """The busiest cells as latitude, longitude and check-ins, on a grid that suits the extent."""
    axes = ["latitude", "longitude"]
    located = history.select(axes).dropna()
    sample = located.sample(min(1.0, EXTENT_SAMPLE / checkins), seed=0)
    ends = sample.approxQuantile(axes, [0.01, 0.99], 0.002)
    extent = max([0.01, *(each[1] - each[0] for each in ends if each)])
    step = extent / MAP_SIDE_CELLS
    cells = located.groupBy(*(F.rint(F.col(name) / step) for name in axes)).count()
    return [
        [round(north * step, 5), round(east * step, 5), count]
        for north, east, count in cells.orderBy(F.desc("count")).take(MAP_CELLS)
    ]


def last_of_bursts(history: DataFrame) -> DataFrame:
    """The `user_index` of each check-in that is the last of a burst."""
    position = F.col("position")
    micros = F.unix_micros("timestamp")
    micros_before = micros - F.rint(F.col("gap_hours") * 3.6e9).cast("long")
    # A burst is a row of quick steps. These are few, so only they are sorted.
    is_quick = (position > 0) & (F.col("gap_hours") <= (BURST_SECONDS + 1) / 3600)
    order = Window.partitionBy("user_index").orderBy("position")
    steps_back = BURST_CHECKINS - 2
    began = F.lag(F.floor(micros_before / 1e6), steps_back).over(order)
    is_unbroken = F.lag(position, steps_back).over(order) == position - steps_back
    is_burst = is_unbroken & (F.unix_seconds("timestamp") - began <= BURST_SECONDS)
    steps = history.where(is_quick).select("user_index", is_burst.alias("is_burst"))
    return steps.where("is_burst").select("user_index")


def _is_too_fast() -> Column:
    km = F.col("distance_km")
    return (km > SHORTEST_FLIGHT_KM) & (km > FASTEST_KMH * F.col("gap_hours"))


def _suspects(odd: DataFrame, users: DataFrame) -> tuple[int, list[Suspect]]:
    """How many users often have odd check-ins, and the worst of them."""
    counts = users.join(odd.groupBy("user_index").count(), "user_index")
    counts = counts.where(F.col("count") > SUSPECT_SHARE * F.col("checkins"))
    counts = counts.select("user_id", "count", "checkins")
    rows = counts.orderBy(F.desc("count"), "user_id").take(MOST_NAMED)
    worst = [Suspect(user_id=user, count=count, checkins=total) for user, count, total in rows]
    return len(worst) if len(worst) < MOST_NAMED else counts.count(), worst


def _half_decade(value: Column) -> Column:
    return F.floor(F.log10(F.greatest(value, F.lit(0.001))) * 2) / 2


def _merged(*histograms: Histogram) -> Histogram:
    return {b: sum(h.get(b, 0) for h in histograms) for b in set().union(*histograms)}


def _share(flags: Histogram) -> float:
    return flags.get(1, 0) / max(sum(flags.values()), 1)
