"""The one rule for who makes a table. It chooses the rows' maker, and gives `served_by`."""

from collections.abc import Collection

from models.catalog import Model
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from pipelines.config.tables import Skill, Table
from pipelines.scoring.lists import FALLBACK


def maker_of(table: Table, model: Model, baseline_tables: Collection[str] = ()) -> Model:
    """The serving model, or `FALLBACK` for the table's baseline.

    Args:
        baseline_tables: The tables that the gate or a lasting fall keeps from the model.
    """
    is_kept_from_it = (table.follows or table.name) in baseline_tables
    return model if table.needs in _skills(model) and not is_kept_from_it else FALLBACK


def _skills(model: Model) -> list[Skill]:
    skills: list[Skill] = ["order"]
    if not isinstance(model, Heuristic):
        skills.append("probabilities")
    if isinstance(model, Network) and model.moves:
        skills.append("moves")
    return skills
