"""The one table of Python names that have moved since they were released, and its import hook.

Programs written against a release, and the code that MLflow stored with its models, still use the
old names. They keep working, with a DeprecationWarning that gives the new name. The table covers
`pipelines` too. It lives here because `models` is the package that every other one may import.

When you move or rename a module or a top-level name, add it to `MOVED` or `RENAMED`.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# A released module, and the modules that now hold its names. For a package, its new path.
MOVED: dict[str, list[str]] = {
    "models.baselines": ["models.recommenders.baselines"],
    "models.baselines.fpmc_lr": ["models.recommenders.baselines.fpmc_lr"],
    "models.baselines.ge": ["models.recommenders.baselines.ge"],
    "models.baselines.pairwise": ["models.recommenders.baselines.pairwise"],
    "models.baselines.prme_g": ["models.recommenders.baselines.prme_g"],
    "models.baselines.st_rnn": ["models.recommenders.baselines.st_rnn"],
    "models.batches": ["models.data.batches"],
    "models.catalog": ["models.catalog", "models.recommenders.weights"],
    "models.cells": ["models.nn.cells"],
    "models.counting": ["models.recommenders.heuristics"],
    "models.crowd": ["models.features.place_statistics"],
    "models.devices": ["models.training.devices", "models.nn.tensors"],
    "models.evaluation": ["models.evaluation.protocols"],
    "models.filtered": ["models.recommenders.k_core"],
    "models.fused": ["models.nn.fused"],
    "models.geography": ["models.data.geography"],
    "models.head": ["models.recommenders.ranked", "models.nn.ranker"],
    "models.head_inputs": ["models.features.ranker_inputs", "models.features.query"],
    "models.histories": ["models.data.histories"],
    "models.metrics": ["models.evaluation.metrics"],
    "models.network": [
        "models.recommenders.network", "models.data.batches", "models.data.vocabulary",
        "models.features.corpus", "models.nn.embeddings",
    ],
    "models.new_places": ["models.features.explore"],
    "models.optimizers": ["models.training.optimizers"],
    "models.own_places": ["models.features.revisit"],
    "models.plain": ["models.recommenders.recurrent"],
    "models.queries": ["models.data.queries"],
    "models.recurrence": ["models.nn.recurrence"],
    "models.sampling": ["models.data.negatives"],
    "models.scores": ["models.recommenders.scores"],
    "models.shards": ["models.data.shards"],
    "models.standard_cells": ["models.nn.standard_cells"],
    "models.training": ["models.training.loop", "models.training.checkpoints", "models.fitting"],
    "pipelines.class_archive": ["pipelines.spark.class_archive"],
    "pipelines.cli": ["pipelines.cli.parsing"],
    "pipelines.commands": ["pipelines.cli.commands"],
    "pipelines.configuration": ["pipelines.config.loading"],
    "pipelines.download": ["pipelines.operations.download"],
    "pipelines.evaluation": ["pipelines.experiments.evaluate"],
    "pipelines.ingest": ["pipelines.stages.ingest"],
    "pipelines.ingest.coordinates": ["pipelines.stages.ingest.coordinates"],
    "pipelines.ingest.delimited": [
        "pipelines.stages.ingest.delimited", "pipelines.stages.ingest.splitting",
    ],
    "pipelines.ingest.intake": ["pipelines.stages.ingest.intake"],
    "pipelines.ingest.layouts": ["pipelines.stages.ingest.layouts", "pipelines.io.column_names"],
    "pipelines.ingest.ledger": ["pipelines.store.ledger"],
    "pipelines.ingest.lines": ["pipelines.stages.ingest.lines"],
    "pipelines.ingest.places": [
        "pipelines.stages.ingest.places", "pipelines.stages.ingest.place_text",
    ],
    "pipelines.ingest.reader": [
        "pipelines.stages.ingest.reader", "pipelines.stages.ingest.formats",
        "pipelines.stages.ingest.instants",
    ],
    "pipelines.ingest.records": [
        "pipelines.stages.ingest.json_records", "pipelines.stages.ingest.parquet",
    ],
    "pipelines.ingest.sources": ["pipelines.stages.ingest.sources"],
    "pipelines.ingest.stage": ["pipelines.stages.ingest.stage", "pipelines.stages.ingest.landing"],
    "pipelines.ingest.tables": ["pipelines.stages.ingest.tables"],
    "pipelines.ingest.times": [
        "pipelines.stages.ingest.times", "pipelines.stages.ingest.time_zones",
    ],
    "pipelines.ingest.unpacking": ["pipelines.stages.ingest.unpacking"],
    "pipelines.locations": ["pipelines.io.locations", "pipelines.io.base", "pipelines.io.disk"],
    "pipelines.io.s3": ["pipelines.io.s3_connection"],
    "pipelines.manifests": ["pipelines.store.manifests"],
    "pipelines.prepare": ["pipelines.stages.prepare"],
    "pipelines.prepare.filtering": ["pipelines.stages.prepare.filtering"],
    "pipelines.prepare.places": ["pipelines.stages.prepare.places"],
    "pipelines.prepare.sequences": [
        "pipelines.stages.prepare.sequences", "pipelines.released_calls",
    ],
    "pipelines.prepare.stage": [
        "pipelines.stages.prepare.stage", "pipelines.stages.prepare.tables",
        "pipelines.spark.tables", "pipelines.released_calls",
    ],
    "pipelines.prepared": ["pipelines.store.prepared"],
    "pipelines.printing": ["pipelines.cli.printing"],
    "pipelines.publishing": ["pipelines.stages.publish.stage", "pipelines.store.manifests"],
    "pipelines.quality": ["pipelines.stages.validate"],
    "pipelines.quality.checks": ["pipelines.stages.checks"],
    "pipelines.quality.profile": ["pipelines.stages.validate.profile"],
    "pipelines.quality.stage": ["pipelines.stages.validate.stage"],
    "pipelines.recommend": ["pipelines.stages.recommend"],
    "pipelines.recommend.audience": ["pipelines.scoring.context"],
    "pipelines.recommend.evidence": ["pipelines.stages.recommend.evidence"],
    "pipelines.recommend.lists": ["pipelines.scoring.lists"],
    "pipelines.recommend.personal": ["pipelines.scoring.personal"],
    "pipelines.recommend.popular": ["pipelines.scoring.popular"],
    "pipelines.recommend.reality": ["pipelines.stages.recommend.delayed_evaluation"],
    "pipelines.recommend.reasons": ["pipelines.scoring.reasons"],
    "pipelines.recommend.samples": ["pipelines.stages.recommend.samples"],
    "pipelines.recommend.stage": ["pipelines.stages.recommend.stage", "pipelines.store.rewriting"],
    "pipelines.reports": ["pipelines.stages.report"],
    "pipelines.reports.pages": ["pipelines.stages.report.pages"],
    "pipelines.reports.plots": ["pipelines.stages.report.plots"],
    "pipelines.reports.quality": ["pipelines.stages.report.quality"],
    "pipelines.reports.recommendations": ["pipelines.stages.report.recommendations"],
    "pipelines.reports.stage": ["pipelines.stages.report.stage"],
    "pipelines.retention": ["pipelines.stages.publish.retention"],
    "pipelines.rollback": ["pipelines.operations.rollback"],
    "pipelines.s3": ["pipelines.io.s3", "pipelines.io.s3_connection"],
    "pipelines.settings": ["pipelines.config.settings"],
    "pipelines.spark": ["pipelines.spark.session"],
    "pipelines.stages": ["pipelines.runner"],
    "pipelines.stages.prepare.holdout": ["models.data.busy_days"],
    "pipelines.stages.prepare.numbering": ["pipelines.spark.tables"],
    "pipelines.stages.prepare.stage": ["pipelines.stages.prepare.holdout", "models.data.busy_days"],
    "pipelines.stages.prepare.sequences": ["pipelines.released_calls"],
    "pipelines.stages.prepare.tables": [
        "pipelines.stages.prepare.numbering", "pipelines.released_calls",
    ],
    "pipelines.stages.promote.gate": ["pipelines.released_calls"],
    "pipelines.stages.recommend.scorecard": ["pipelines.released_calls"],
    "pipelines.stages.train.fitting": ["pipelines.released_calls"],
    "pipelines.stages.train.measuring": ["pipelines.released_calls"],
    "pipelines.stages.train.stage": ["pipelines.stages.train.measuring"],
    "pipelines.stages.warm_start": ["pipelines.released_calls", "pipelines.store.lineage.rule"],
    "pipelines.store": [
        "pipelines.store.layout", "pipelines.store.digests", "pipelines.store.formats",
        "pipelines.store.summaries",
    ],
    "pipelines.store.scorecard": ["pipelines.store.figures"],
    "pipelines.study": ["pipelines.experiments.study"],
    "pipelines.study.report": ["pipelines.experiments.study.report"],
    "pipelines.study.trials": ["pipelines.experiments.study.trials"],
    "pipelines.study.variants": ["pipelines.experiments.study.variants"],
    "pipelines.synthetic": ["pipelines.experiments.synthetic"],
    "pipelines.text_files": ["pipelines.io.text_files"],
    "pipelines.training": ["pipelines.stages.train"],
    "pipelines.training.fitting": [
        "pipelines.stages.train.fitting", "models.nightly", "pipelines.released_calls",
    ],
    "pipelines.training.promotion": ["pipelines.stages.promote.stage", "pipelines.released_calls"],
    "pipelines.training.registry": ["pipelines.store.registry"],
    "pipelines.training.served": ["pipelines.mlflow_model"],
    "pipelines.training.stage": ["pipelines.stages.train.stage", "pipelines.stages.warm_start"],
    "pipelines.training.worker": ["pipelines.stages.train.worker"],
    "pipelines.zones": ["pipelines.stages.zones"],
}  # fmt: skip

# A name in a released module, and what it is called now.
RENAMED: dict[str, dict[str, str]] = {
    "models.batches": {"Pass": "EpochPlan"},
    "models.counting": {"CountingRule": "Heuristic"},
    "models.crowd": {"AREA": "NEIGHBOURHOOD", "Crowd": "PlaceStatistics"},
    "models.filtered": {"FilteredNetwork": "KCoreNetwork"},
    "models.head": {
        "HeadNetwork": "RankedNetwork",
        "OWN_QUERIES_AT_ONCE": "REVISIT_QUERIES_AT_ONCE",
        "EMBEDDING_PACE": "EMBEDDING_LR_FACTOR",
    },
    "models.head_inputs": {
        "Discoveries": "ExploreExamples",
        "Examples": "RankerExamples",
        "OTHERS_PLACE": "EXPLORE",
        "OWN_SAMPLE": "REVISIT_SAMPLE",
        "OwnInputs": "RevisitInputs",
        "QUESTION_FEATURES": "QUERY_FEATURES",
        "question_features": "query_features",
    },
    "models.network": {"NOT_ASKED": "IGNORED_LABEL", "Table": "EmbeddingTable"},
    "models.new_places": {
        "Candidates": "ExploreCandidates",
        "new_place_features": "explore_features",
    },
    "models.own_places": {
        "MOST_PLACES": "MAX_CANDIDATES",
        "OwnPlaces": "RevisitCandidates",
        "own_places": "revisit_candidates",
    },
    "models.plain": {"PlainNetwork": "RecurrentNetwork"},
    "models.queries": {"ALWAYS_ASKED": "MAX_QUERIES"},
    "models.settings": {
        "HEADS": "RANKED",
        "HeadName": "RankedName",
        "PLAIN": "RECURRENT",
        "PlainName": "RecurrentName",
        "RULES": "HEURISTICS",
        "RuleName": "HeuristicName",
    },
    "models.training": {"Trainer": "make_trainer"},
    "pipelines.recommend.audience": {"Audience": "ServingContext"},
    "pipelines.recommend.reality": {"against_reality": "evaluate_published"},
    "pipelines.settings": {"Moment": "UtcTime"},
    "pipelines.training.fitting": {"WARM_PACE": "WARM_LR_FACTOR"},
}

# Released constants that nothing reads any more, with the values that they had.
RETIRED: dict[str, Any] = {
    "models.queries.NEW_SHARE": 0.25,
    "models.queries.SLOT_SHARE": 0.25,
    "pipelines.prepare.filtering.ROUNDS_PER_JOB": 3,
}

# By today's module and class: a released attribute, and what it is called now.
RENAMED_ATTRIBUTES: dict[str, dict[str, dict[str, str]]] = {
    "models.evaluation.protocols": {"Cases": {"crowd": "place_stats"}},
    "models.features.corpus": {"Corpus": {"crowd": "place_stats"}},
    "models.features.place_statistics": {"PlaceStatistics": {"last_night": "nightly_cutoff"}},
    "models.recommenders.network": {
        "Network": {"lessons": "training_rows", "questions": "training_task"}
    },
    "models.recommenders.scores": {"Scores": {"own": "revisits"}},
    "pipelines.scoring.context": {
        "ServingContext": {"censor": "apply_filters", "crowd": "place_stats"}
    },
    "pipelines.store.registry": {"Registry": {"crown": "set_champion"}},
}

# By module and class: released methods that `pipelines.released_calls` now has as functions.
RETIRED_METHODS: dict[str, dict[str, list[str]]] = {
    "pipelines.scoring.context": {"ServingContext": ["unknown_categories"]},
    "pipelines.store.registry": {"Registry": ["trained_on"], "Version": ["erasures", "may_serve"]},
}


def install() -> None:
    """Make the released names importable. Importing `models` or `pipelines` does this."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """Takes over the import of the modules in the tables, and leaves all others alone."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED and name not in RENAMED and name not in RENAMED_ATTRIBUTES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _SourceLoader(name, spec.origin)
            return spec
        is_package = any(other.startswith(f"{name}.") for other in MOVED)
        return ModuleSpec(name, _EmptyLoader(), is_package=is_package)  # type: ignore[arg-type]


