"""The specification of each published table.

Scoring, the gate, the checks, the manifest, rollback, `forget` and the pages all follow from it.
"""

from dataclasses import dataclass
from typing import Literal

TableName = Literal[
    "next",
    "discover",
    "by_time",
    "popular",
    "similar",
    "audience",
    "after",
    "after_place",
    "after_area",
]
# What a model must be able to do to make a table: put places in order, which any model can; give
# their probabilities, which no heuristic can; or rank moves, which it must be trained for.
Skill = Literal["order", "probabilities", "moves"]
# What a list is scored on. `pipelines.evaluation.outcomes` finds them.
Cases = Literal[
    "first check-in",
    "new places",
    "slots",
    "moves",
    "new places after it",
    "first visitors",
    "new users",
]


@dataclass(frozen=True, kw_only=True)
class Measure:
    """How a table is scored on what people did after its night.

    Attributes:
        window_days: How long after the night a check-in can still be a target.
        baseline: What the baseline lists, in words.
    """

    cases: Cases
    metric: Literal["mrr@10", "ndcg@10"]
    window_days: int
    baseline: str


@dataclass(frozen=True, kw_only=True)
class Table:
    """One published table.

    Attributes:
        keys: The columns that identify one list. The rows are sorted by the first.
        listed: The column that its lists are made of.
        needs: What a model must be able to do to make it. None if it is always counted.
        follows: The table whose verdict at the gate it shares, if it has none of its own.
        measure: None if it is not scored by itself.
        by_default: Whether it is made when `recommend.tables` is not set.
    """

    name: TableName
    keys: tuple[str, ...]
    listed: str = "poi_id"
    needs: Skill | None = None
    follows: TableName | None = None
    measure: Measure | None = None
    by_default: bool = True

    @property
    def is_by_user(self) -> bool:
        return self.keys[0] == "user_id"

    @property
    def is_by_place(self) -> bool:
        return self.keys[0] in ("poi_id", "from_poi_id")

    @property
    def is_gated(self) -> bool:
        """Whether the gate, the scorecard and tuning measure it."""
        return self.needs is not None and self.follows is None and self.measure is not None


_TABLES = [
    Table(
        name="next",
        keys=("user_id",),
        needs="order",
        measure=Measure(
            cases="first check-in",
            metric="mrr@10",
            window_days=7,
            baseline="a user's recent favourites",
        ),
    ),
    Table(
        name="discover",
        keys=("user_id",),
        needs="order",
        measure=Measure(
            cases="new places",
            metric="ndcg@10",
            window_days=30,
            baseline="the unvisited places with the most visitors",
        ),
    ),
    Table(
        name="by_time",
        keys=("user_id", "slot_start"),
        needs="order",
        measure=Measure(
            cases="slots",
            metric="mrr@10",
            window_days=2,  # The last slot ends within two days.
            baseline="a user's recent favourites, those of the same hours first",
        ),
    ),
    Table(
        name="popular",
        keys=("area",),
        measure=Measure(
            cases="new users",
            metric="mrr@10",
            window_days=30,
            baseline="the places with the most visitors of all time",
        ),
    ),
    Table(
        name="similar",
        keys=("poi_id",),
        listed="similar_poi_id",
        measure=Measure(
            cases="new places after it",
            metric="ndcg@10",
            window_days=30,
            baseline="the most visited places of the area",
        ),
    ),
    Table(
        name="audience",
        keys=("poi_id",),
        listed="user_id",
        needs="probabilities",
        follows="discover",
        measure=Measure(
            cases="first visitors",
            metric="ndcg@10",
            window_days=30,
            baseline="the people who have lately tried the most new places in the area",
        ),
        by_default=False,
    ),
    Table(
        name="after",
        keys=("user_id", "from_poi_id"),
        needs="moves",
        measure=Measure(
            cases="moves",
            metric="mrr@10",
            window_days=7,
            baseline="where the user and others have moved on to, and what is near and well liked",
        ),
    ),
    # The lookup reads these together with `after`, so the three are scored and served as one.
    Table(name="after_place", keys=("from_poi_id",), needs="moves", follows="after"),
    Table(name="after_area", keys=("area",), needs="moves", follows="after"),
]
SPECS: dict[str, Table] = {table.name: table for table in _TABLES}
# How each table is scored that has a measure, and each that the gate measures.
MEASURES = {name: table.measure for name, table in SPECS.items() if table.measure}
GATED = {name: measure for name, measure in MEASURES.items() if SPECS[name].is_gated}


def any_needs(skill: Skill, names: list[TableName]) -> bool:
    """Whether a model needs the skill to make one of these tables."""
    return any(SPECS[name].needs == skill for name in names)


def filtered_as(table: str) -> tuple[str, ...]:
    """The tables whose own filters hold for this one, the weaker first."""
    shared = {"after_place": ("after",), "after_area": ("after", "after_place")}
    return (*shared.get(table, ()), table)  # The lookup reads the tables for moves as one.
