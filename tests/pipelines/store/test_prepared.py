"""Reading a run's history from S3 fetches little more than what is wanted."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.errors import ServiceError
from pipelines.io import locate, s3
from pipelines.store.prepared import GROUP_COLUMNS, read_group

pytestmark = pytest.mark.stack
USERS, ROWS_OF_A_USER, GROUPS = 1000, 200, 10


@pytest.fixture
def fetched(bucket):
    """The size of every answer to a GetObject from now on."""
    sizes, events = [], s3.s3_client().meta.events

    def count(parsed, **_):
        sizes.append(parsed.get("ContentLength", 0))

    events.register("after-call.s3.GetObject", count)
    yield sizes
    events.unregister("after-call.s3.GetObject", count)


def write_history(folder):
    """Two files, each with every other user in order, as Spark writes them."""
    random = np.random.default_rng(0)
    for part in (0, 1):
        user = np.arange(part, USERS, 2).repeat(ROWS_OF_A_USER)
        columns = {name: random.random(len(user)) for name in GROUP_COLUMNS}
        with (folder / f"history/part-0000{part}-x.parquet").writing() as path:
            pq.write_table(pa.table({**columns, "user_index": user}), path, row_group_size=3000)
    return sum(entry.size for entry in folder.files())


def test_all_groups_of_users_together_fetch_the_history_about_once(bucket, fetched, tmp_path):
    remote, local = locate(bucket), locate(tmp_path)
    size = write_history(remote)
    write_history(local)
    step = USERS // GROUPS
    for first in range(0, USERS, step):
        users = range(first, first + step)
        rows = read_group(remote, users)
        assert len(rows) == step * ROWS_OF_A_USER
        assert rows.equals(read_group(local, users))
    assert 0.9 * size < sum(fetched) < 1.5 * size


def test_an_object_that_is_replaced_while_it_is_read_is_not_mixed_with_the_new_one(bucket):
    location = locate(bucket) / "file"
    location.write_bytes(b"abcdef")
    with location.opening() as file:
        assert (file.seek(-2, 2), file.read(9), file.read()) == (4, b"ef", b"")
        location.write_bytes(b"ABCDEF")
        file.seek(0)
        with pytest.raises(ServiceError, match="PreconditionFailed"):
            file.read(2)
    with pytest.raises(FileNotFoundError), (locate(bucket) / "other").opening():
        pass
