"""The folder in which a backtest or a tuning works, away from the production store."""

from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from operator import attrgetter

from pipelines.config.settings import IcebergSettings, NotifySettings, Settings, TrackingSettings
from pipelines.errors import UserError
from pipelines.experiments.evaluate import prepare_only
from pipelines.io import locate
from pipelines.io.locations import DiskLocation, Location
from pipelines.reading.sources import find_sources
from pipelines.stages.ingest.catalogue import parts_of
from pipelines.store.erasures import Erasures, note_backtest_folder
from pipelines.store.exclusions import COLUMNS, copy_exclusions, kept_file
from pipelines.store.formats import digest
from pipelines.store.layout import PLACES, Run, Store, backtest_location, published_location
from pipelines.store.ledger import list_dumps
from pipelines.store.places import LATEST, NIGHTS, PlacesVersion, copy_for_replay
from pipelines.store.prepared import Prepared

# The settings that can change a night's tables.
_DECISIVE = {"ingest", "prepare", "quality", "model", "train", "promote", "recommend"}


@dataclass(frozen=True)
class Workspace:
    """A folder that is named after the input's files and the settings.

    The same command therefore finds its finished work again, and another one never does.

    Attributes:
        settings: The caller's, but with the input as a fixed list of files, and with no way to
            reach the production tables, their catalog, MLflow or the notifiers.
        catalogue: The production store's `raw/places`, if it is about the same data.
    """

    folder: Location
    settings: Settings
    catalogue: Location | None = None

    @staticmethod
    def of(settings: Settings) -> "Workspace":
        """Raise a UserError if the input has no file, or the folder would be on S3."""
        root = backtest_location(settings)
        if not isinstance(root, DiskLocation):
            raise UserError("A backtest cannot work on S3. Set backtest.folder to a local folder.")
        ours = [root, locate(settings.store), published_location(settings)]
        sources = find_sources(settings.input, ours)[0]
        if not sources:
            raise UserError(f"No dump was found in {', '.join(settings.input)}. Correct --input.")
        named = [attrgetter(setting)(settings) for setting in ("friends", *COLUMNS)]
        files = [source.location for source in sources] + [locate(url) for url in named if url]
        files += parts_of(settings.pois) if settings.pois else []
        files += [kept_file(locate(settings.store), setting) for setting in COLUMNS]
        catalogue = _catalogue_of(settings, [source.location.url for source in sources])
        files += [catalogue / name for name in (LATEST, NIGHTS)] if catalogue else []
        key = digest(
            version("nextpoi"),
            [(file.url, entry.stamp if (entry := file.stat()) else None) for file in files],
            settings.model_dump(mode="json", include=_DECISIVE),
            settings.backtest.warm_days,
            Erasures.read(locate(settings.store)).requests,
        )
        apart = {
            "input": [source.location.url for source in sources],
            "publish": None,
            # Nobody has seen a replayed list, so there is no lift to measure.
            "recommend": settings.recommend.model_copy(update={"control_share": 0}),
            "tracking": TrackingSettings(),
            "notify": NotifySettings(),
            "iceberg": IcebergSettings(),
        }
        return Workspace(root / key, settings.model_copy(update=apart), catalogue)

    def settings_at(self, store: str, as_of: datetime | None) -> Settings:
        """The settings for a run in a store of this folder, which `store` is the path to."""
        self.folder.make_private()
        note_backtest_folder(locate(self.settings.store), backtest_location(self.settings))
        copy_exclusions(locate(self.settings.store), self.folder / store)
        if self.catalogue:
            copy_for_replay(self.catalogue, self.folder / store / PLACES, as_of)
        return self.settings.model_copy(update={"store": (self.folder / store).url, "as_of": as_of})

    def checkins(
        self, as_of: datetime | None = None, train_before: datetime | None = None
    ) -> Prepared:
        """Ingest and prepare the input in a passing store. The arguments are those of `prepare`."""
        settings = self.settings_at("scratch", as_of)
        run = Run.open(settings, "prepare")
        try:
            prepare_only(settings, run, train_before)
            return Prepared.load(run.prepared)
        finally:
            run.store.root.delete()


def _catalogue_of(settings: Settings, inputs: list[str]) -> Location | None:
    """The store's catalogue, if the store has read one of these files, or that file of places."""
    folder = locate(settings.store) / PLACES
    if (latest := PlacesVersion.read(folder / LATEST)) is None:
        return None
    read = {
        latest.file,
        *(dump.file.partition("!")[0] for dump in list_dumps(Store.open(settings))),
    }
    return folder if read & {*inputs, settings.pois and locate(settings.pois).url} else None
