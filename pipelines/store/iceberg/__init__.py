"""An Iceberg catalog that follows `latest.json`. Importing this does not load pyiceberg.

The catalog holds nothing of its own. `sync_catalog` makes it match the published nights, whatever
state it is in, so a crash at any point is mended by calling it again.
"""

from pipelines.config.settings import Settings
from pipelines.errors import LeaseLost, ServiceError, UserError, redact
from pipelines.store.layout import Store
from pipelines.store.manifests import read_latest


def sync_catalog(settings: Settings, store: Store) -> list[str]:
    """Commit the published nights to the catalog, if there is one. Hold the `champion` lease.

    Returns:
        A warning for each earlier night that is left out because it is damaged.

    Raises:
        UserError: If pyiceberg is missing, or the catalog's tables are another store's.
        ServiceError: If the catalog or its storage fails.
    """
    if not settings.iceberg.uri or (latest := read_latest(store.published)) is None:
        return []
    behind = "The tables are published, but the Iceberg catalog has not followed yet."
    try:
        from pipelines.store.iceberg.catalog import open_catalog
        from pipelines.store.iceberg.syncing import sync_tables

        with open_catalog(settings.iceberg, store.published) as catalog:
            return sync_tables(catalog, store, latest)
    except LeaseLost:
        raise
    except ImportError as error:
        raise UserError(f"{behind} Install nextpoi[iceberg] and its driver: {error}.") from None
    except UserError as error:
        raise UserError(f"{behind} {error}") from None
    except Exception as error:  # Each kind of catalog and of storage has errors of its own.
        cause = redact(f"{type(error).__name__}: {error}")[:300]
        raise ServiceError(f"{behind} {cause}. Check iceberg.uri, then run again.") from None
