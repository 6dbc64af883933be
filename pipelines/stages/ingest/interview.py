"""Finding every doubt about a file at once, by trying our own guesses on its first rows."""

from collections.abc import Callable

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.reading.checkins import CheckinReader
from pipelines.reading.questions import Question
from pipelines.stages.ingest.refusals import RowCounts, about_coordinates, check_has_locations
from pipelines.store.ledger import Doubt, Guesses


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
