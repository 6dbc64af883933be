"""The code that MLflow holds with each model of format 1 imports this name. Nothing else may."""

from pipelines.store.prepared import histories_of

__all__ = ["histories_of"]
