"""The stages, their settings, the store and the `nextpoi` command."""

import os

import models  # noqa: F401  (it configures OpenMP and numba before either is loaded)

# Set before any of these libraries is imported: nothing calls home unless the user says so.
os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("DO_NOT_TRACK", "true")
