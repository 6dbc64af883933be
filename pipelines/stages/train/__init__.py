"""The train stage fits a model, measures it, and registers it in MLflow."""
