"""What each stage records in a run's `summary.json`."""

from typing import Any

Summary = dict[str, Any]
