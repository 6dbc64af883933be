"""The lookup's steps, on tables that are small enough to add up by hand."""

import numpy as np
import pyarrow as pa
import pytest

from pipelines.errors import UserError
from pipelines.store.move_lookup import KEYS, CheckIn, Keyed, look_up

HERE = 57.64911, 10.40744  # u4pruydqqvj
NEAR = {"km": 111.195, "scale": 2}  # one degree of latitude
NOON = "2024-05-20T12:00Z"
_COLUMNS = {
    "poi_id": pa.string(),
    "score": pa.float64(),
    "latitude": pa.float64(),
    "by_hour": pa.list_(pa.float32()),
    "reason": pa.string(),
}
ROWS = {
    "after": [
        ("ann", None, "a", 0.3, HERE[0] + 3, None, "hers"),
        ("ann", None, "b", 0.25, HERE[0], [2, 0], "hers"),
        ("ann", None, "c", 0.125, None, None, "hers"),
        ("ann", "b", "y", 0.2, HERE[0] + 9, [1, 1, 0.25, 1], "pair"),
        ("ann", "b", "z", 0.1, HERE[0] + 9, None, "pair"),
    ],
    "after_place": [
        ("a", "c", 0.5, None, None, "anyone's"),
        ("a", "d", 0.25, HERE[0], [1] * 12 + [4] * 12, "anyone's"),
        ("b", "d", 0.9, HERE[0], None, "anyone's"),
    ],
    "after_area": [
        ("u4p", "wide", 0.2, HERE[0], None, "area"),
        ("u4pruy", "close", 0.2, HERE[0], None, "area"),
        ("u4pruyz", "next door", 0.2, HERE[0], None, "area"),
    ],
}


def keyed(name):
    schema = pa.schema(dict.fromkeys(KEYS[name], pa.string()) | _COLUMNS)
    rows = pa.Table.from_pylist(
        [dict(zip(schema.names, r, strict=True)) for r in ROWS[name]], schema
    )
    return Keyed(name, [rows.append_column("longitude", pa.repeat(HERE[1], len(rows)))])


TABLES = {name: keyed(name) for name in ROWS}


def shown(user, place, when=None, where=None, tables=TABLES, column="score"):
    rows = look_up([CheckIn.of(user, place, when, where)], tables, NEAR).to_pydict()
    assert rows["rank"] == list(range(1, len(rows["rank"]) + 1))
    found = np.round(rows[column], 4).tolist() if column == "score" else rows[column]
    return list(zip(rows["poi_id"], found, strict=True))


def test_it_takes_the_pairs_list_or_adds_up_the_users_and_the_places():
    assert shown("ann", "b", where=HERE) == [("y", 0.2), ("z", 0.1)]
    assert shown("ann", "a") == [("c", 0.625), ("b", 0.25), ("d", 0.25)]
    reasons = [reason for _, reason in shown("ann", "a", column="reason")]
    assert reasons == ["anyone's", "hers", "anyone's"]
    assert shown("ann", "unknown") == [("a", 0.3), ("b", 0.25), ("c", 0.125)]
    assert shown("new", "a", where=HERE) == [("c", 0.5), ("d", 0.25)]
    assert shown("new", "unknown") == []


def test_the_location_weighs_the_users_list_and_finds_the_smallest_area():
    wanted = [("b", 0.5), ("close", 0.2), ("a", 0.15), ("c", 0.125)]
    assert shown("ann", "unknown", where=HERE) == wanted
    assert shown("new", "unknown", where=(57.4, 10.4)) == [("wide", 0.2)]
    assert shown("new", "unknown", where=(0, 0)) == []
    distances = dict(shown("ann", "unknown", where=HERE, column="distance_km"))
    assert (distances["b"], round(distances["a"]), distances["c"]) == (0, 334, None)


def test_the_time_picks_a_factor_of_any_length_in_utc_and_a_shut_place_is_dropped():
    assert shown("ann", "b", NOON) == [("z", 0.1), ("y", 0.05)]
    assert shown("ann", "a", NOON) == [("d", 1.0), ("c", 0.625)]
    for before_noon in ("2024-05-20T11:59:59", "2024-05-20T13:00+02:00"):
        assert shown("ann", "a", before_noon) == [("c", 0.625), ("b", 0.5), ("d", 0.25)]


def test_any_table_may_be_missing_and_dismissed_places_are_dropped():
    assert shown("ann", "a", where=HERE, tables={"after_area": TABLES["after_area"]}) == [
        ("close", 0.2)
    ]
    pairs = Keyed("dismissed", [pa.table({"user_id": ["ann", "bob"], "poi_id": ["c", "d"]})])
    assert shown("ann", "a", tables=TABLES | {"dismissed": pairs}) == [("b", 0.25), ("d", 0.25)]


def test_many_checkins_at_once_get_what_each_gets_alone():
    asked = [
        CheckIn.of(user, place, when, where)
        for user in ("ann", "new")
        for place in ("a", "b", "unknown")
        for when, where in ((None, None), (NOON, HERE))
    ]
    alone = [look_up([each], TABLES, NEAR).drop_columns("case") for each in asked]
    assert look_up(asked, TABLES, NEAR).drop_columns("case").equals(pa.concat_tables(alone))


@pytest.mark.parametrize(
    ("when", "where"),
    [("noon", None), (None, (91, 0)), (None, (0, np.nan)), (None, ["40,7"]), (None, (1, 2, 3))],
)
def test_a_wrong_time_or_location_is_refused(when, where):
    with pytest.raises(UserError, match="Give the time" if when else "Give the location"):
        CheckIn.of("ann", "a", when, where)
