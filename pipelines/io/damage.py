"""The one rule for when a Parquet file counts as gone or damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from pipelines.errors import is_disk_full

DAMAGE = FileNotFoundError, pa.ArrowInvalid  # what reading a lost or cut file raises


@contextmanager
def unless_damaged() -> Iterator[None]:
    """Leave the block quietly if it reads such a file. One that may not be read is an error."""
    try:
        yield
    except DAMAGE:
        pass
    except OSError as error:
        # Arrow reports garbled bytes as an OSError too, but with no error number of the system.
        if error.errno is not None or is_disk_full(error):
            raise
