"""Networks, heuristics, training and metrics. Knows no Spark, Airflow, MLflow or S3."""

import os

from models import cache

# Set before torch loads. OpenMP's threads otherwise spin while they wait, which makes training
# many times slower whenever another process wants a core.
os.environ.setdefault("GOMP_SPINCOUNT", "2000")
cache.direct_numba()
