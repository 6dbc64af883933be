"""What each experiment compares."""

from dataclasses import dataclass, field
from typing import Any

from models.settings import BASELINES, HEURISTICS, RANKED, RECURRENT
from pipelines.config.settings import Settings
from pipelines.store.digests import Record

SEEDED = ("st-clstm", "st-lstm", "lstm")
UNITS = (32, 64, 128, 256, 512)
BATCHES = (10, 32, 128)
TITLES = {
    "models": "Every model",
    "cold": "Cold start: users with fewer than 5 check-ins",
    "gates": "Gates: the others are fixed at 1",
    "heads": "What the cell adds under the ranker",
    "leak": "Which intervals the cell is given",
    "units": "Cell size",
    "batch": "Batch size, in windows",
}


@dataclass(frozen=True)
class Variant:
    """A model with some settings changed. It uses the unchanged model's learning rate.

    Attributes:
        name: The model's name.
        model: Changes to the `model.*` settings.
        train: Changes to the `train.*` settings.
        query_time: Whether the model is told the time of each target check-in.
    """

    name: str
    model: dict[str, Any] = field(default_factory=dict)
    train: dict[str, Any] = field(default_factory=dict)
    query_time: bool = False

    @property
    def is_unchanged(self) -> bool:
        return self == Variant(self.name)

    @property
    def record(self) -> Record:
        """The values that identify this variant in the names of stored trials."""
        changes = {"model": self.model, "train": self.train, "query_time": self.query_time}
        return Record("Variant", {"name": self.name, **changes})


def experiments(settings: Settings) -> dict[str, dict[str, Variant]]:
    """The chosen experiments' variants by label. The first of each is its reference."""
    units = settings.model.units or 128
    batch = settings.train.batch

    def cell(**changes: Any) -> Variant:
        return Variant("st-clstm", changes)

    every = {
        "models": {
            name: Variant(name) for name in (*RECURRENT, *BASELINES, *HEURISTICS, RANKED[0])
        },
        "gates": {
            "st-clstm": cell(),
            "time only": cell(closed_gates=("D1", "D2")),
            "distance only": cell(closed_gates=("T1", "T2")),
            "short term only": cell(closed_gates=("T2", "D2")),
            "long term only": cell(closed_gates=("T1", "D1")),
        },
        "heads": {name: Variant(name) for name in RANKED},
        "leak": {
            "from the previous check-in": cell(),
            "true next Δt (time known)": Variant("st-clstm", query_time=True),
            "next Δt and Δd (LEAKING)": cell(leak=True),
        },
        "units": {f"{units} units": cell()}
        | {f"{n} units": cell(units=n) for n in UNITS if n != units},
        "batch": {f"{batch} windows": cell()}
        | {f"{n} windows": Variant("st-clstm", train={"batch": n}) for n in BATCHES if n != batch},
    }
    models = settings.study.models
    chosen = {
        name: {label: v for label, v in every[name].items() if not models or v.name in models}
        for name in settings.study.experiments
    }
    return {name: variants for name, variants in chosen.items() if variants}
