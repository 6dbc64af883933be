"""The store's layout, and one run's place in it."""

import re
import uuid
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeVar

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import Location, to_json
from pipelines.store.formats import FORMAT, check_format, now
from pipelines.store.summaries import PrepareSummary, Progress, StageSummary, Summary

RUN_DATA = ("prepared", "holdout", "tables")  # the large folders of a run
REPORTS_ONLY = "reports-only"  # an empty file in a run's folder, written before its data goes
PLACES = "raw/places"  # the catalogue's folder in the store
_Kind = TypeVar("_Kind", bound=StageSummary)


@dataclass(frozen=True)
class Store:
    """The folder or prefix that all tasks share."""

    root: Location
    id: str  # stays the same when the store is moved
    published: Location

    @staticmethod
    def open(settings: Settings) -> "Store":
        """Open the store, creating it if it does not exist.

        Raises:
            UserError: If the location is a file, or the store has a format of another release.
        """
        root = locate(settings.store)
        if root.stat():
            raise UserError(f"The store {root} is a file. Give a folder as --store.")
        marker = root / "store.json"
        if marker.stat() is None:
            root.make_private()
            marker.replace(to_json({"format": FORMAT, "id": uuid.uuid4().hex[:12]}).encode(), None)
        found = check_format(marker.read_json(), marker)
        return Store(root, found["id"], published_location(settings))

    @staticmethod
    def find(settings: Settings) -> "Store | None":
        """As `open`, but it gives None where that would create the store."""
        return Store.open(settings) if (locate(settings.store) / "store.json").stat() else None

    @staticmethod
    def existing(settings: Settings) -> "Store":
        """As `open`, but it raises a UserError where that would create the store."""
        if (store := Store.find(settings)) is None:
            raise UserError(f"There is no store at {locate(settings.store)}. Correct --store.")
        return store

    @property
    def checkins(self) -> Location:
        return self.root / "raw/checkins"

    @property
    def rejected(self) -> Location:
        return self.root / "raw/rejected"

    @property
    def dumps(self) -> Location:
        return self.root / "raw/dumps"

    @property
    def places(self) -> Location:
        return self.root / PLACES

    @property
    def runs(self) -> Location:
        return self.root / "runs"

    @property
    def checkpoints(self) -> Location:
        return self.root / "checkpoints"

    @property
    def scorecard(self) -> Location:
        return self.root / "scorecard.parquet"

    def kept_runs(self) -> list[Progress]:
        """How far each run has come, oldest first."""
        paths = [e.path for e in self.runs.files() if re.fullmatch(r"[^/]+/summary\.json", e.path)]
        found = filter(None, ((self.runs / path).read_json() for path in paths))
        return sorted(map(Progress, found), key=lambda run: run.started)

    def latest_first(self) -> list["Run"]:
        """The kept runs that have been prepared, by their cutoff."""
        cutoffs = {r.run_id: p.cutoff for r in self.kept_runs() if (p := r.result(PrepareSummary))}
        return [Run(self, run_id) for run_id in sorted(cutoffs, key=cutoffs.__getitem__)[::-1]]


@dataclass(frozen=True)
class Run:
    """One pass through the stages. Stages share their results only through the run's folder."""

    store: Store
    id: str

    @staticmethod
    def open(settings: Settings, run_id: str | None = None) -> "Run":
        """The run with this id, or a new one."""
        return Run(Store.open(settings), safe_run_id(run_id or new_run_id()))

    @property
    def folder(self) -> Location:
        return self.store.runs / self.id

    @property
    def prepared(self) -> Location:
        return self.folder / "prepared"

    @property
    def holdout_tables(self) -> Location:
        """The same check-ins as `prepared`, filtered and described without the held-out days."""
        return self.folder / "holdout"

    @property
    def has_only_reports(self) -> bool:
        """Whether retention has removed the run's data, or has begun to."""
        return (self.folder / REPORTS_ONLY).stat() is not None

    def keep_only_reports(self) -> None:
        """Remove the run's copies of the check-ins and the tables."""
        if not self.has_only_reports:
            (self.folder / REPORTS_ONLY).write_bytes(b"")
        for name in RUN_DATA:
            (self.folder / name).delete()

    def clear_prepared(self) -> None:
        """Make room for the tables of the prepare stage."""
        for location in (self.prepared, self.holdout_tables, self.folder / REPORTS_ONLY):
            location.delete()

    @property
    def summary(self) -> Summary:
        """The whole of `summary.json` as plain JSON, to print or to rewrite."""
        location = self.folder / "summary.json"
        found = location.read_json() or {"format": FORMAT, "run_id": self.id, "started": now()}
        return check_format(found, location)

    @property
    def progress(self) -> Progress:
        return Progress(self.summary)

    def summary_of(self, kind: type[_Kind]) -> _Kind:
        """The result of an earlier stage, as in `run.summary_of(PrepareSummary).as_of`.

        Raises:
            UserError: If that stage has not run, or has failed.
        """
        if (result := self.progress.result(kind)) is None:
            raise UserError(f"{kind.stage} has not finished in run {self.id}. Run that first.")
        return result

    @property
    def as_of(self) -> datetime:
        """The run's cutoff, which the prepare stage chose."""
        return self.summary_of(PrepareSummary).cutoff

    def save(self, summary: Summary) -> None:
        """Replace the whole of `summary.json`."""
        (self.folder / "summary.json").write_json(summary)


def published_location(settings: Settings) -> Location:
    """Where the tables go: the setting `publish`, or else the store's `recommendations/`."""
    return (
        locate(settings.publish) if settings.publish else locate(settings.store) / "recommendations"
    )


def backtest_location(settings: Settings) -> Location:
    """Where backtests and tuning work: `backtest.folder`, or else a folder beside the store."""
    return locate(settings.backtest.folder or f"{locate(settings.store).url.rstrip('/')}-backtest")


def receipt_location(settings: Settings, run_id: str) -> Location:
    """Where a DAG run that erases keeps its receipt, which names nobody."""
    return locate(settings.store) / f"receipts/{safe_run_id(run_id)}.json"


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:6]}"


def safe_run_id(run_id: str) -> str:
    """Make a run id usable as a folder name. Airflow's ids hold colons, which Hadoop refuses.

    >>> safe_run_id("scheduled__2024-05-01T03:00:00+00:00")
    'scheduled__2024-05-01T03-00-00-00-00'
    """
    return re.sub(r"[^A-Za-z0-9_.-]|^[._]", "-", run_id)
