"""The ingest stage, and what an operator should know after it."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from expectations.wording import counted
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.reading.description import in_words, without_repeats
from pipelines.reading.sources import check_no_table_format, find_sources
from pipelines.stages.ingest.catalogue import CatalogueIntake, Taken
from pipelines.stages.ingest.landing import Landing
from pipelines.store.layout import Run, Store
from pipelines.store.ledger import Dump, list_dumps
from pipelines.store.summaries import IngestSummary, Summary

MOST_CAUSES = 5
STILL_REFUSED = "is still refused", "are still refused"
MOST_ALIKE = 3  # A folder may have a thousand parts with the same fault.
_EXAMPLES = re.compile(r"\d[\d,]*|(['\"]).*?\1")  # what differs between such parts


def ingest(settings: Settings, run: Run) -> IngestSummary:
    """Take in the new dumps and the file of places. Good dumps stay even if one is refused.

    Raises:
        UserError: If a dump or the file of places is refused, or if the store has no dump at all.
    """
    store = run.store
    sources, passed_over = find_sources(settings.input, [store.root, store.published])
    check_no_table_format(passed_over)
    earlier = list_dumps(store)
    catalogue = CatalogueIntake(settings, store)
    landing = Landing(settings, run, earlier, passed_over, catalogue)
    met = list({dump.id: dump for dump in landing.take_in(sources)}.values())

    new = [dump for dump in met if dump.run_id == run.id and dump.status == "accepted"]
    refused = [dump for dump in met if dump.status == "refused"]
    dumps = new + refused
    handled = {dump.id for dump in new + refused}
    known = [dump for dump in met if dump.id not in handled]
    for dump in known:
        passed_over[dump.file] = "withdrawn" if dump.status == "withdrawn" else "already taken in"
    untouched = [dump for dump in earlier if dump.id not in handled]
    has_dumps = any(dump.status == "accepted" for dump in landing.known.values())
    places = catalogue.take_in() if has_dumps else Taken()
    summary = IngestSummary(
        read=sum(dump.read for dump in dumps),
        accepted=sum(dump.accepted for dump in dumps),
        rejected=sum(dump.rejected for dump in dumps),
        dumps=[dump.model_dump() for dump in dumps],
        passed_over=passed_over,
        places=places.summary,
        warnings=[
            *places.warnings,
            *about_dumps(new, refused, not settings.ingest.allow_no_coordinates),
            *about_changed_settings(known, earlier, landing.read_with, bool(new)),
            *about_split_ids(store, untouched, landing.cleaned_ids),
        ],
    )
    summary = replace(summary, alerts=about_refusals(refused, *STILL_REFUSED))
    # A refusal fails the run that first meets it. It does not hold up later good dumps for ever.
    if refused and (not new or any(dump.run_id == run.id for dump in refused)):
        causes = about_refusals(refused, "was refused", "were refused")
        more = [f"And {len(causes) - MOST_CAUSES} more."] if len(causes) > MOST_CAUSES else []
        raise UserError(
            "\n\n".join(causes[:MOST_CAUSES] + more), {**summary.to_dict(), "warnings": []}
        )
    if not has_dumps:
        reasons = sorted(set(passed_over.values()))
        why = f" ({len(passed_over)} were passed over: {'; '.join(reasons)})" if reasons else ""
        raise UserError(
            f"No dump was found in {', '.join(settings.input)}{why}, and the store has none. "
            "Put a dump there, or correct the input.",
            summary.to_dict(),
        )
    return summary


def about_dumps(new: list[Dump], refused: list[Dump], needs_locations: bool = True) -> list[str]:
    """Warnings about this run's dumps."""
    warnings = [] if new else ["No new dump has arrived."]
    warnings += about_refusals(refused, *STILL_REFUSED)
    files: dict[str, list[str]] = {}
    for dump in new:
        for warning in dump.warnings:
            files.setdefault(warning, []).append(dump.file)
        if needs_locations and dump.without_location > dump.accepted / 10:
            lacking = dump.without_location
            have = "has" if lacking == 1 else "have"
            warnings.append(f"{counted(lacking, 'row')} of {dump.file} {have} no location.")
    return warnings + [f"{_some(names)}: {warning}" for warning, names in files.items()]


def about_refusals(refused: list[Dump], of_one: str, of_several: str) -> list[str]:
    """Why the dumps are refused, said once for all that have the same header and trouble."""
    groups: dict[tuple[str, ...], list[Dump]] = {}
    for dump in refused:
        has_guesses = any(doubt.guesses for doubt in dump.doubts)
        trouble = "" if has_guesses else _EXAMPLES.sub("", dump.error or "")
        groups.setdefault((trouble, *dump.header), []).append(dump)
    messages = []
    for first, *others in groups.values():
        if not others:
            messages.append(f"{first.file} {of_one}. {first.error}")
            continue
        doubts = without_repeats(doubt for dump in (first, *others) for doubt in dump.doubts)
        messages.append(
            f"{first.file} and {len(others):,} more like it {of_several}. "
            f"{in_words(doubts) if doubts else first.error}"
        )
    return messages


def about_changed_settings(
    known: list[Dump], earlier: list[Dump], now: Summary, is_any_new: bool
) -> list[str]:
    """Say how to apply changed settings to the `known` dumps of the input, which were not read.

    It is said on the first run with these settings, and on any run with no new dump.
    """
    stale = [d for d in known if d.status == "accepted" and (d.read_with or {}) != now]
    latest = next((d for d in reversed(earlier) if d.status == "accepted"), None)
    if not stale or (is_any_new and latest and latest.read_with in (now, None)):
        return []
    then = stale[0].read_with or {}
    changed = sorted(key for key in {*then, *now} if then.get(key) != now.get(key))
    was = "was" if stale[0].read_with is not None else "may have been"
    return [
        f"{_some([dump.file for dump in stale])} {was} read with another {' and '.join(changed)}, "
        "and the stored rows are unchanged. To read the input anew with today's "
        "settings, run once more with --set ingest.reread=true."
    ]


def about_split_ids(store: Store, earlier: list[Dump], changed: dict[str, set[str]]) -> list[str]:
    """Warn if the store holds, as they were written, ids that this run has cleaned.

    Args:
        store: The store.
        earlier: Its dumps that were not read in this run.
        changed: For `user_id` and `poi_id`, the written spellings of the cleaned ids.
    """
    spellings = {role: pa.array(list(ids)) for role, ids in changed.items() if ids}
    for dump in earlier if spellings else []:
        if dump.status != "accepted" or dump.allowed_id_cleaning:
            continue
        with (
            (store.checkins / f"{dump.id}.parquet").reading() as path,
            pq.ParquetFile(path) as file,
        ):
            for batch in file.iter_batches(columns=list(spellings)):
                for role, ids in spellings.items():
                    if found := batch[role].filter(pc.is_in(batch[role], ids))[:1].to_pylist():
                        return [
                            f"The store has the {role} {found[0]!r} as {dump.file} wrote it, and "
                            "this run has cleaned that id, so there are now two. To keep ids as "
                            "written, set ingest.ids_as_written=true. Then, or to clean the old "
                            "dumps instead, run once with those files as input and with "
                            "--set ingest.reread=true."
                        ]
    return []


def _some(files: list[str]) -> str:
    more = f" and {len(files) - MOST_ALIKE:,} more" if len(files) > MOST_ALIKE else ""
    return ", ".join(files[:MOST_ALIKE]) + more
