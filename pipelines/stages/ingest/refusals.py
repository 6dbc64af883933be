"""Counting a dump's good and bad rows, and finding every reason why it is not good enough."""

import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.reading.checkins import NO_STATION, CheckinReader, Rows
from pipelines.reading.columns.guessing import Guesser
from pipelines.reading.description import Question
from pipelines.reading.instants import UNREADABLE_TIME
from pipelines.reading.values.coordinates import LATITUDE_OUT_OF_RANGE, is_known
from pipelines.reading.values.id_cleaning import DOUBTFUL_PLACEHOLDERS, ROUNDED_ID
from pipelines.reading.values.sample import Sample
from pipelines.store.ledger import Doubt, Guesses

# An id such as `0` or `guest` is doubted if it has this share of the rows, this many of them, and
# several times as many as any usual id of its column has.
CROWDED_SHARE = 0.1
FEWEST_CROWDED = 50
TIMES_THE_OTHERS = 3
_MENDS = {
    UNREADABLE_TIME: "Give the times' pattern, as in --set 'ingest.time_format=%d.%m.%Y %H:%M', or "
    "name another column as ingest.columns.timestamp.",
    ROUNDED_ID: "Its last digits are lost, so different ids have become one. Export the ids as "
    "text, and do not open and save the file in a spreadsheet.",
    **dict.fromkeys(
        ["user id is empty", "POI id is empty"],
        "An id such as `-`, `-1` or all zeros counts as empty. To go on without those rows, raise "
        "ingest.max_bad_share. If they are real ids, set ingest.ids_as_written=true.",
    ),
    "unknown time zone": "Export zones as names such as America/New_York, or as offsets.",
}
_SCALE = (
    "If the coordinates are degrees times ten million, add --set ingest.coordinate_scale=1e7; for "
    "a million, 1e6. Metres are not read."
)
_GO_ON_WITHOUT = (
    "To go on without coordinates, add --set ingest.allow_no_coordinates=true. The lists then "
    "cannot prefer what is near, there are no distances, maps or radius, `popular` has only the "
    "area `all`, and local time is that of ingest.timezone."
)
_WITHOUT: Guesses = {"ingest.allow_no_coordinates": True}
_PAIRS = {"latitude": "longitude", "lat_lon": "lon_lat", "end_latitude": "end_longitude"}
_SWAPS = _PAIRS | {second: first for first, second in _PAIRS.items()}


@dataclass
class RowCounts:
    """Counts of the rows of one dump."""

    read: int = 0
    located: int = 0  # good rows with a known location
    swappable: int = 0  # rows whose latitude is too large, but would do as a longitude
    wide: int = 0  # rows whose longitude would not do as a latitude
    scaled: int = 0  # rows whose coordinates look like degrees times a million or more
    scaled_far: int = 0  # those of them that would be off the Earth as millionths of a degree
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[dict[str, object]]] = field(default_factory=dict)
    # By role and id, the rows of each doubtful id. "" stands for each block's busiest other id.
    crowds: Counter[tuple[str, str]] = field(default_factory=Counter)

    def count(self, rows: Rows) -> None:
        """Add a block's rows, all but the reasons of the bad ones."""
        latitude, longitude = (rows.values[name].to_numpy() for name in ("latitude", "longitude"))
        self.read += len(rows.good)
        self.located += int((rows.is_located & rows.good).sum())
        for role in ("user_id", "poi_id"):
            ids, counts = rows.values[role].drop_null().value_counts().flatten()
            is_doubtful = pc.match_substring_regex(ids, DOUBTFUL_PLACEHOLDERS)
            self.crowds[role, ""] += pc.max(counts.filter(pc.invert(is_doubtful))).as_py() or 0
            for at in np.flatnonzero(is_doubtful):
                self.crowds[role, ids[at].as_py()] += counts[at].as_py()
        self.wide += int((np.abs(longitude) > 90).sum())
        if (too_large := rows.faults.get(LATITUDE_OUT_OF_RANGE)) is not None:
            self.swappable += int((too_large & is_known(longitude, latitude)).sum())
            is_scaled = too_large & (np.abs(latitude) > 1e5) & (latitude % 1 == 0)
            self.scaled += int(is_scaled.sum())
            self.scaled_far += int((is_scaled & ~is_known(latitude / 1e6, longitude / 1e6)).sum())


def check_has_locations(reader: CheckinReader, settings: IngestSettings) -> None:
    """Raise a `Question` if neither the dump nor the file of places has columns of coordinates."""
    if reader.has_locations or settings.allow_no_coordinates:
        return
    sample = reader.chosen.sample
    setting = "ingest.columns"
    unused = sorted(set.intersection(*(set(end.unused) for end in reader.ends)))
    guesses = _guess_locations(sample, unused, setting, len(reader.ends))
    mend = "Give the file of places with --pois, or name"
    if reader.places and not guesses:
        sample = reader.places.columns.sample
        setting = "ingest.poi_columns"
        guesses = _guess_locations(sample, reader.places.columns.unused, setting, ends=1)
        mend = "Neither has the file of places. If that has them, name"
    raise Question(
        f"It has no coordinates. {mend} the columns with --set {setting}.latitude=NAME --set "
        f"{setting}.longitude=NAME, or one with both as lat_lon or lon_lat. It has: "
        f"{sample.offer(range(len(sample.names)))}. {_GO_ON_WITHOUT}",
        guesses or _WITHOUT,
    )


