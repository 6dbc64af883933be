"""The plan of a night's training, and which days a warm start holds out."""

from dataclasses import replace
from datetime import datetime

import pytest

from pipelines.config.loading import load_settings
from pipelines.policy.versions import Period, plan_training
from tests.records import PASSED, day, fall, situation, version, warm

SETTINGS = load_settings(overrides={"train.full_every_days": 100})


def plan(days, champion=None, checkins_a_case=1, falls=()):
    """`days` has the cases that each day since day 0 adds, oldest first."""

    def count(starts):
        cases = [sum(n for at, n in enumerate(days) if day(at + 0.5) > start) for start in starts]
        return [Period(s, n, int(n * checkins_a_case)) for s, n in zip(starts, cases, strict=True)]

    return plan_training(SETTINGS, champion or version(), situation(len(days)), falls, count)


@pytest.mark.parametrize(
    ("days", "first_held_out"),
    [
        ([30], 0),
        ([30, 30], 1),
        ([30, 29], 0),
        ([30, 30, 30], 2),
        ([30] * 4, 2),
        ([30, 30, 30, 200], 3),
        ([30, 30, 30, 199], 2),
        ([30, 30, 0, 0], 1),
        ([30, *[0] * 29], 0),
    ],
)
def test_the_newest_days_are_held_out_and_the_others_learnt(days, first_held_out):
    found = plan(days)
    assert (found.parent, found.parent_fingerprint, found.full_because) == ("1", "data-1", None)
    assert datetime.fromisoformat(found.holdout) == day(first_held_out)


def test_no_day_is_held_out_that_the_parent_has_learnt_from():
    champion = version(sources=replace(version().sources, until=day(0.25)))
    assert datetime.fromisoformat(plan([30], champion).holdout) == day(0.25)


def test_what_a_warm_parent_held_out_can_be_held_out_again_but_is_not_new():
    assert datetime.fromisoformat(
        plan([20, 15], warm(standing=PASSED), checkins_a_case=2).holdout
    ) == day(0)
    assert plan([500, 29], warm(standing=PASSED)).full_because.startswith(
        "There are 29 new check-ins, and a warm"
    )


@pytest.mark.parametrize("days", [[29], [500, *[0] * 30]])
def test_a_warm_start_that_could_not_be_measured_is_not_made(days):
    found = plan(days, checkins_a_case=10)
    assert (found.parent, found.holdout) == (None, None)
    assert found.full_because.startswith("Too few known users have come back")


def test_the_held_out_days_need_check_ins_in_the_k_core_too():
    assert datetime.fromisoformat(plan([58, 58], checkins_a_case=0.5).holdout) == day(0)


def test_the_rule_for_versions_comes_first():
    assert "lasting fall" in plan([500], falls=[fall(0, 0)]).full_because
    assert (
        plan_training(SETTINGS, None, situation(), [], None).full_because == "There is no champion."
    )
