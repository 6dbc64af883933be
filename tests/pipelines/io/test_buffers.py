"""Arrow's threads must never hold Python's memory, or a program that reads and ends may abort."""

import sys

from pipelines.io.locations import copy_to_arrow


def test_the_copy_keeps_no_reference_to_the_bytes():
    content = bytes(range(200))
    references = sys.getrefcount(content)
    copy = copy_to_arrow(content)
    assert sys.getrefcount(content) == references
    assert copy.to_pybytes() == content
