"""Checking a guess at the columns of ids and of the time against their values."""

import re

import numpy as np
import pyarrow as pa

from models.data.geography import distance_km, points_km
from pipelines.config.settings import IngestSettings
from pipelines.reading.blocks import columns_named, plain, words
from pipelines.reading.columns.guessing import Guesser
from pipelines.reading.columns.layouts import LOCATION_ROLES, TIME_ROLES, Wanted
from pipelines.reading.description import Question
from pipelines.reading.values.coordinates import is_known, read_location
from pipelines.reading.values.sample import FEWEST_ROWS, Sample
from pipelines.reading.values.time_zones import ABBREVIATIONS, AMBIGUOUS

SAME_PLACE_KM = 1.0
_OF_A_USER = (
    r"user|customer|member|visitor|person|account|device|client|guest|shopper|profile|login"
)
_OF_A_PLACE = (
    r"poi|venue|place|spot|store|shop|branch|merchant|site|outlet|restaurant|business|locationid"
)
# Names that often mean something else: a row's own id, a product, a city.
_VAGUE = ("uid", "pid", "vid", "lid", "item", "itemid", "loc", "location")
# Names that say that a column is the visit's time, that it may only be the row's, and that it is
# the time of something else.
_OF_THE_VISIT = r"visit|check(ed)?in|arriv|start|begin|event|occur|enter|entry|^time$|^date$"
_OF_THE_ROW = r"creat|record"
_OF_SOMETHING_ELSE = (
    r"load|ingest|etl|export|updat|modif|insert|sync|batch|receiv|process|partition|delet|expir"
    r"|birth|dob|signup|regist|join|since|first|last|prev|next|open|clos|duration|dwell|stay"
    r"|^end|end(ed)?(at|time|date)|finish|left|leav|depart|exit|check(ed)?out|^(user|venue|place|poi)"
)


def check_ids(
    columns: dict[str, int], sample: Sample, own: int, wanted: Wanted, has_header: bool
) -> list[str]:
    """Raise a question if another column may be the user or the place. Returns warnings.

    Only the first `own` columns of the sample are the file's. The others come from its folders.
    """
    user = columns["user_id"]
    place = columns["poi_id"]
    free = [at for at in range(own) if at not in columns.values() and sample.could_be_id(at)]
    points = _points(columns, sample)

    def named(pattern: str) -> list[int]:
        names = {at: plain(sample.names[at]) for at in free}
        not_an_id = r"(name|type|category|city|country|state|zone|address|status|agent|tier|level)$"
        return [
            at for at, n in names.items() if re.search(pattern, n) and not re.search(not_an_id, n)
        ]

    is_scattered = _is_scattered(sample.columns[place], points)
    if not wanted.given.user_id and sample.is_unique(user):
        is_vague = plain(sample.names[user]) in _VAGUE
        rivals = named(f"{_OF_A_USER}|id$" if is_vague else _OF_A_USER)
        if not has_header and (is_scattered or sample.counts_up(user)):
            rivals = [*free, place]
        if rivals := [at for at in rivals if not sample.is_unique(at) and sample.distinct(at) > 1]:
            doubt = (
                f"No value of {sample.names[user]} occurs twice, so it may be each row's own id."
            )
            guess = Guesser(sample, rivals).user()
            raise wanted.question("user_id", doubt, sample, sorted([user, *rivals]), guess)
    if wanted.given.poi_id or place >= own:
        return []

    name = sample.names[place]
    is_vague = plain(sample.names[place]) in _VAGUE
    guesser = Guesser(sample, free, wanted.share_known)
    is_unlisted = wanted.share_known and not wanted.share_known(set(sample.columns[place]) - {""})
    if is_unlisted and (listed := list(filter(guesser.is_known, free))):
        doubt = f"No value of {name} is in the file of places."
        raise wanted.question("poi_id", doubt, sample, sorted([place, *listed]), guesser.place())
    if is_scattered:
        doubt = f"The rows with one value of {name} lie all over the map."
        rivals = [at for at in [*free, user] if _is_scattered(sample.columns[at], points) is False]
        if user in rivals and not has_header:
            raise Question(
                f"{doubt} The user and the place seem swapped: {sample.offer([user, place])}. Add "
                f"--set ingest.columns.poi_id={user + 1} --set ingest.columns.user_id={place + 1}, "
                f"or confirm with --set ingest.columns.poi_id={place + 1}.",
                wanted.settings_for(sample, {"user_id": place, "poi_id": user}),
            )
        rivals = [at for at in rivals if at != user]
        if rivals or is_vague:
            guess = Guesser(sample, rivals or [place], wanted.share_known).place()
            raise wanted.question("poi_id", doubt, sample, sorted([place, *rivals]), guess)
        return [f"the rows of one place ({name}) lie far apart. Check that it is the place's id."]
    pairs = {
        at: len(set(zip(sample.columns[place], sample.columns[at], strict=True))) for at in free
    }
    rivals = [
        at
        for at in named(_OF_A_PLACE)
        if not _is_scattered(sample.columns[at], points)
        and not pairs[at] == sample.distinct(at) == sample.distinct(place)  # the same, renamed
    ]
    if rivals and (
        is_vague or (sample.is_unique(place) and not all(map(sample.is_unique, rivals)))
    ):
        doubt = f"The column {name} may not be the place."
        guess = Guesser(sample, rivals, wanted.share_known).place()
        raise wanted.question("poi_id", doubt, sample, sorted([place, *rivals]), guess)
    return []


