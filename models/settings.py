"""What can be set about a model and its training. Imports no torch, so a DAG file can read it."""

import json
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_settings import NoDecode

RankedName = Literal["st-clstm-head", "lstm-head", "head"]
RecurrentName = Literal["st-clstm", "st-lstm", "lstm", "gru", "rnn"]
BaselineName = Literal["st-rnn", "fpmc-lr", "prme-g", "ge"]
HeuristicName = Literal["counting", "favourites", "popularity"]
ModelName = Literal[RankedName, RecurrentName, BaselineName, HeuristicName]
RANKED, RECURRENT, BASELINES, HEURISTICS = map(
    get_args, (RankedName, RecurrentName, BaselineName, HeuristicName)
)
Gate = Literal["T1", "T2", "D1", "D2"]


class TrainingError(Exception):
    """Training cannot start or go on; the message says what to change."""


@dataclass(frozen=True, kw_only=True)
class Family:
    """What follows from a model's name. Other modules ask this, and never test the name.

    Attributes:
        learns_from: Which check-ins a full training reads, in words.
        has_ranker: Whether it is trained on a sample of past nights, and then warm each night.
        has_weights: False for a heuristic, which only counts.
        is_for_experiments: Whether it is never published.
        can_leak: Whether `model.leak` applies to it.
        sizes: The default sizes of a place's embedding and of the recurrent state.
        full_every_days: The default of that setting.
    """

    learns_from: str = "those that pass the k-core filter"
    has_ranker: bool = False
    has_weights: bool = True
    is_for_experiments: bool = False
    can_leak: bool = False
    sizes: tuple[int, int] = (64, 128)
    full_every_days: float = 0


_RANKER = Family(
    learns_from="the recent ones (train.recent_days), sampled if very many",
    has_ranker=True,
    sizes=(32, 64),
    full_every_days=7,
)
_HEURISTIC = Family(learns_from="nothing, since a counting rule does not learn", has_weights=False)
FAMILIES: dict[str, Family] = {
    **dict.fromkeys(RANKED, _RANKER),
    **dict.fromkeys(RECURRENT, Family(can_leak=True)),
    **dict.fromkeys(BASELINES, Family(is_for_experiments=True)),
    **dict.fromkeys(HEURISTICS, _HEURISTIC),
}


def as_list(value: Any, separator: str = ",") -> Any:
    """Turn the text of a list into its items. Any other value is returned as it is.

    >>> as_list("Home, Gym"), as_list('["Food, Drink", "Gym"]'), as_list("")
    (['Home', 'Gym'], ['Food, Drink', 'Gym'], [])

    Args:
        separator: A regular expression for the commas that stand between items.

    Raises:
        ValueError: If the text has the brackets of JSON, and is not JSON.
    """
    if not isinstance(value, str):
        return value
    text = value.strip()
    if re.fullmatch(r"\[.*\]|\[\s*[\"'].*", text, re.DOTALL):
        try:
            return json.loads(text)
        except ValueError:
            raise ValueError('write a list as a,b or as JSON, such as ["a", "b"]') from None
    return [item.strip() for item in re.split(separator, text) if item.strip()]


def as_words(value: Any) -> Any:
    """`as_list` for items that are single words, which spaces separate too."""
    return as_list(value, r"[,\s]")


class ModelSettings(BaseModel):
    """The model and its size."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: ModelName = Field("st-clstm-head", description="The model to train.")
    units: int | None = Field(
        None, ge=1, description="Size of the recurrent state: 64 with the ranker, else 128."
    )
    embedding: int | None = Field(
        None, ge=1, description="Size of a place's embedding: 32 with the ranker, else 64."
    )
    dropout: float = Field(0.3, ge=0, lt=1, description="Dropout on embeddings and states.")
    negatives: int = Field(
        256, ge=0, description="Sampled negatives of a recurrent baseline; 0 is the full softmax."
    )
    closed_gates: Annotated[tuple[Gate, ...], NoDecode, BeforeValidator(as_words)] = Field(
        (), description="Gates fixed at 1, of `T1,T2,D1,D2`."
    )
    text: bool = Field(
        False, description="Let the ranker read the words of categories, names and descriptions."
    )
    trees: bool = Field(True, description="Blend boosted trees into a nightly ranker's `next`.")
    leak: bool = Field(
        False, description="Feed the paper's Δt and Δd to the next check-in. Never published."
    )

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def sizes(self) -> tuple[int, int]:
        """The size of a place's embedding and of the recurrent state, with defaults filled in."""
        embedding, units = self.family.sizes
        return self.embedding or embedding, self.units or units


class TrainSettings(BaseModel):
    """The training loop."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    epochs: int = Field(30, ge=1, description="The most passes over the training data.")
    patience: int | None = Field(
        None,
        ge=1,
        description="Stop after this many epochs with no gain: 1 for a nightly ranker, else 2.",
    )
    batch: int = Field(32, ge=1, description="Windows in a batch.")
    window: int = Field(32, ge=1, description="Consecutive check-ins in a window.")
    learning_rate: float = Field(0.004, gt=0, description="Adam's step size.")
    validation_cases: int = Field(
        10_000, ge=1, description="The most validation check-ins scored after each epoch."
    )
    test_cases: int = Field(
        50_000, ge=1, description="The most test check-ins scored by a nightly run."
    )
    holdout_days: int = Field(
        7, ge=0, description="The last days, gaps not counted, on which a full training is judged."
    )
    recent_days: int = Field(
        365, ge=1, description="A nightly ranker learns from the queries of this many last days."
    )
    examples: int | None = Field(
        None,
        ge=1,
        description="The most examples in a nightly ranker's epoch. Unset: 150,000 to 400,000.",
    )
    full_every_days: float | None = Field(
        None,
        ge=0,
        description="Days between full trainings: 7 with the ranker, else 0, which is every night.",
    )
    processes: int = Field(1, ge=1, description="Above 1, train under torchrun: one for each GPU.")
    on_spark: bool = Field(False, description="Let Spark's executors count the place statistics.")
    seed: int = Field(0, ge=0, lt=2**32, description="Seed of every random choice.")
    device: str = Field(
        "auto",
        pattern=r"^(auto|cpu|cuda(:\d+)?)$",
        description="`auto` (CUDA where there is one), `cpu`, `cuda` or `cuda:N`.",
    )
