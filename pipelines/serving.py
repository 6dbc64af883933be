"""Load a saved model and get lists from it. Public: every model in MLflow calls this module."""

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pandas as pd
import pyarrow as pa

from models import catalog
from pipelines.scoring.lists import next_places
from pipelines.scoring.visibility import POLICY_FILE, Visibility
from pipelines.store.prepared import histories_of

__all__ = ["LoadedModel", "load_model"]


def load_model(path: str | os.PathLike[str]) -> "LoadedModel":
    """Load the file `model.pt` of a registered model, whichever release wrote it.

    The visibility policy is read from the file beside it. Without that file it is the default one.
    """
    policy_file = Path(path).with_name(POLICY_FILE)
    policy = (
        Visibility.model_validate_json(policy_file.read_bytes()) if policy_file.exists() else None
    )
    return LoadedModel(catalog.load(Path(path)), policy)


@dataclass(frozen=True)
class LoadedModel:
    """A trained model that takes and returns pandas DataFrames."""

    model: catalog.Model
    visibility: Visibility | None = None

    def predict(self, history: pd.DataFrame, as_of: str | datetime | None = None) -> pd.DataFrame:
        """Compute the `next` table for the users in `history`, under the visibility policy.

        Args:
            history: Rows of a run's `prepared/history`. Popularity is counted from these alone.
            as_of: The time that the lists are for; check-ins from then on are ignored. By default
                it is the second after the newest check-in.
        """
        histories, user_ids = histories_of(pa.Table.from_pandas(history))
        cutoff = int(pd.Timestamp(as_of).timestamp()) if as_of else int(histories.time.max()) + 1
        histories, known = histories.select(histories.time < cutoff).renumbered()
        table = next_places(self.model, histories, user_ids[known], cutoff, self.visibility)
        return table.to_pandas()
