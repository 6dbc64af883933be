"""The code that MLflow keeps with a model, for `mlflow.pyfunc.load_model`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa

from models import catalog
from pipelines.prepared import histories_of
from pipelines.recommend.lists import next_places


class NextPlaces(mlflow.pyfunc.PythonModel):
    """Takes rows of a run's `prepared/history`, and gives those users' next places."""

    def load_context(self, context: Any) -> None:
        self.model = catalog.load(Path(context.artifacts["weights"]))

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        histories, user_ids = histories_of(pa.Table.from_pandas(model_input))
        given = (params or {}).get("as_of")
        as_of = int(pd.Timestamp(given).timestamp()) if given else int(histories.time.max()) + 1
        histories = histories.select(histories.time < as_of)
        known, user = np.unique(histories.user, return_inverse=True)
        table = next_places(self.model, replace(histories, user=user), user_ids[known], as_of)
        return table.to_pandas()


mlflow.models.set_model(NextPlaces())
