"""Handing bytes to Arrow."""

import pyarrow as pa


def copy_to_arrow(content: bytes) -> pa.Buffer:
    """A copy of the bytes in Arrow's own memory, for its threads to read.

    Those threads may let go of a file after the read has returned. If Python owns the bytes, they
    need the interpreter for that, and a program that is just ending aborts.
    """
    stream = pa.BufferOutputStream()
    stream.write(content)
    return stream.getvalue()
