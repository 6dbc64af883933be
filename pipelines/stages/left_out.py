"""The users whom the settings keep out of all training and all tables."""

from dataclasses import dataclass

from pipelines.config.settings import PrepareSettings
from pipelines.io.locations import locate
from pipelines.reading.side_files import read_ids


@dataclass(frozen=True)
class LeftOut:
    """The sorted ids in the files of `prepare.opted_out` and `prepare.bots`."""

    opted_out: list[str]
    bots: list[str]

    @staticmethod
    def read(settings: PrepareSettings) -> "LeftOut":
        """Raise a UserError if a file is missing, or could be misread."""

        def ids(url: str | None, setting: str) -> list[str]:
            return read_ids(locate(url), "user_id", setting) if url else []

        return LeftOut(
            opted_out=ids(settings.opted_out, "prepare.opted_out"),
            bots=ids(settings.bots, "prepare.bots"),
        )
