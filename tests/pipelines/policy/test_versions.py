"""What a version may do, at the edges of each condition."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from pipelines.config.loading import load_settings
from pipelines.policy.versions import (
    fallen_tables,
    why_not_candidate,
    why_not_continue,
    why_not_restore,
    why_not_serve,
)
from pipelines.store.lineage import (
    Recipe,
    Situation,
    Sources,
    Standing,
    dumps_read,
    has_lost_a_dump,
    opt_out_digest,
)
from pipelines.store.summaries import DumpsRead
from tests.records import (
    LEDGER,
    PASSED,
    SECOND,
    SETTINGS,
    day,
    dump,
    fall,
    situation,
    version,
    warm,
)


def reasons(lineage, now):
    """Why it may not be a candidate, be restored, serve and be continued."""
    first = [rule(lineage, now) for rule in (why_not_candidate, why_not_restore, why_not_serve)]
    return [*first, why_not_continue(lineage, now, SETTINGS)]


def test_a_clean_version_that_passed_may_do_everything():
    assert reasons(version(), situation()) == [None] * 4
    assert reasons(version(), situation(0)) == [None] * 4


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"erasures": 1}, "Someone was forgotten after version 1 was trained."),
        ({"opted_out": "other"}, "The opt-out list changed after version 1 was trained."),
        (
            {"dumps": [dump("a"), dump("b", status="withdrawn")]},
            "A dump was withdrawn or read anew after version 1 had learnt from it.",
        ),
        ({"as_of": day(0) - SECOND}, "Version 1 was trained for a later night."),
    ],
)
def test_a_version_that_knows_too_much_may_do_nothing(changes, reason):
    assert reasons(version(), situation(**changes)) == [reason] * 4


@pytest.mark.parametrize("verdict", [None, "rejected"])
def test_only_a_version_that_passed_is_more_than_a_candidate(verdict):
    found = reasons(version(standing=Standing(verdict=verdict)), situation())
    assert found == [None, *["Version 1 has not passed the gate."] * 3]


def test_a_version_that_was_rolled_back_can_only_be_returned_to():
    standing = Standing(verdict="passed", is_rolled_back=True)
    found = reasons(version(standing=standing), situation())
    assert found == [None, None, *["Version 1 was rolled back."] * 2]


@pytest.mark.parametrize(
    ("ledger", "is_lost"),
    [
        ([*LEDGER, dump("later", 1)], False),
        ([*LEDGER, dump("later", 1, status="withdrawn")], False),
        ([*LEDGER, dump("refused", -1, status="refused")], False),
        (LEDGER[::-1], False),
        ([dump("a")], True),
        ([dump("a"), dump("b", 1)], True),
        ([dump("a"), dump("b", 1, rereads=1)], True),
    ],
    ids=["new", "never learnt", "refused", "order", "readmitted", "and read again", "reread"],
)
def test_only_a_dump_that_was_read_can_be_lost(ledger, is_lost):
    assert (
        has_lost_a_dump(dumps_read([*LEDGER, dump("bad", 2, status="refused")]), ledger) == is_lost
    )


def test_any_withdrawal_counts_against_a_version_of_an_earlier_release():
    released = DumpsRead(newest=None, accepted=None, withdrawn=dumps_read(LEDGER).withdrawn)
    assert not has_lost_a_dump(released, [*LEDGER, dump("later", 1)])
    assert has_lost_a_dump(released, [*LEDGER, dump("later", 1, status="withdrawn")])
    assert has_lost_a_dump(released, [dump("a"), dump("b", rereads=1)])


def test_the_digests_are_those_that_earlier_releases_stored():
    assert opt_out_digest([], 0) == "e3b0c44298fc1c14"
    assert opt_out_digest(["a", "b"], 2) == "e7530b20032dc214"
    assert (
        dumps_read([dump("a", status="withdrawn"), dump("b", rereads=2)]).withdrawn
        == "c6ade219012b65a2d571"
    )


@pytest.mark.parametrize(("newest", "until"), [(day(-2), day(-2) + SECOND), (day(0), day(0))])
def test_a_runs_sources_end_just_after_its_newest_check_in(newest, until):
    prepared = SimpleNamespace(
        cutoff=day(0),
        newest=newest.isoformat(),
        opted_out_digest="listed",
        erasures=2,
        dumps_read=dumps_read(LEDGER),
    )
    shared = {"opted_out": "listed", "erasures": 2}
    assert Sources.of(prepared) == Sources(until=until, dumps=dumps_read(LEDGER), **shared)
    assert Situation.after(prepared, LEDGER) == situation(0, **shared)


def why_full(changes=None, on_day=1, lineage=None, falls=()):
    settings = load_settings(overrides=changes)
    lineage = lineage or version(recipe=Recipe.of(settings))
    return why_not_continue(lineage, situation(on_day), settings, falls)


def test_a_full_training_is_due_a_whole_interval_after_the_last_one():
    assert why_full(on_day=6.999, lineage=warm(standing=PASSED)) is None
    assert (
        why_full(on_day=7, lineage=warm(standing=PASSED))
        == "A full training is due: train.full_every_days is 7."
    )
    assert why_full({"train.full_every_days": 7.5}, on_day=7) is None
    assert why_full({"model.name": "gru"}).endswith("train.full_every_days is 0.")
    assert why_full({"model.name": "gru", "train.full_every_days": 2}) is None


def test_a_warm_start_needs_weights_of_the_same_recipe():
    assert why_full({"train.learning_rate": 1}, lineage=version()) is None
    for changed in ({"model.units": 8}, {"prepare.min_poi_checkins": 2}):
        assert (
            why_full(changed, lineage=version())
            == "The model or prepare settings, or the need for a move ranker, changed."
        )
    friends = why_full({"friends": "file"}, lineage=version())
    assert Recipe.of(load_settings(overrides={"friends": "file"})).inputs == "friends"
    assert friends == "The setting friends was turned on or off."
    counting = why_full({"model.name": "counting", "train.full_every_days": 7})
    assert counting == "The champion is a rule, which has no weights."


def test_a_model_of_format_1_is_continued_only_if_the_interval_is_set():
    old = version(recipe=replace(Recipe.of(SETTINGS), inputs=None))
    assert why_full(lineage=old) == "An earlier release trained the champion."
    assert why_full({"train.full_every_days": 7}, lineage=old) is None


def test_a_lasting_fall_brings_one_full_training_forward():
    reason = "The published `next` is in a lasting fall, at 0.80 ± 0.04."
    assert why_full(falls=[fall(confirmed=0, latest=0)]) == reason
    assert (
        why_full(lineage=warm(standing=PASSED), falls=[fall(confirmed=0.5, latest=0.5)]) == reason
    )
    assert why_full(falls=[fall(confirmed=-0.001, latest=0)]) is None


def test_a_fall_that_goes_on_holds_its_table_until_a_full_training_a_week_later():
    falls = [fall(0, 3, goes_on=True), fall(0, 2, name="discover")]
    assert fallen_tables(version(on_day=9.999), falls) == ["next"]
    assert fallen_tables(version(on_day=12, full_as_of=day(9)), falls) == ["next"]
    assert fallen_tables(version(on_day=10), falls) == []
