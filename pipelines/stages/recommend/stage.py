"""The recommend stage."""

from contextlib import suppress

import numpy as np

from expectations.wording import counted
from models.settings import TrainingError
from models.training.devices import pick_device
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.processes import release_freed_memory
from pipelines.reader import Night
from pipelines.reading.side_files import read_exclusions
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.census import take_census
from pipelines.scoring.controls import dismissed_table, served_nights
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer, statistics_cutoffs
from pipelines.scoring.users import recent_nights
from pipelines.scoring.visibility import POLICY_FILE
from pipelines.spark.session import kept_open
from pipelines.stages.checks import SuiteRunner
from pipelines.stages.recommend.evidence import about_no_sensitive_place, about_unmatched_lists
from pipelines.stages.recommend.job import (
    ScoringJob,
    write_part,
)
from pipelines.stages.recommend.page_data import dormant_places
from pipelines.stages.recommend.writing import write_all
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Run
from pipelines.store.manifests import DISMISSED_TABLE, TABLES, Tables, is_whole
from pipelines.store.registry import Registry, Version
from pipelines.store.summaries import (
    NO_VERSION,
    PrepareSummary,
    PromoteSummary,
    RecommendSummary,
)

NO_CLOCK = (
    "Most recent check-ins have a date but no time of day, so every slot of `by_time` has the list "
    "of `next`."
)


def recommend(settings: Settings, run: Run) -> RecommendSummary:
    """Write every table into the run's folder, and check it.

    Raises:
        UserError: If a blocking check fails, the filters leave no place, or the model is gone.
    """
    checks = SuiteRunner(settings, run)
    excluded = read_exclusions(settings)
    everyone = run.summary_of(PrepareSummary).all_users
    offered, warnings = _offered(settings, run)
    with kept_open():
        scorer = _scorer(settings, run, excluded)
        release_freed_memory()
        (run.folder / "tables").delete()
        written = write_all(ScoringJob(settings, run, scorer, offered), everyone)
    catalogue = scorer.catalogue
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
    alerts = _about_unmatched(catalogue)
    summary = RecommendSummary(
        users=listed,
        model_share=float(from_model / max(sum(each.next_rows for each in written), 1)),
        tables={name: dict(table) for name, table in tables.items()},
        held_back=catalogue.held_back(),
        popular_days=catalogue.popularity.window_days,
        control_share=settings.recommend.control_share,
        warnings=alerts + warnings + _about_the_rules(catalogue, everyone - listed),
        alerts=alerts,
    )
    return checks.conclude(summary)


def _scorer(settings: Settings, run: Run, excluded: Exclusions) -> Scorer:
    """Load the serving model, judge the places, and keep that judgement with the run."""
    registry = Registry(settings, run.store)
    promoted = run.summary_of(PromoteSummary)
    version = _version(promoted.serving.version, registry)
    model = registry.load(version) if version else FALLBACK
    model.settle_on("cpu" if settings.recommend.on_spark else _device(settings))
    sample, activity = take_census(settings, run, statistics_cutoffs(model, run.as_of))
    catalogue = Catalogue.of(
        sample.histories, settings.recommend, sample.place_stats, excluded, activity=activity
    )
    (run.folder / POLICY_FILE).write_bytes(catalogue.visibility.model_dump_json().encode())
    if version:
        policy = catalogue.for_table("next").visibility
        registry.put_beside_weights(version, POLICY_FILE, policy.model_dump_json())
    (run.folder / "dormant.json").write_json(dormant_places(catalogue, activity))
    return Scorer(model, catalogue, sample.zones, run.as_of, tuple(promoted.baseline_tables))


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


def _version(number: str, registry: Registry) -> Version | None:
    if number == NO_VERSION:
        return None
    if (version := registry.version(number)) is None:
        raise UserError(f"Version {number} is gone from MLflow. Run train again.")
    return version


def _device(settings: Settings) -> str:
    """This task need not run on the worker that trained, nor have its GPU."""
    with suppress(TrainingError):
        return str(pick_device(settings.train.device))
    return "cpu"
