"""The code that MLflow holds with each model of format 1 imports this name. Nothing else may."""

from pipelines.scoring.lists import next_places

__all__ = ["next_places"]
