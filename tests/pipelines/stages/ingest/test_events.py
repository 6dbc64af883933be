"""Exports in which only some rows are visits."""

import pandas as pd
import pytest

from pipelines.errors import UserError


def export(rows=30, **columns):
    """Each of `columns` repeats its values."""
    frame = pd.DataFrame({"timestamp": range(1709546400, 1709546400 + rows)})
    frame = frame.assign(user_id=frame.index % 7, poi_id=frame.index % 5, lat=48.1, lon=11.5)
    repeated = {name: (values * rows)[:rows] for name, values in columns.items()}
    return frame.assign(**repeated).to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("event_type", ["visit", "view", "cancelled"]),
        ("status", ["Completed", "No-show", "Canceled"]),
        ("action", ["check_in", "check_out", "rate"]),
        ("tipo", ["visita", "page_view", "save"]),
        ("is_cancelled", ["false", "true", "true"]),
    ],
)
def test_it_asks_which_rows_are_visits_and_guesses_them(landing, name, values):
    guesses = landing.guesses(export(**{name: values}))
    assert (guesses, len(landing.frame())) == ({"ingest.only": [f"{name}={values[0]}"]}, 0)
    (dump,) = landing.ingest(**guesses)["dumps"]
    assert (dump["accepted"], dump["rejected"], dump["detected"]["left_out"]) == (10, 0, 20)


def test_other_events_are_found_far_down_a_sorted_file(landing):
    assert landing.guesses(export(3000, type=["visit"] * 2999 + ["view"]))


def test_it_asks_although_each_place_has_only_one_kind_of_event(landing):
    assert landing.guesses(export(event_type=["visit", "view", "visit", "view", "visit"]))


def test_other_columns_are_only_named_as_unused(landing):
    content = export(event=["checkin"], status=["gold", "silver"], remark=["a view", "ok"])
    (dump,) = landing.ingest(content)["dumps"]
    assert dump["detected"]["unused_columns"] == ["event", "status", "remark"]


def test_a_row_needs_one_of_the_values_in_each_column(landing):
    content = export(event=["visit", "PAID.", "view"], status=["done", "cancelled"])
    assert landing.guesses(content, ingest__only="event=visit,event=paid") == {
        "ingest.only": ["event=visit", "event=paid", "status=done"]
    }
    assert landing.ingest(ingest__only="event=visit,event=paid,status=done")["accepted"] == 10
    assert landing.ingest(ingest__only="event=*,status=*", ingest__reread=True)["accepted"] == 30


@pytest.mark.parametrize(
    ("only", "said"),
    [("event=visits", "event has 'visit'"), ("evnt=visit", "'evnt'"), ("visit", "column=value")],
)
def test_a_mistyped_condition_is_refused(landing, only, said):
    with pytest.raises(UserError, match=said):
        landing.ingest(export(event=["visit", "view"]), ingest__only=only)


def test_a_folder_can_say_the_kind_and_a_later_file_may_have_no_visit(landing):
    landing.put(export(), "event=view/part.csv")
    landing.put(export(), "event=visit/part.csv")
    assert landing.ingest(ingest__only="event=visit")["accepted"] == 30
    assert (
        landing.ingest(export(event=["view"]), ingest__only="event=visit")["dumps"][0]["status"]
        == "accepted"
    )
    assert len(landing.frame()) == 30
