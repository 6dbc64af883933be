"""Opening the catalog that the settings name."""

from pathlib import Path

from pyiceberg.catalog import Catalog, load_catalog
from pyiceberg.exceptions import NotInstalledError
from sqlalchemy import make_url

from pipelines.config.settings import IcebergSettings
from pipelines.io.base import Location
from pipelines.io.locations import locate
from pipelines.store.databases import with_driver

NAME = "nextpoi"  # of the catalog, and of its namespace


def open_catalog(settings: IcebergSettings, published: Location) -> Catalog:
    """pyiceberg adds its own settings for the catalog `nextpoi`, such as a REST server's token."""
    assert settings.uri
    uri = with_driver(settings.uri.get_secret_value())
    if uri.startswith(("http://", "https://")):
        # The server chooses where its tables live. Its warehouse may be a mere name.
        properties = {"type": "rest", "uri": uri, "warehouse": settings.warehouse}
    else:
        warehouse = locate(settings.warehouse) if settings.warehouse else published / "iceberg"
        properties = {"type": "glue"} if uri == "glue" else {"type": "sql", "uri": uri}
        properties["warehouse"] = warehouse.url
    if uri.startswith("sqlite"):
        Path(make_url(uri).database or "").parent.mkdir(parents=True, exist_ok=True)
    if any(url.startswith("s3://") for url in (published.url, properties["warehouse"] or "")):
        properties |= _s3_properties()
    properties["py-io-impl"] = "pyiceberg.io.pyarrow.PyArrowFileIO"
    try:
        return load_catalog(NAME, **{key: value for key, value in properties.items() if value})
    except NotInstalledError as error:
        raise ImportError(str(error.__cause__ or error)) from None  # The cause names the module.


def _s3_properties() -> dict[str, str | None]:
    from pipelines.io.s3 import s3_access

    access = s3_access()
    return {
        "s3.endpoint": access.endpoint,
        # Without a region, Arrow would ask AWS where the bucket of another server is.
        "s3.region": access.region or (access.endpoint and "us-east-1"),
        "s3.access-key-id": access.key,
        "s3.secret-access-key": access.secret,
        "s3.session-token": access.token,
    }
