"""The code that MLflow stores with each model, and runs in `mlflow.pyfunc.load_model`.

Stored copies outlive this release. So the only name of ours that it may use is the public
`pipelines.serving.load_model`. Nothing in nextpoi imports this file.
"""

from typing import Any

import mlflow
import pandas as pd

from pipelines.serving import load_model


class NextPlaces(mlflow.pyfunc.PythonModel):
    """Takes rows of a run's `prepared/history`, and returns those users' next places."""

    def load_context(self, context: Any) -> None:
        self.model = load_model(context.artifacts["weights"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        return self.model.predict(model_input, (params or {}).get("as_of"))


mlflow.models.set_model(NextPlaces())