class _SourceLoader(SourceFileLoader):
    """Loads a module that exists, then adds the released names that it no longer has."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _forward_names(module)
        for owner, attributes in RENAMED_ATTRIBUTES.get(module.__name__, {}).items():
            for old, new in attributes.items():
                setattr(getattr(module, owner), old, _forwarded_attribute(owner, old, new))
        for owner, methods in RETIRED_METHODS.get(module.__name__, {}).items():
            for name in methods:
                setattr(getattr(module, owner), name, _retired_method(owner, name))


class _EmptyLoader:
    """Stands in for a module whose file is gone."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _warn(module.__name__, MOVED[module.__name__][0])
        _forward_names(module)


def _forward_names(module: ModuleType) -> None:
    old = module.__name__
    homes, renamed = MOVED.get(old, [old]), RENAMED.get(old, {})

    def find(name: str) -> Any:
        if name == "__all__" and not hasattr(module, "__file__"):
            names = [each for home in homes for each in vars(import_module(home))]
            return [each for each in [*names, *renamed] if not each.startswith("_")]
        if f"{old}.{name}" in RETIRED:
            _warn(f"{old}.{name}", "unused")
            return RETIRED[f"{old}.{name}"]
        # Python asks a package for a submodule's name before it imports that submodule.
        is_submodule = PathFinder.find_spec(f"{old}.{name}", vars(module).get("__path__", []))
        if not (name.startswith("__") or is_submodule or f"{old}.{name}" in MOVED):
            new = renamed.get(name, name)
            for home in homes:
                if new in (found := vars(import_module(home))):
                    _warn(f"{old}.{name}", f"{home}.{new}")
                    return found[new]
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = find


def _forwarded_attribute(owner: str, old: str, new: str) -> property:
    def get(instance: Any) -> Any:
        _warn(f"{owner}.{old}", f"{owner}.{new}")
        return getattr(instance, new)

    return property(get)


def _retired_method(owner: str, name: str) -> property:
    def get(instance: Any) -> Any:
        _warn(f"{owner}.{name}", "unused")
        return getattr(import_module("pipelines.released_calls"), name).__get__(instance)

    return property(get)


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} is now {new}.", DeprecationWarning, stacklevel=3)