def _points(columns: dict[str, int], sample: Sample) -> np.ndarray:
    """[row, 3]: each row's location as a point in space, or NaN."""
    fields = {
        r: pa.array(sample.columns[columns[r]], "utf8") for r in LOCATION_ROLES & set(columns)
    }
    latitude, longitude, _ = read_location(fields, len(sample))
    known = is_known(latitude, longitude)
    return points_km(np.where(known, latitude, np.nan), np.where(known, longitude, np.nan))


def _is_scattered(ids: list[str], points: np.ndarray) -> bool | None:
    """Whether most repeats of an id lie far from its first row. None if too few repeat."""
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    km = distance_km(points, points[first[group]])
    km = km[(first[group] != np.arange(len(ids))) & ~np.isnan(km) & (np.array(ids) != "")]
    return bool((km > SAME_PLACE_KM).mean() > 0.5) if len(km) >= FEWEST_ROWS / 2 else None


def settle_time(columns: dict[str, int], sample: Sample, wanted: Wanted) -> None:
    """Leave one way to tell the time in `columns`: a timestamp, or a clock with its date or day."""
    free = [at for at in range(len(sample.names)) if at not in columns.values()]
    plausible = [at for at in free if not sample.is_named(at, _OF_SOMETHING_ELSE)]
    whole = columns.get("timestamp")
    clock = columns.get("clock")
    if whole is not None and sample.is_clock(whole):
        columns["clock"] = columns.pop("timestamp")
    elif whole is not None and clock is not None and not wanted.given.timestamp:
        if sample.is_midnight(whole) and sample.is_clock(clock):
            columns["date"] = columns.pop("timestamp")
        elif not re.search("utc|gmt|^timestamp$", plain(sample.names[whole])):
            times = [at for at in range(len(sample.names)) if sample.is_time(at)]
            doubt = "Several columns have a fitting name."
            raise wanted.question("timestamp", doubt, sample, sorted({whole, clock, *times}))

    if "timestamp" in columns:
        for role in ("date", "day", "clock"):
            columns.pop(role, None)
    elif "date" in columns and not wanted.given.day:
        columns.pop("day", None)
        clocks = [at for at in plausible if sample.is_clock(at)]
        is_clear = len(clocks) == 1 and sample.is_named(clocks[0], _OF_THE_VISIT)
        if "clock" not in columns and is_clear and sample.is_midnight(columns["date"]):
            columns["clock"] = clocks[0]
        if "clock" not in columns:
            columns["timestamp"] = columns.pop("date")
    elif "day" in columns:
        columns.pop("date", None)
    elif "clock" in columns and not sample.is_clock(columns["clock"]):
        columns["timestamp"] = columns.pop("clock")
    elif "clock" in columns:
        dates = [at for at in plausible if sample.is_time(at)]
        if len(dates) != 1 or not sample.is_midnight(dates[0]):
            doubt = f"The column {sample.offer([columns['clock']])} has no date."
            raise wanted.question("date", doubt, sample, dates or free or list(columns.values()))
        columns["date"] = dates[0]

    time = columns.get("clock", columns.get("timestamp"))
    if time is not None and sample.holds(time, r"(.*[ T])?(0?[1-9]|1[0-2]):[\d:.]+"):
        for at in filter(sample.is_am_pm, free):
            columns.setdefault("am_pm", at)


