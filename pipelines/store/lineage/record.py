"""The record of a model version: where it came from, how it measured, and what was decided."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from pipelines.config.settings import Settings
from pipelines.config.tables import any_needs
from pipelines.store.digests import digest, settings_record
from pipelines.store.figures.comparison import Comparison, TableFigures
from pipelines.store.lineage.sources import Sources
from pipelines.store.summaries import Summary


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings that a warm start must share with its parent.

    Attributes:
        model: The setting `model.name`.
        settings: A digest of the sections `model` and `prepare`, and of whether moves are ranked.
        inputs: `friends` or `check-ins`. None for a model of format 1.
    """

    model: str
    settings: str
    inputs: str | None

    @staticmethod
    def of(settings: Settings) -> "Recipe":
        return Recipe(
            model=settings.model.name,
            settings=digest(
                settings_record("model", settings.model),
                settings_record("prepare", settings.prepare),
                *([] if any_needs("moves", settings.recommend.tables) else ["no move ranker"]),
            ),
            inputs="friends" if settings.friends else "check-ins",
        )


@dataclass(frozen=True, kw_only=True)
class Fit:
    """How a version was trained, and its metrics on single check-ins that it was not trained on.

    Attributes:
        test: The metrics, as `models.evaluation.protocols.measure` returns them.
        rules: The same metrics for each heuristic, by its name.
        best_epoch: Counted from 1. 0 for a heuristic.
        update_seconds: The time spent on weight updates.
        continued_from: The parent of a warm start, or None after a full training.
    """

    test: Summary = field(default_factory=dict)
    rules: dict[str, Summary] = field(default_factory=dict)
    best_epoch: int = 0
    update_seconds: float = 0
    continued_from: str | None = None

    @property
    def cases(self) -> int:
        return self.test.get("cases", 0)

    @property
    def mrr(self) -> float:
        return self.test["mrr"]

    @property
    def counting_mrr(self) -> float:
        return self.rules["counting"]["mrr"]


@dataclass(frozen=True, kw_only=True)
class ChampionCheck:
    """A candidate and the champion on the same cases, which neither was trained on.

    Attributes:
        version: The champion's number.
        since: When the check-ins begin that the cases are made of.
        over_champion: For each table, the candidate beside the champion.
        champion_over_baseline: For each table, the champion beside the baseline.
    """

    version: str
    since: datetime
    over_champion: dict[str, Comparison]
    champion_over_baseline: dict[str, Comparison]


@dataclass(frozen=True, kw_only=True)
class Check:
    """What the gate decides on.

    A full training has two fits. The first is measured, and the second, which has learnt from the
    held-out days too, is registered. A warm start has one fit, which is measured and registered.

    Attributes:
        holdout: When the held-out days begin, or None if there are none.
        no_holdout_because: Why there are none.
        tables: The measured fit beside the baseline on the held-out days.
        final_tables: The same for the registered fit.
        final_mrr: The registered fit's MRR on the cases of `Fit.test`, if `next` was not judged.
        champion: The measured fit beside the champion of its time.
        no_champion_because: Why it was not measured beside a champion.
        is_finite: Whether the registered fit's weights and scores are finite.
        is_own: False for a warm start of an earlier release, which has its parent's figures.
    """

    holdout: datetime | None = None
    no_holdout_because: str | None = None
    tables: dict[str, TableFigures] = field(default_factory=dict)
    final_tables: dict[str, TableFigures] = field(default_factory=dict)
    final_mrr: float | None = None
    champion: ChampionCheck | None = None
    no_champion_because: str | None = None
    is_finite: bool = True
    is_own: bool = True

    @property
    def next(self) -> Comparison:
        """The figures of the table `next`. They have no cases if no days were held out."""
        return self.tables.get("next", Comparison())


@dataclass(frozen=True, kw_only=True)
class Standing:
    """What has been decided about a version. It is the only part of the record that changes.

    Attributes:
        verdict: The gate's, or None before the gate has seen the version.
        is_rolled_back: Whether someone has rolled back from it, and not returned to it.
        baseline_tables: The tables on which the gate found it behind the baseline.
    """

    verdict: Literal["passed", "rejected"] | None = None
    is_rolled_back: bool = False
    baseline_tables: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Lineage:
    """All that is recorded of one version. `tags.py` reads and writes it.

    Attributes:
        version: Its number in the registry. Empty until it is registered.
        fingerprint: A digest of its check-ins and settings.
        as_of: The cutoff of the run that trained it.
        full_as_of: The cutoff of the full training that it is, or descends from.
        full_mrr: That full training's `Fit.mrr`.
    """

    version: str = ""
    fingerprint: str
    as_of: datetime
    full_as_of: datetime
    full_mrr: float
    recipe: Recipe
    sources: Sources
    fit: Fit
    check: Check
    standing: Standing = Standing()

    @property
    def is_warm(self) -> bool:
        return self.fit.continued_from is not None

    @property
    def learnt_until(self) -> datetime:
        """It was trained on no check-in from this time on."""
        if self.is_warm and self.check.is_own and self.check.holdout:
            return self.check.holdout
        return self.sources.until

    @property
    def measured_model(self) -> str:
        """The model that its figures were measured on, in words."""
        if not self.check.is_own:
            return f"an ancestor of version {self.version}"
        if self.is_warm:
            return f"version {self.version}"
        return f"the first fit of version {self.version}"
