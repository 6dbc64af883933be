"""The quick way of splitting CSV gives what the careful way gives, or else declines."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.reading.formats.lines import RowSplitter

COLUMNS = {"user_id": 0, "poi_id": 1, "name": 2}
TEXT = st.text('a," \\\n', max_size=3)
FIELD = st.one_of(st.just("a"), TEXT, TEXT.map(lambda text: '"' + text.replace('"', '""') + '"'))
ROWS = st.lists(st.tuples(FIELD, st.sampled_from(["p", '"p"']), FIELD), min_size=1, max_size=3)


def quick_and_careful(text, is_padded=False):
    lines = pa.array(text.splitlines(keepends=True))
    numbers = np.arange(len(lines))
    splitter = RowSplitter(",", len(COLUMNS), COLUMNS, is_padded)
    quick = splitter.clean_block(lines, numbers)
    return quick, [*splitter.split(lines, numbers), *splitter.finish()]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(ROWS, st.booleans())
def test_both_ways_agree(rows, is_padded):
    quick, careful = quick_and_careful("".join(",".join(row) + "\n" for row in rows), is_padded)
    if quick:
        (block,) = careful
        assert quick.fields == block.fields
        assert not np.any(list(block.faults.values()))


@pytest.mark.parametrize(
    ("text", "is_quick"),
    [
        ('"u","p","Joe\'s ""Bar"", Leeds"\nu,p,""\n', True),
        ('u,p,"two\nlines"\n', False),
        ('u,p,"unclosed\n', False),
        ('u,p,6" by 4"\n', False),
        ('u,p,"a"b\n', False),
    ],
)
def test_standard_quoting_takes_the_quick_way(text, is_quick):
    assert bool(quick_and_careful(text)[0]) == is_quick
