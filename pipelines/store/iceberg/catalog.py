"""Opening the catalog that the settings name."""

from pathlib import Path

from pyarrow.fs import FileSystem
from pyiceberg.catalog import Catalog, load_catalog
from pyiceberg.exceptions import NotInstalledError
from pyiceberg.io.pyarrow import PyArrowFileIO
from sqlalchemy import make_url

from pipelines.config.settings import IcebergSettings
from pipelines.io import locate
from pipelines.io.locations import Location
from pipelines.store.formats import with_driver

NAME = "nextpoi"  # of the catalog, and of its namespace
_CA_BUNDLE = "nextpoi.ca-bundle"


class TrustingFileIO(PyArrowFileIO):
    """Trusts the certificates that boto3 does, for which pyiceberg has no setting."""

    def _initialize_s3_fs(self, netloc: str | None) -> FileSystem:
        server = super()._initialize_s3_fs(netloc)
        if not (ca_bundle := self.properties.get(_CA_BUNDLE)):
            return server
        rebuild, (options,) = server.__reduce__()
        return rebuild({**options, "tls_ca_file_path": ca_bundle})


def iceberg_url(location: Location) -> str:
    """The location with a scheme, as Iceberg's specification asks. Engines do not decode it.

    A path with `?` or `#` stays bare, since pyiceberg would cut a URL short there.
    """
    is_path = location.url.startswith("/") and not set("?#") & set(location.url)
    return f"file://{location.url}" if is_path else location.url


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
        properties["warehouse"] = iceberg_url(warehouse)
    if uri.startswith("sqlite"):
        Path(make_url(uri).database or "").parent.mkdir(parents=True, exist_ok=True)
    if any(url.startswith("s3://") for url in (published.url, properties["warehouse"] or "")):
        properties |= _s3_properties()
    properties["py-io-impl"] = f"{__name__}.{TrustingFileIO.__name__}"
    try:
        return load_catalog(NAME, **{key: value for key, value in properties.items() if value})
    except NotInstalledError as error:
        raise ImportError(str(error.__cause__ or error)) from None  # The cause names the module.


def _s3_properties() -> dict[str, str | None]:
    from pipelines.io.s3_connection import s3_access

    access = s3_access()
    return {
        "s3.endpoint": access.endpoint,
        # Without a region, Arrow would ask AWS where the bucket of another server is.
        "s3.region": access.region or (access.endpoint and "us-east-1"),
        "s3.access-key-id": access.key,
        "s3.secret-access-key": access.secret,
        "s3.session-token": access.token,
        _CA_BUNDLE: access.ca_bundle,
    }