def check_time(
    columns: dict[str, int], sample: Sample, wanted: Wanted, settings: IngestSettings
) -> list[str]:
    """Raise a question if another column may be the time. Returns warnings if none can be."""
    at = columns.get("timestamp")
    is_named = wanted.given.timestamp or wanted.given.date
    free = [other for other in range(len(sample.names)) if other not in columns.values()]
    if at is None or is_named:
        return []
    times = [other for other in free if sample.is_time(other)]
    rivals = [other for other in times if not sample.is_named(other, _OF_SOMETHING_ELSE)]
    name = sample.names[at]
    is_midnight = sample.is_midnight(at)
    clocks = [c for c in free if sample.is_clock(c) and not sample.is_named(c, _OF_SOMETHING_ELSE)]
    is_constant = len(sample) >= FEWEST_ROWS and sample.distinct(at) == 1

    doubt = None
    if is_midnight and (clocks or any(not sample.is_midnight(other) for other in rivals)):
        doubt = f"Every time in the column {name} is midnight, and another has the time of day."
    elif not sample.distinct(at) and rivals:
        doubt = f"The column {name} is empty."
    elif any(_is_likelier(sample, other, at) for other in rivals):
        doubt = f"The column {name} may say when a row was written, and not when the visit was."
    elif clocks and sample.is_named(at, _OF_THE_ROW) and not _agrees(sample, at, clocks[0]):
        doubt = f"The column {name} does not agree with {sample.names[clocks[0]]}."
    if doubt:
        if clocks:
            doubt += " A time of day would be joined to its date."
        guess = Guesser(sample, rivals).time().get("timestamp")
        if clocks and (guess is None or sample.is_midnight(guess)):
            guess = clocks[0]
        raise wanted.question("timestamp", doubt, sample, sorted([at, *times, *clocks]), guess)
    if is_midnight and len(sample) >= FEWEST_ROWS:
        return [f"its times ({name}) have no time of day, so `by_time` cannot learn from them."]
    if is_constant:
        return [f"its first {len(sample):,} rows all have the same time ({name})."]
    return []


