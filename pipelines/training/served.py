"""The code that MLflow keeps with a model, for `mlflow.pyfunc.load_model`."""

from pathlib import Path
from typing import Any

import mlflow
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
        return next_places(self.model, *histories_of(pa.Table.from_pandas(model_input))).to_pandas()


mlflow.models.set_model(NextPlaces())
