"""The recommend stage."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from math import ceil

import numpy as np

from expectations.wording import counted
from models.catalog import Model
from models.errors import TrainingError
from models.recommenders.network import Network
from models.recommenders.ranked import RankedNetwork
from models.training.devices import pick_device
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.evaluation.nights import MANY_PLACES
from pipelines.memory import release_freed_memory
from pipelines.reader import Night
from pipelines.reading.exclusions import read_exclusions
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.controls import dismissed_table, served_nights
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer, statistics_cutoffs
from pipelines.scoring.rotation import recent_nights
from pipelines.scoring.visibility import POLICY_FILE
from pipelines.spark.session import kept_open
from pipelines.stages.checks import Checks
from pipelines.stages.recommend.census import take_census
from pipelines.stages.recommend.job import (
    FileWriter,
    ScoringJob,
    Written,
    score_on_spark,
    write_part,
)
from pipelines.stages.recommend.page_data import dormant_places
from pipelines.stages.recommend.place_tables import place_files, write_audience, write_files
from pipelines.stages.recommend.scorecard import (
    keep_scorecard,
    latest_night_accuracy,
    scorecard_cutoffs,
)
from pipelines.stages.recommend.threads import in_threads
from pipelines.stages.recommend.unmatched import about_no_sensitive_place, about_unmatched_lists
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Run
from pipelines.store.manifests import DISMISSED_TABLE, TABLES, Tables, is_whole
from pipelines.store.prepared import Prepared, read_group
from pipelines.store.registry import Registry, Version
from pipelines.store.summaries import (
    NO_VERSION,
    PrepareSummary,
    PromoteSummary,
    RecommendSummary,
    TrainSummary,
)

NO_CLOCK = (
    "Most recent check-ins have a date but no time of day, so every slot of `by_time` has the list "
    "of `next`."
)


def recommend(settings: Settings, run: Run) -> RecommendSummary:
    """Write every table into the run's folder and check it, then score the earlier nights.

    Raises:
        UserError: If a blocking check fails, the filters leave no place, or the model is gone.
    """
    checks = Checks(settings, run)
    registry = Registry(settings, run.store)
    excluded = read_exclusions(settings)
    with kept_open():
        summary, sample = _make_tables(settings, run, registry, excluded, checks)
    # The model and the catalogue, with all that they know of each place, have left room.
    release_freed_memory()
    warnings = []
    alerts = []
    try:
        reality = latest_night_accuracy(run.store.published, sample, run.as_of)
    except (UserError, FileNotFoundError) as error:
        reality = None
        warnings.append(f"The last published tables could not be scored: {error}")
    if reality:
        registry.log(run.summary_of(TrainSummary).mlflow_run, {"reality": reality})
    try:
        warnings += keep_scorecard(settings, run, sample, excluded)
    except UserError as error:  # The lists matter more than their figures.
        alerts.append(f"The scorecard was not updated. {error}")
    alerts = summary.alerts + alerts
    warnings = alerts + summary.warnings + warnings
    return checks.conclude(replace(summary, reality=reality, alerts=alerts, warnings=warnings))


def _make_tables(
    settings: Settings, run: Run, registry: Registry, excluded: Exclusions, checks: Checks
) -> tuple[RecommendSummary, Prepared]:
    """Return what was made, and the users on whom earlier nights are to be scored."""
    everyone = run.summary_of(PrepareSummary).all_users
    version = _serving_version(run, registry)
    model = _loaded(settings, registry, version) if version else FALLBACK
    behind = run.summary_of(PromoteSummary).baseline_tables
    cutoffs = [*statistics_cutoffs(model, run.as_of), *scorecard_cutoffs(run)]
    sample, activity = take_census(settings, run, cutoffs)
    catalogue = Catalogue.of(
        sample.histories, settings.recommend, sample.place_stats, excluded, activity=activity
    )
    (run.folder / POLICY_FILE).write_bytes(catalogue.visibility.model_dump_json().encode())
    if version:
        policy = catalogue.for_table("next").visibility
        registry.put_beside_weights(version, POLICY_FILE, policy.model_dump_json())
    (run.folder / "dormant.json").write_json(dormant_places(catalogue, activity))
    del activity  # Scoring needs the room.
    release_freed_memory()
    scorer = Scorer(model, catalogue, sample.zones, run.as_of, tuple(behind))
    offered, warnings = _offered(settings, run)
    job = ScoringJob(settings, run, scorer, offered)

    (run.folder / "tables").delete()
    written = _write(job, everyone)
    tables: Tables = {
        name: {
            "rows": sum(each.rows.get(name, 0) for each in written),
            "served_by": "baseline" if scorer.maker(name) == FALLBACK else "model",
            "files": [each.files[name] for each in written if name in each.files],
        }
        for name in TABLES
        if name in settings.recommend.tables
    }
    if "after" in tables and (near := scorer.move_lists().near):
        tables["after"]["near"] = near
    if (pairs := dismissed_table(settings, run.store, excluded)) is not None:
        file = write_part(pairs, run, DISMISSED_TABLE, 0)
        tables[DISMISSED_TABLE] = {"rows": len(pairs), "files": [file]}
    if catalogue.clock.is_missing and "by_time" in tables:
        tables["by_time"]["note"] = NO_CLOCK
        warnings.append(f"{NO_CLOCK} Export times, or take `by_time` out of recommend.tables.")
    checks.results += [result for each in written for result in each.checks]
    listed = sum(each.users for each in written)
    from_model = sum(each.from_model for each in written)
    return RecommendSummary(
        users=listed,
        model_share=float(from_model / max(sum(each.next_rows for each in written), 1)),
        tables={name: dict(table) for name, table in tables.items()},
        reality=None,
        held_back=catalogue.held_back(),
        popular_days=catalogue.popularity.window_days,
        control_share=settings.recommend.control_share,
        warnings=warnings + _about_the_rules(catalogue, everyone - listed),
        alerts=_about_unmatched(catalogue),
    ), sample


def _about_the_rules(catalogue: Catalogue, users_without_list: int) -> list[str]:
    warnings = []
    if catalogue.rules.radius_km and np.isnan(catalogue.places.latitude).all():
        warnings.append("No place has coordinates, so recommend.radius_km has no effect.")
    warnings += about_no_sensitive_place(catalogue.visibility, catalogue.places)
    if users_without_list > 0:
        left_out = counted(users_without_list, "user")
        warnings.append(f"The rules in recommend.* leave {left_out} with no list.")
    return warnings


def _about_unmatched(catalogue: Catalogue) -> list[str]:
    alerts = []
    for own in {id(c): c for c in map(catalogue.for_table, catalogue.rules.tables)}.values():
        alerts += about_unmatched_lists(own.visibility, own.places, own.excluded.dismissed)
    return list(dict.fromkeys(alerts))


def _offered(settings: Settings, run: Run) -> tuple[tuple[Night, ...], list[str]]:
    """The nights that count for rotation, and a warning for each one that is damaged."""
    if not settings.recommend.for_table("discover").rotation:
        return (), []
    nights = []
    warnings = []
    for night in recent_nights(list(served_nights(run.store)), run.as_of):
        if all(is_whole(night.root, f) for f in night.manifest["tables"]["discover"]["files"]):
            nights.append(night)
        else:
            warnings.append(f"Rotation leaves out the damaged night {night.manifest['as_of']}.")
    return tuple(nights), warnings


def _serving_version(run: Run, registry: Registry) -> Version | None:
    number = run.summary_of(PromoteSummary).serving.version
    if number == NO_VERSION:
        return None
    if (version := registry.version(number)) is None:
        raise UserError(f"Version {number} is gone from MLflow. Run train again.")
    return version


def _loaded(settings: Settings, registry: Registry, version: Version) -> Model:
    model = registry.load(version)
    if isinstance(model, Network) and not settings.recommend.on_spark:
        # This task need not run on the worker that trained, nor have its GPU.
        with suppress(TrainingError):
            model.to(pick_device(settings.train.device))
    if isinstance(model, RankedNetwork):
        model.keep_catalogue()
    return model


def _write(job: ScoringJob, users: int) -> list[Written]:
    """Write the files of each group of users in order, and those of the tables by place."""
    size = job.settings.recommend.users_per_file
    groups = [range(begin, begin + size) for begin in range(0, users, size)]
    read = partial(read_group, job.run.prepared)

    def score(group: range) -> list[Written]:
        return job.score(read(group))

    def write(file: FileWriter) -> list[Written]:
        return [file()]

    files = place_files(job)
    # The files by place keep the other cores busy while the last users are scored.
    if job.settings.recommend.on_spark:
        written = score_on_spark(job, len(groups)) + write_files(job, files)
    elif len(groups) == 1 or len(job.scorer.catalogue.places) >= MANY_PLACES:
        # Millions of places leave room for only one group at a time.
        share = ceil(len(files) / len(groups))
        written = []
        for at, group in enumerate(groups):
            written += in_threads(job.writers(read(group)) + files[at * share : (at + 1) * share])
    else:
        works = [partial(score, group) for group in groups]
        written = list(chain(*in_threads(works + [partial(write, file) for file in files])))
    return written + write_audience(job, len(groups))
