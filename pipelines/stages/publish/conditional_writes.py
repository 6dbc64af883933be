"""Finding out, once for each store, whether its S3 server honours conditional writes.

A server that ignores them reports every write as a success, and of two runs the last one wins.
"""

import uuid

from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.io.disk import DiskLocation
from pipelines.store.digests import digest
from pipelines.store.layout import Store

_WRONG_VERSION = f'"{"0" * 32}"'


def check_conditional_writes(store: Store) -> None:
    """Raise a UserError if the server of the store or of its tables ignores a condition."""
    for root in (store.root, store.published):
        if not isinstance(root, DiskLocation):
            from pipelines.io.s3 import S3Location
            from pipelines.io.s3_connection import s3_client

            assert isinstance(root, S3Location)
            # Only a pass is remembered, so a server that has been mended is noticed too.
            passed = store.root / "probes" / digest(s3_client().meta.endpoint_url, root.bucket)
            if passed.stat() is None:
                require_conditional_writes(root)
                passed.write_bytes(b"")


def require_conditional_writes(root: Location) -> None:
    """Write and remove a file there, and raise a UserError if a condition is ignored."""
    probe = root / f".{uuid.uuid4().hex}.draft"  # Retention removes a draft that is left behind.
    try:
        probe.replace(b"first", None)
        if probe.replace(b"second", None) or probe.replace(b"third", _WRONG_VERSION):
            raise UserError(
                f"The S3 server of {root} ignores If-Match or If-None-Match, so one run could "
                "overwrite another's work unnoticed. Use a server that honours them, or a folder."
            )
    finally:
        probe.delete()
