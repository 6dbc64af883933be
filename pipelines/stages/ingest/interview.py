"""Finding every doubt about a file at once, by trying our own guesses on its first rows."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.reading.checkins import CheckinReader, Rows
from pipelines.reading.questions import Question
from pipelines.reading.values.coordinates import is_known
from pipelines.stages.ingest.refusals import Tally, about_coordinates, check_has_locations
from pipelines.store.ledger import Doubt, Guesses
from pipelines.zones import zones_at

NIGHT_HOURS = (1, 2, 3, 4)
# Times are guessed to be local if, read as UTC, this much more of them would be in those hours.
MORE_AT_NIGHT = 0.03
ROWS_FOR_ZONE = 20_000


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
    tally = Tally()
    tally.count(rows)
    if question := about_coordinates(tally, reader):
        raise question
    if reader.assumes_utc and not settings.timezone:
        raise _about_zone(rows)


def _about_zone(rows: Rows) -> Question:
    """Few people check in at night, which tells local times from UTC far from Greenwich."""
    values = rows.values.filter(rows.good)[:ROWS_FOR_ZONE]
    latitude, longitude = (values[name].to_numpy() for name in ("latitude", "longitude"))
    is_located = is_known(latitude, longitude)
    text = "Its times carry no zone, and are read as UTC unless ingest.timezone names one."
    if not is_located.any():
        return Question(text, options={"ingest.timezone": "UTC"})
    zones = Counter(zones_at(latitude[is_located], longitude[is_located]))
    ((commonest, _),) = zones.most_common(1)
    setting: Guesses = {"ingest.timezone": commonest if len(zones) == 1 else "local"}

    written = pd.DatetimeIndex(values["timestamp"].to_pandas())
    if_local = np.isin(written.hour, NIGHT_HOURS).mean()
    if_utc = np.isin(written.tz_convert(commonest).hour, NIGHT_HOURS).mean()
    if if_utc > 2 * if_local + MORE_AT_NIGHT:
        return Question(f"{text} They look local: few of them are at night.", setting)
    return Question(f"{text} If they are local, take the # off its line.", options=setting)
