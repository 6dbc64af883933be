"""The ingest stage."""

from dataclasses import replace

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.reading.sources import check_no_table_format, find_sources
from pipelines.stages.ingest import warnings
from pipelines.stages.ingest.catalogue import CatalogueIntake, Taken
from pipelines.stages.ingest.landing import Landing
from pipelines.store.layout import Run
from pipelines.store.ledger import list_dumps
from pipelines.store.summaries import IngestSummary

MOST_CAUSES = 5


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
            *warnings.about_dumps(new, refused, not settings.ingest.allow_no_coordinates),
            *warnings.about_changed_settings(known, earlier, landing.read_with, bool(new)),
            *warnings.about_split_ids(store, untouched, landing.cleaned_ids),
        ],
    )
    summary = replace(summary, alerts=warnings.about_refusals(refused, *warnings.STILL_REFUSED))
    # A refusal fails the run that first meets it. It does not hold up later good dumps for ever.
    if refused and (not new or any(dump.run_id == run.id for dump in refused)):
        causes = warnings.about_refusals(refused, "was refused", "were refused")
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
