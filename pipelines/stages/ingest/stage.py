"""The ingest stage."""

import hashlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.disk import sha256_of
from pipelines.io.locations import locate
from pipelines.stages.ingest.intake import take_in
from pipelines.stages.ingest.layouts import Wanted
from pipelines.stages.ingest.places import PlaceList
from pipelines.stages.ingest.reader import open_table
from pipelines.stages.ingest.sources import Source, find_sources
from pipelines.stages.ingest.unpacking import unpack
from pipelines.store.layout import Run
from pipelines.store.ledger import Dump, list_dumps, record
from pipelines.store.summaries import IngestSummary

log = logging.getLogger(__name__)
_PLACES_MEMBER = re.compile(r"(poi|venue|place)[^/!]*$|\.(item|geo)$", re.I)


def ingest(settings: Settings, run: Run) -> IngestSummary:
    """Take in every dump that the store lacks. Good ones stay even if one is refused."""
    store = run.store
    sources, passed_over = find_sources(settings.input, [store.root, store.published])
    earlier = {dump.id: dump for dump in list_dumps(store)}
    # Only saves unpacking and hashing a landing folder's old files again every night.
    seen_file = store.root / "raw/seen.json"
    intake = _Intake(settings, run, dict(earlier), seen_file.read_json() or {}, passed_over)
    met = {dump.id: dump for source in sources for dump in intake.dumps_of(source)}
    seen_file.write_json(intake.seen)

    dumps = [d for d in met.values() if d.run_id == run.id and d.status != "withdrawn"]
    refused = [dump for dump in met.values() if dump.status == "refused"]
    dumps += [dump for dump in refused if dump not in dumps]
    for dump in met.values():
        if dump not in dumps:
            passed_over[dump.file] = (
                "withdrawn" if dump.status == "withdrawn" else "already taken in"
            )
    new = [dump for dump in dumps if dump.status == "accepted"]
    summary = IngestSummary(
        read=sum(dump.read for dump in dumps),
        accepted=sum(dump.accepted for dump in dumps),
        rejected=sum(dump.rejected for dump in dumps),
        new_dumps=len(new),
        dumps=[dump.model_dump() for dump in dumps],
        passed_over=passed_over,
        warnings=_warnings(new, refused, list(earlier.values())),
    )
    # A refusal fails the run that first meets it. It does not hold up later good dumps for ever.
    if refused and (not new or any(dump.run_id == run.id for dump in refused)):
        causes = [f"{dump.file} was refused. {dump.error}" for dump in refused]
        more = [f"And {len(causes) - 5} more."] if len(causes) > 5 else []
        raise UserError("\n".join(causes[:5] + more), {**summary.to_dict(), "warnings": []})
    if not any(dump.status == "accepted" for dump in intake.known.values()):
        raise UserError(
            f"No dump was found in {', '.join(settings.input)} ({len(passed_over)} files were "
            "passed over), and the store has none. Put a dump there, or correct the input.",
            summary.to_dict(),
        )
    return summary


@dataclass
class _Intake:
    settings: Settings
    run: Run
    known: dict[str, Dump]
    seen: dict[str, dict[str, list[str]]]  # by URL, then by stamp: the ids of the dumps within
    passed_over: dict[str, str]
    places_ids: set[str] = field(default_factory=set)

    def dumps_of(self, source: Source) -> Iterator[Dump]:
        url = source.location.url
        ids = self.seen.get(url, {}).get(source.stamp, [])
        if ids and all(i in self.known and self.known[i].status != "refused" for i in ids):
            yield from (self.known[i] for i in ids)
            return
        places, ids = self._places, []
        with source.location.reading() as packed:
            members = unpack(packed, url, self.settings.ingest.max_unpacked_gb)
            while True:
                try:
                    name, path = next(members)
                except StopIteration:
                    break
                except UserError as error:
                    stand_in = hashlib.sha256(f"{url} {source.stamp}".encode()).hexdigest()
                    yield self._record(self._blank(stand_in, url).refused(str(error)))
                    return
                dump = self._blank(sha256_of(path), name)
                if dump.id in self.places_ids:
                    continue
                if dump.id not in self.known or self.known[dump.id].status == "refused":
                    dump = take_in(dump, path, self.settings.ingest, places, self.run.store)
                    if (entry := source.location.stat()) and entry.stamp != source.stamp:
                        (self.run.store.checkins / f"{dump.id}.parquet").delete()
                        (self.run.store.rejected / f"{dump.id}.parquet").delete()
                        self.passed_over[url] = "still being written"
                        return
                    self._record(dump)
                ids.append(dump.id)
                yield self.known[dump.id]
        self.seen[url] = {source.stamp: ids}

    def _blank(self, digest: str, name: str) -> Dump:
        return Dump(id=digest[:20], file=name.encode(errors="replace").decode(), run_id=self.run.id)

    def _record(self, dump: Dump) -> Dump:
        before = self.known.get(dump.id)
        if before and before.status == "withdrawn":
            return before
        if before and dump.status == "refused":
            dump = dump.model_copy(update={"run_id": before.run_id})
        record(self.run.store, dump)
        self.known[dump.id] = dump
        if dump.status == "accepted":
            log.info("%s: %s rows accepted, %s rejected", dump.file, dump.accepted, dump.rejected)
            log.info("  read as %s", "; ".join(f"{k}={v!r}" for k, v in dump.detected.items()))
        return dump

    @cached_property
    def _places(self) -> PlaceList | None:
        if not self.settings.pois:
            return None
        location, options = locate(self.settings.pois), self.settings.ingest
        if location.stat() is None:
            raise UserError(f"There is no file {location}. Correct --pois.")
        wanted, found = Wanted(options.poi_columns, "ingest.poi_columns", is_places=True), []
        try:
            with location.reading() as packed:
                for name, path in unpack(packed, "", options.max_unpacked_gb):
                    if not name or _PLACES_MEMBER.search(name):
                        found.append(
                            PlaceList.read(open_table(path, options, wanted), options.max_bad_share)
                        )
                        self.places_ids.add(self._blank(sha256_of(path), name).id)
            if len(found) != 1:
                raise UserError(f"It holds {len(found)} files of places. Unpack it and name one.")
        except UserError as error:
            raise UserError(f"The places in {location} cannot be read. {error}") from None
        log.info("%s: places read as %s", location, found[0].summary)
        return found[0]


def _warnings(new: list[Dump], refused: list[Dump], earlier: list[Dump]) -> list[str]:
    warnings = [] if new else ["No new dump has arrived."]
    for dump in refused:
        warnings.append(f"{dump.file} is still refused. {dump.error}")
    for dump in new:
        if dump.without_location > dump.accepted / 10:
            warnings.append(f"{dump.without_location:,} rows of {dump.file} have no location.")
        same_name = [o for o in earlier if o.file == dump.file and o.id != dump.id]
        if old := next((o for o in reversed(same_name) if o.status == "accepted"), None):
            warnings.append(
                f"{dump.file} has new content, and the rows of its earlier version are kept. If it "
                f"corrects them, take those out with `nextpoi dumps withdraw {old.id}`."
            )
    return warnings