def about_coordinates(tally: RowCounts, reader: CheckinReader) -> Question | None:
    """The question, if the coordinates seem to be swapped or not to be degrees."""
    if tally.swappable > max(tally.read / 100, min(5, tally.read - 1), 20 * tally.wide):
        swaps: Guesses = {
            f"ingest.columns.{_SWAPS[role]}": name
            for role, name in reader.names.items()
            if role in _SWAPS
        }
        flags = (f"--set {shlex.quote(f'{key}={name}')}" for key, name in swaps.items())
        return Question(
            f"Latitude and longitude seem swapped: {tally.swappable:,} latitudes exceed 90. "
            f"Swap them with {' '.join(flags)}.",
            swaps,
        )
    if tally.scaled > tally.read / 2:
        return Question(
            f"{tally.scaled:,} of its {tally.read:,} rows have a {LATITUDE_OUT_OF_RANGE}. {_SCALE}",
            {"ingest.coordinate_scale": 1e7 if tally.scaled_far else 1e6},
        )
    return None


def why_refused(
    tally: RowCounts, settings: IngestSettings, reader: CheckinReader
) -> Question | None:
    """The cause and the mend, if the dump must be refused whole."""
    if question := about_coordinates(tally, reader):
        return question
    reasons = tally.reasons.copy()
    # Bikes are often left away from any station. That is no fault of the export, unless most are.
    if reasons[NO_STATION] <= tally.read / 2:
        del reasons[NO_STATION]
    bad = reasons.total()
    if bad > settings.max_bad_share * tally.read or tally.reasons.total() == tally.read:
        reason, count = reasons.most_common(1)[0]
        example = tally.examples[reason][0]
        mend = _MENDS.get(reason, "Mend the export, or check ingest.columns.")
        return Question(
            f"{bad:,} of its {tally.read:,} rows are bad, and ingest.max_bad_share allows "
            f"{settings.max_bad_share:.0%}. The commonest reason, in {count:,}, is: {reason} "
            f"(line {example['line']}: {example['text']!r}). "
            f"{_SCALE if tally.scaled > count / 2 else mend}"
        )
    for (role, value), count in tally.crowds.items() if not settings.ids_as_written else ():
        others = tally.crowds[role, ""]
        fewest = max(CROWDED_SHARE * tally.read, FEWEST_CROWDED, TIMES_THE_OTHERS * others)
        if value and others and count >= fewest:
            return Question(
                f"The {role} {value!r} is on {count:,} of its {tally.read:,} rows, so it may stand "
                "for none. If so, export it as empty. If it is a real id, add "
                "--set ingest.ids_as_written=true."
            )
    if reader.places and not reader.listed_share and not tally.located:
        places = reader.places.columns.sample
        ids = sorted(reader.first_poi_ids)[:3]
        return Question(
            f"None of its places, such as {', '.join(map(repr, ids))}, is in the column "
            f"{reader.places.columns.names['poi_id']} of the file of places. That file has: "
            f"{places.offer(range(len(places.names)))}. Give a file with the same ids, or name the "
            "two columns of ids as ingest.columns.poi_id and ingest.poi_columns.poi_id."
        )
    if not tally.located and not settings.allow_no_coordinates:
        return Question(
            "No row has a location: latitude and longitude are empty or 0,0 throughout. Export "
            f"them, or give a file of places with the same POI ids as --pois. {_GO_ON_WITHOUT}",
            _WITHOUT,
        )
    return None


def _guess_locations(sample: Sample, unused: list[int], setting: str, ends: int) -> Guesses:
    pairs = Guesser(sample, unused).locations()
    if len(pairs) < ends:
        return {}
    guesses: Guesses = {}
    for prefix, (north, east) in zip(["", "end_"][:ends], pairs, strict=False):
        guesses[f"{setting}.{prefix}latitude"] = sample.label(north)
        guesses[f"{setting}.{prefix}longitude"] = sample.label(east)
    return guesses


def all_doubts(
    first: Doubt, settings: IngestSettings, open_with: Callable[[IngestSettings], CheckinReader]
) -> list[Doubt]:
    """The first doubt, and those that the user would meet next if its guesses are right.

    Args:
        open_with: Opens the file with some settings.
    """
    doubts = [first]
    guessed = set[str]()
    while set(doubts[-1].guesses) - guessed:
        guessed |= set(doubts[-1].guesses)
        settings = _with_guesses(settings, doubts[-1].guesses)
        try:
            _try_first_rows(open_with(settings), settings)
        except Question as question:
            if not set(question.doubt.guesses) & guessed:
                doubts.append(question.doubt)
        except UserError as error:
            doubts.append(Doubt(text=f"With the guesses below, there is this too. {error}"))
    return doubts


def _with_guesses(settings: IngestSettings, guesses: Guesses) -> IngestSettings:
    values = settings.model_dump(exclude_unset=True)
    for key, value in guesses.items():
        *sections, name = key.removeprefix("ingest.").split(".")
        section = values.setdefault(sections[0], {}) if sections else values
        section[name] = value
    return IngestSettings(**values)


def _try_first_rows(reader: CheckinReader, settings: IngestSettings) -> None:
    check_has_locations(reader, settings)
    rows = next(iter(reader))
    tally = RowCounts()
    tally.count(rows)
    if question := about_coordinates(tally, reader):
        raise question
    reader.events.check()
    if reader.night.has_clock and not reader.night.reading():
        raise Question(
            "Its times carry no zone. Unless its rows show a quiet night, ingest.timezone must say "
            "whether they are UTC or local.",
            options={"ingest.timezone": "local"},
        )
