import errno

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.io.locations import unless_damaged

FOOTER = slice(-60, -8)


@pytest.mark.parametrize("fault", ["gone", "cut", "garbled"])
def test_a_file_that_is_gone_cut_or_garbled_is_damaged(tmp_path, fault):
    file = tmp_path / "part.parquet"
    pq.write_table(pa.table({"user_id": ["a", "b"]}), file)
    content = bytearray(file.read_bytes())
    content[FOOTER] = b"\xff" * len(content[FOOTER])
    file.write_bytes(content if fault == "garbled" else content[:-5])
    if fault == "gone":
        file.unlink()
    read = None
    with unless_damaged():
        read = pq.ParquetFile(file).read()
    assert read is None


@pytest.mark.parametrize(
    "error", [PermissionError(errno.EACCES, "denied"), OSError("No space left on device")]
)
def test_a_fault_of_the_machine_is_no_damage(error):
    with pytest.raises(OSError, match=r"denied|space"), unless_damaged():
        raise error