def settle_zone(
    columns: dict[str, int],
    sample: Sample,
    known: str | None,
    settings: IngestSettings,
    warnings: list[str],
) -> str | None:
    """The zone of times that carry none: a name, `local`, or None if nothing tells.

    A column of zones is added to `columns`, and what the user should know to `warnings`.
    In order, the zone comes from the time's own name, `ingest.timezone`, a column, and `known`.
    """
    time = columns.get("clock", columns.get("timestamp", columns.get("date", 0)))
    name = " ".join(sample.names[at] for role, at in columns.items() if role in TIME_ROLES)
    if "zone" in columns:
        return settings.timezone or known
    if sample.holds(
        time, r"(?i)\d{9,13}(\.\d*)?|.*\d:\d.*(z|utc|gmt|[-+]\d\d(:?\d\d)?)( .*)?"
    ) and (not sample.holds(time, r"(19|20)\d\d[01]\d[0-3]\d\d{2,4}")):
        return settings.timezone or known  # These times carry their zone.
    stated = re.search(r"(?i)(utc|gmt) ?[-+]\d[\d:]*", name)
    abbreviations = {word.upper() for word in words(name)} & {*ABBREVIATIONS, *AMBIGUOUS}
    if (stated or abbreviations) and not settings.timezone:
        raise Question(
            f"The name {name!r} gives a zone other than UTC. Say which it is, as in "
            "--set ingest.timezone=America/New_York.",
            {"ingest.timezone": "local"},
        )
    if not stated and (words(name) & {"utc", "gmt"} or re.search("^utc|utc$|gmt$", plain(name))):
        if settings.timezone not in (None, "UTC"):
            warnings.append(f"ingest.timezone was not applied, because the column {name} is UTC.")
        return "UTC"
    is_local = "local" in plain(name) or known == "local"
    free = [at for at in range(len(sample.names)) if at not in columns.values()]
    named = [at for at in free if sample.is_zone_name(at)]
    zones = named or [at for at in free if sample.is_utc_offset(at)]
    zones = [at for at in zones if not sample.holds(at, r"(?i)utc|gmt|z|[-+]?0+(:00)?")]
    if settings.timezone or not zones:
        if zones and settings.timezone not in ("UTC", "local", *sample.columns[zones[0]]):
            warnings.append(
                f"ingest.timezone was applied, and not the column {sample.offer(zones[:1])}. "
                "To use that column, name it as ingest.columns.zone."
            )
        return settings.timezone or ("local" if is_local else known)
    if is_local and not named:
        return "local"  # The place's zone is surer than an offset, whose sign and unit vary.
    if len(zones) > 1 or not named:
        raise Question(
            f"The times in {sample.offer([time])} carry no zone, and there is also "
            f"{sample.offer(zones)}. If the times are local, name that column with --set "
            "ingest.columns.zone=NAME, or use each place's zone with --set ingest.timezone=local. "
            "If they are UTC, add --set ingest.timezone=UTC.",
            {"ingest.columns.zone": sample.label(zones[0])},
        )
    columns["zone"] = zones[0]
    if not is_local:
        warnings.append(
            f"its times were read as local to the zones in the column {sample.names[zones[0]]}. "
            "If they are UTC, set ingest.timezone=UTC; if not, name that column as "
            "ingest.columns.zone to silence this."
        )
    return "local"


def _is_likelier(sample: Sample, rival: int, guess: int) -> bool:
    """Whether a column that tells other times than the guess is as likely to be the visit's."""
    seconds = (sample.times(guess) - sample.times(rival)) / np.timedelta64(1, "s")
    seconds = seconds[~np.isnan(seconds)]
    if not len(seconds):
        return False
    # The same time in another zone, or its date, is no other time.
    off_zone = np.abs((seconds + 450) % 900 - 450)
    is_same = (np.abs(seconds) < 15 * 3600) & (off_zone < 60) & (len(set(seconds // 60)) < 30)
    if sample.is_midnight(rival):
        is_same = (seconds > -15 * 3600) & (seconds < 39 * 3600)
    is_batch = len(sample) >= FEWEST_ROWS and 3 * sample.distinct(guess) < sample.distinct(rival)
    if is_same.mean() > 0.95 and not is_batch:
        return False
    if sample.is_named(guess, _OF_THE_ROW) or is_batch:
        return True
    is_later = (seconds > 0).mean() > 0.95
    says_visit = sample.is_named(rival, _OF_THE_VISIT) or bool(
        columns_named("clock", [sample.names[rival]])
    )
    is_vague = plain(sample.names[guess]) in (
        "timestamp",
        "ts",
        "datetime",
        "time",
        "date",
        "epoch",
    )
    return is_vague and says_visit and is_later


def _agrees(sample: Sample, at: int, clock: int) -> bool:
    """Whether a time of day has the minutes of a whole time, give or take a zone."""
    minutes = sample.times(at).astype("M8[m]").astype(np.int64) % 15
    given = (re.match(r"\d+:(\d+)", value) for value in sample.columns[clock])
    same = [int(found[1]) % 15 == own for found, own in zip(given, minutes, strict=True) if found]
    return sum(same) >= 0.9 * len(same)
