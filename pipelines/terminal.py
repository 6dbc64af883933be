"""What a terminal shows: values and tables as safe text, and that a long stage is at work."""

import logging
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

# They would move the cursor, break the line, or reverse the direction of what follows.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
SECONDS = 1  # between two updates


def columns(rows: Sequence[Sequence[Any]]) -> str:
    """Format rows as aligned columns. Control characters in the data are escaped.

    >>> print(columns([["a", 0.5], ["b\\x1b", None]]))
    a      0.500
    b\\x1b
    """
    cells = [[printable(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def printable(value: Any) -> str:
    """A value as text, with a fraction rounded and control characters escaped."""
    if isinstance(value, float):
        return f"{value:.3f}"
    return _CONTROLS.sub(lambda c: repr(c[0])[1:-1], "" if value is None else str(value))


@contextmanager
def showing_progress(stage: str) -> Iterator[None]:
    """Keep a line with the stage's time, and with Spark's tasks, below the log. A log gets none."""
    if not sys.stderr.isatty():
        yield
        return
    done = threading.Event()
    line = tqdm(desc=stage, bar_format="{desc}: {elapsed}{postfix}", leave=False)

    def tick() -> None:
        while not done.wait(SECONDS):
            line.set_postfix_str(_spark_tasks())

    ticker = threading.Thread(target=tick, daemon=True)
    with line, logging_redirect_tqdm([logging.getLogger("pipelines")]):
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


def _spark_tasks() -> str:
    """Spark learns of its steps one by one, so their number is not known in advance."""
    with suppress(Exception):  # There may be no session, or it may be starting or ending.
        tracker = sys.modules["pyspark"].SparkContext._active_spark_context.statusTracker()
        step = tracker.getStageInfo(max(tracker.getActiveStageIds()))
        return f"Spark's step {step.stageId + 1}, {step.numCompletedTasks}/{step.numTasks} tasks"
    return ""
