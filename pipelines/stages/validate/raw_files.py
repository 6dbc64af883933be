"""Which raw files the built-in checks have passed, so that no night reads them for that again.

Each of those checks is about a single row, so a file that has not changed cannot come to fail it.
"""

from dataclasses import dataclass

from pipelines.io.base import Location
from pipelines.store.formats import FORMAT, check_format
from pipelines.store.layout import Run
from pipelines.store.summaries import PrepareSummary


@dataclass(frozen=True)
class RawFiles:
    """The raw files that a run reads.

    Attributes:
        stamps: By the dump's id, a text that changes whenever its file does.
        record: Where the stamps of the files that have passed are kept.
    """

    stamps: dict[str, str]
    record: Location

    @staticmethod
    def of(run: Run) -> "RawFiles":
        found = {e.path.removesuffix(".parquet"): e.stamp for e in run.store.checkins.files()}
        stamps = {dump: found[dump] for dump in run.summary_of(PrepareSummary).dumps}
        return RawFiles(stamps, record=run.store.root / "raw/checked.json")

    def unchecked(self) -> list[str]:
        """The dumps whose files are new or have changed."""
        stored = self.record.read_json()
        passed = check_format(stored, self.record)["dumps"] if stored else {}
        return [dump for dump, stamp in self.stamps.items() if passed.get(dump) != stamp]

    def record_as_checked(self) -> None:
        self.record.write_json({"format": FORMAT, "dumps": self.stamps})
