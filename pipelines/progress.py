"""Showing on a terminal that a long stage is at work."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

SECONDS = 1  # between two updates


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
