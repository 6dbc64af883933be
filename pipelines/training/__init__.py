"""Training, MLflow, and the gate that picks the champion."""
