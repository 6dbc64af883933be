"""A stage's checks: run them, keep their results with the run, and stop it if one blocks."""

import threading
from dataclasses import asdict, replace
from typing import Any, TypeVar

import pandas as pd

from expectations import data_docs
from expectations.suites import Check, Result, SuiteError, load_suites, run_suite
from pipelines.config.loading import read_toml
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.store.layout import Run
from pipelines.store.summaries import RecommendSummary, Summary, ValidateSummary

_WORST_FIRST = ("crashed", "failed", "passed", "skipped")
_ONE_AT_A_TIME = threading.Lock()  # Great Expectations keeps its context in a global.
_Checked = TypeVar("_Checked", ValidateSummary, RecommendSummary)


def suites_of(settings: Settings) -> tuple[dict[str, list[Check]], set[str]]:
    """Every suite, and the names of those that `quality.expectations` changes."""
    path = settings.quality.expectations
    own = read_toml(path, "quality.expectations") if path else {}
    values = dict(settings.prepare) | dict(settings.recommend)
    if settings.ingest.allow_no_coordinates:
        values["location_severity"] = "off"
    try:
        return load_suites(own, values), {suite for suite, entries in own.items() if entries}
    except SuiteError as error:
        raise UserError(f"In {path}: {error}") from None


class SuiteRunner:
    """Runs a stage's Great Expectations suites and collects their results.

    Create it before the stage's work, so that a mistake in `quality.expectations` raises its
    UserError at once.
    """

    def __init__(self, settings: Settings, run: Run) -> None:
        self._suites, self._changed_suites = suites_of(settings)
        self._run: Run = run
        self._docs = run.folder / "data_docs"
        self.results: list[Result] = []

    def is_built_in(self, suite: str) -> bool:
        """Whether `quality.expectations` neither adds to the suite nor changes it."""
        return suite not in self._changed_suites

    def run(self, suite: str, frame: Any, page: str | None = None) -> None:
        """Run a suite on a Spark or pandas DataFrame, and write its Data Docs page.

        Args:
            page: The page's name, for a suite that runs on several frames. By default the suite's.
        """
        checks = self._suites[suite]
        # Rows that are equal fare alike in a built-in check. Only a failure needs them all counted.
        is_thinned = self.is_built_in(suite) and isinstance(frame, pd.DataFrame)
        rows = (_distinct(frame), len(frame)) if is_thinned else (frame, None)
        with _ONE_AT_A_TIME:
            results, html = run_suite(suite, checks, *rows)
            if is_thinned and any(result.is_bad for result in results):
                results, html = run_suite(suite, checks, frame)
        where = f", in {page}" if page else ""
        self.results += [replace(r, observed=r.observed + where, page=page) for r in results]
        (self._docs / f"{page or suite}.html").write_bytes(html.encode())

    def conclude(self, summary: _Checked) -> _Checked:
        """Return `summary` with each check's worst result and its warnings added.

        Raises:
            UserError: If a blocking check failed or any check crashed. It carries the summary.
        """
        pages = [e.path for e in self._docs.files() if e.path != "index.html" and e.path[0] != "."]
        earlier: list[Summary] = [c for s in self._run.progress.stages.values() for c in s.checks]
        failed = [
            (f"{result.page or result.suite}.html", result.name)
            for result in (*(Result(**each) for each in earlier), *self.results)
            if result.is_bad
        ]
        (self._docs / "index.html").write_bytes(data_docs.index(pages, failed).encode())

        worst: dict[tuple[str, str], Result] = {}
        for result in self.results:
            key = result.suite, result.name
            worst[key] = min(
                worst.get(key, result), result, key=lambda r: _WORST_FIRST.index(r.status)
            )
        warnings = [str(r) for r in worst.values() if r.is_bad and not r.blocks]
        checks = [asdict(result) for result in worst.values()]
        loud = {(s, c.name) for s, suite in self._suites.items() for c in suite if c.notifies}
        alerts = [str(r) for key, r in worst.items() if r.is_bad and key in loud]
        summary = replace(
            summary,
            checks=checks,
            warnings=summary.warnings + warnings,
            alerts=summary.alerts + alerts,
        )
        if blocking := [str(result) for result in worst.values() if result.blocks]:
            raise UserError("\n".join(blocking), summary.to_dict())
        return summary


def _distinct(frame: pd.DataFrame) -> pd.DataFrame:
    varying = [name for name, column in frame.items() if (column.values != column.values[:1]).any()]
    return frame.drop_duplicates(varying) if varying else frame[:1]
