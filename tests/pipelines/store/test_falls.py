"""When published nights below the baseline are a lasting fall, and when it goes on."""

from dataclasses import replace

import pytest

from pipelines.policy.scorecard import falls_before, find_falls
from pipelines.store.layout import Store
from pipelines.store.scorecard import Row, update_scorecard
from tests.made import settings_for
from tests.records import SECOND, day


def nights(*ratios, margin=0.05, **changes):
    """A ratio may also be a dict of changes to its night's row."""
    usual = {"kind": "published", "table": "next", "segment": "all", "cases": 500, "ratio": 1.0}
    rows = [
        Row(**usual | changes, as_of=day(number), run_id="r", margin=margin)
        for number in range(1, len(ratios) + 1)
    ]
    own = (ratio if isinstance(ratio, dict) else {"ratio": ratio} for ratio in ratios)
    return [replace(row, **values) for row, values in zip(rows, own, strict=True)]


@pytest.mark.parametrize(
    ("ratios", "has_fallen"),
    [
        ((1.1, 0.9, 0.9, 0.9), True),
        ((0.5, 0.5), False),
        ((0.5, 1.0, 0.5), False),
        ((0.5, 0.999, 0.5), True),
        ((0.952, 0.952, 0.952), False),
        ((0.95, 0.95, 0.95), True),
        ((0.9, 0.9, 0.9, 1.1), False),
        ((0.5, 0.5, 0.5, 0.99, 0.99, 0.99), False),
        ((0.5, 0.5, {"ratio": 0.5, "cases": 29}), False),
        ((0.5, 0.5, {"ratio": 2, "cases": 29}, {"ratio": 0.5, "cases": 30}), True),
    ],
)
def test_only_a_clear_and_lasting_fall_counts(ratios, has_fallen):
    assert len(find_falls(nights(*ratios), 0.02)) == has_fallen


def test_only_published_nights_of_all_users_count():
    assert find_falls(nights(0.5, 0.5, 0.5, kind="gate"), 0.02) == []
    assert find_falls(nights(0.5, 0.5, 0.5, segment="new"), 0.02) == []


def test_a_fall_goes_on_three_nights_after_it_was_confirmed():
    def found(*ratios):
        (fall,) = find_falls(nights(*ratios, table="discover"), 0.02)
        assert (fall.table, f"{fall.figures}") == ("discover", "0.80 ± 0.03")
        return fall.confirmed, fall.latest, fall.goes_on

    assert found(*[0.8] * 5) == (day(3), day(5), False)
    assert found(*[0.8] * 6) == (day(3), day(6), True)
    # Nights that were only a little below do not let it skip the full training.
    assert found(*[0.99] * 4, *[0.8] * 3) == (day(5), day(7), False)


def test_nights_that_the_baseline_served_do_not_end_a_fall():
    (fall,) = find_falls(nights(*[0.8] * 6, {"served_by": "baseline"}), 0.02)
    assert (fall.latest, fall.goes_on) == (day(6), True)
    assert find_falls(nights(*[0.8] * 6, {"served_by": "model"}), 0.02) == []


def test_a_night_knows_only_earlier_falls_and_none_from_a_damaged_scorecard(tmp_path):
    store = Store.open(settings_for(tmp_path))
    update_scorecard(store, nights(0.8, 0.8, 0.8))
    assert falls_before(store, day(3), 0.02) == []
    assert len(falls_before(store, day(3) + SECOND, 0.02)) == 1
    assert falls_before(store, day(4), 0.2) == []
    store.scorecard.write_bytes(b"half")
    assert falls_before(store, day(4), 0.02) == []
