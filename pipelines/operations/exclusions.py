"""Taking entries off the store's copies of the team's lists."""

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.ids import clean_id
from pipelines.reading.side_files import read_list
from pipelines.stages.ingest.catalogue import CatalogueIntake
from pipelines.store.erasures import Erasures
from pipelines.store.exclusions import OPTED_OUT, KeptList
from pipelines.store.layout import Store
from pipelines.store.leases import lease


def opt_in(settings: Settings, user_ids: list[str]) -> None:
    """Let users who have opted out back in, from the next run on.

    Raises:
        UserError: If one of them is forgotten, has not opted out, or is still in the file.
    """
    store = Store.existing(settings).root
    with lease(store, "stage"):
        erasures = Erasures.read(store)
        kept = KeptList.read(store, OPTED_OUT)
        meant = kept.entries["user_id"].map(clean_id)
        listed = set(read_list(settings, OPTED_OUT)["user_id"].map(clean_id))
        for user_id in user_ids:
            problem = None
            if user_id in erasures:
                problem = "was forgotten, which cannot be undone"
            elif clean_id(user_id) in listed:
                problem = f"is still in {settings.prepare.opted_out}. Take them out of it first"
            elif not meant.eq(clean_id(user_id)).any():
                problem = "has not opted out in this store. Check the id, and --store"
            if problem:
                raise UserError(f"{user_id!r} {problem}. Nothing was changed.")
        kept.replace(kept.entries[~meant.isin(map(clean_id, user_ids))], erasures)


def accept_list(settings: Settings, setting: str) -> int:
    """Take a list's file as it is now, whatever it lacks. Return how many entries it has."""
    store = Store.existing(settings).root
    with lease(store, "stage"):
        entries = read_list(settings, setting)
        KeptList.read(store, setting).replace(entries, Erasures.read(store))
    return len(entries)


def accept_places(settings: Settings) -> None:
    """Take the file of places as it is now, however many it has lost.

    Raises:
        UserError: If no such file is named, or it cannot be read.
    """
    if not settings.pois:
        raise UserError("Name the file of places, with --pois or the nightly run's --config.")
    store = Store.existing(settings)
    with lease(store.root, "ingest"):
        CatalogueIntake(settings, store).take_in(despite_losses=True)
