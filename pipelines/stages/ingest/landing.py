"""Going through the input's files: which dumps they hold, and which of those must be read."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import cast

from pipelines.config.loading import flatten
from pipelines.config.settings import IngestSettings, Settings
from pipelines.errors import UserError
from pipelines.io.locations import sha256_of
from pipelines.reading.blocks import NoRows, plain
from pipelines.reading.checkins import CheckinReader
from pipelines.reading.columns.choosing import partition_role
from pipelines.reading.columns.layouts import Wanted
from pipelines.reading.description import Detected, Question, how_it_was_read, in_words
from pipelines.reading.formats import open_table
from pipelines.reading.formats.unpacking import CannotUnpack, unpack
from pipelines.reading.places import PlaceFile
from pipelines.reading.sources import Source, is_part, partitions_of
from pipelines.stages.ingest.catalogue import CatalogueIntake
from pipelines.stages.ingest.comparing import ReadAgain, earlier_zone, replace_corrected
from pipelines.stages.ingest.intake import StillBeingWritten, take_in
from pipelines.stages.ingest.refusals import all_doubts
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run
from pipelines.store.ledger import ID_DIGITS, Dump, record, remove_rows
from pipelines.store.summaries import Summary

log = logging.getLogger(__name__)


class Landing:
    """One run's pass over the input.

    Attributes:
        known: Every dump of the store by its id, this run's included.
        passed_over: Why each file was not read. This adds to it.
        cleaned_ids: For `user_id` and `poi_id`, spellings that this run has changed.
    """

    def __init__(
        self,
        settings: Settings,
        run: Run,
        earlier: list[Dump],
        passed_over: dict[str, str],
        catalogue: CatalogueIntake,
    ) -> None:
        self._settings = settings
        self._catalogue = catalogue
        self._run = run
        erasures = Erasures.read(run.store.root, settings.ingest.ids_as_written)
        self._erasures = erasures.sparing(dump.file for dump in earlier)
        self.known = {dump.id: dump for dump in earlier}
        self.passed_over = passed_over
        self.cleaned_ids: dict[str, set[str]] = {"user_id": set(), "poi_id": set()}

    def take_in(self, sources: list[Source]) -> Iterator[Dump]:
        """Yield the record of every dump in these files, after reading those that need it."""
        # By URL and stamp, the ids of the dumps within a file. It only saves unpacking and
        # hashing a landing folder's old files again every night.
        seen_file = self._run.store.root / "raw/seen.json"
        seen = seen_file.read_json() or {}
        for source in sources:
            url = source.location.url
            ids = seen.get(url, {}).get(source.stamp, [])
            if ids and not any(map(self._needs_reading, ids)):
                yield from (self.known[each] for each in ids)
                continue
            try:
                dumps = self._dumps_in(source)
            except StillBeingWritten:
                self.passed_over[url] = "still being written"
                continue
            seen[url] = {source.stamp: [dump.id for dump in dumps]}
            yield from dumps
        seen_file.write_json(self._erasures.redact(seen))

    @cached_property
    def read_with(self) -> Summary:
        """The settings that decide a dump's rows, and are not defaults."""
        others = {"reread", "max_bad_share", "max_unpacked_gb", "allow_no_coordinates"}
        changed = self._settings.ingest.model_dump(
            mode="json", exclude_defaults=True, exclude={*others, "poi_columns"}
        )
        return dict(flatten(changed, "ingest."))

    def _needs_reading(self, dump_id: str) -> bool:
        dump = self.known.get(dump_id)
        if dump is None or dump.status != "accepted":
            return dump is None or dump.status == "refused"
        return self._settings.ingest.reread and dump.read_with != self.read_with

    def _dumps_in(self, source: Source) -> list[Dump]:
        url = source.location.url
        places = self._catalogue.file
        dumps = []

        def is_unchanged() -> bool:
            entry = source.location.stat()
            return entry is None or entry.stamp == source.stamp

        with source.location.reading() as packed:
            try:
                for name, path in unpack(packed, url, self._settings.ingest.max_unpacked_gb):
                    content = sha256_of(path)[:ID_DIGITS]
                    if self._catalogue.is_the_file(content):
                        continue
                    dump = self._blank(self._id_of(content, name), name)
                    if not self._needs_reading(dump.id):
                        dumps.append(self.known[dump.id])
                    elif read := self._read(dump, path, places, is_unchanged):
                        dumps.append(read)
            except CannotUnpack as error:
                stand_in = hashlib.sha256(f"{url} {source.stamp}".encode()).hexdigest()[:ID_DIGITS]
                dumps.append(self._record(self._blank(stand_in, url).refused(str(error))))
        return dumps

    def _id_of(self, content: str, name: str) -> str:
        """A dump is known by its content, and by the `key=value` folders that add to its rows."""
        given = {plain(column) for _, column in self._settings.ingest.columns if column}
        given |= {plain(each.partition("=")[0]) for each in self._settings.ingest.only}
        added = {
            k: v for k, v in partitions_of(name).items() if partition_role(k) or plain(k) in given
        }
        if not added or (content in self.known and self.known[content].status != "refused"):
            return content
        return hashlib.sha256(json.dumps([content, added]).encode()).hexdigest()[:ID_DIGITS]

    def _read(
        self, dump: Dump, path: Path, places: PlaceFile | None, is_unchanged: Callable[[], bool]
    ) -> Dump | None:
        """The dump's record; None for an empty part of a larger export."""
        options = self._settings.ingest
        before = self.known.get(dump.id)
        if before and before.status == "accepted":
            dump = dump.model_copy(update={"rereads": before.rereads + 1})

        def open_with(settings: IngestSettings) -> CheckinReader:
            return CheckinReader(path, settings, places, partitions_of(dump.file))

        others = [each for each in self.known.values() if each.id != dump.id]
        store = self._run.store
        reading = options, store, is_unchanged, self._erasures, others
        try:
            reader = open_with(options)
            reader.assumed_zone = earlier_zone(reader, others)
            try:
                read = take_in(dump, reader, *reading)
            except ReadAgain:
                reader = open_with(options)
                reader.assumed_zone = "local"
                read = take_in(dump, reader, *reading)
            dump = self._in_place_of_corrected(read, others)
        except UserError as error:
            if not is_unchanged():
                raise StillBeingWritten from None
            if isinstance(error, NoRows) and is_part(dump.file):
                self.passed_over[dump.file] = "a part with no rows"
                return None
            dump = dump.refused(str(error), [error.doubt] if isinstance(error, Question) else [])
        if dump.doubts:
            doubts = all_doubts(dump.doubts[0], options, open_with)
            dump = dump.refused(in_words(doubts), doubts)
        if dump.status == "accepted":
            for role, cleaner in reader.cleaners.items():
                self.cleaned_ids[role] |= cleaner.changed
        elif dump.rereads:
            return dump.refused(f"Its rows stay as they were first read. {dump.error}")
        else:
            with suppress(UserError):
                table = open_table(path, options, Wanted(options.columns, "ingest.columns"))
                dump = dump.model_copy(update={"header": table.names})
        return self._record(dump)

    def _in_place_of_corrected(self, dump: Dump, others: list[Dump]) -> Dump:
        """Raise a UserError, and keep none of its rows, if it may or may not be a correction."""
        if dump.status != "accepted" or dump.rereads:
            return dump
        earlier = [each for each in others if each.file == dump.file and each.status == "accepted"]
        try:
            corrected = replace_corrected(self._run.store, dump, earlier)
        except UserError:
            remove_rows(self._run.store, dump)
            raise
        self.known |= {each.id: each for each in corrected}
        said = [
            "it corrects an earlier file of this name, and has replaced its rows of that period."
        ]
        return dump.model_copy(update={"warnings": dump.warnings + said}) if corrected else dump

    def _blank(self, dump_id: str, name: str) -> Dump:
        file = name.encode(errors="replace").decode()
        return Dump(id=dump_id, file=file, run_id=self._run.id, read_with=self.read_with)

    def _record(self, dump: Dump) -> Dump:
        before = self.known.get(dump.id)
        if before and before.status == "withdrawn":
            return before
        if before and dump.status == "refused":
            dump = dump.model_copy(update={"run_id": before.run_id})
        if dump.read:  # Forgotten users' rows are not counted, so the file is not one's own.
            self._erasures = self._erasures.sparing([dump.file])
        dump = Dump(**self._erasures.redact(dump.model_dump()))
        record(self._run.store, dump)
        self.known[dump.id] = dump
        if dump.status == "accepted":
            _log_reading(dump)
        return dump


def _log_reading(dump: Dump) -> None:
    log.info("%s: %s rows accepted, %s rejected", dump.file, dump.accepted, dump.rejected)
    for sentence in how_it_was_read(cast(Detected, dump.detected)):
        log.info("  %s", sentence)
