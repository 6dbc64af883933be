"""A version's record in MLflow's tags, of this release and of earlier ones."""

import json
from dataclasses import replace

import pytest

from pipelines.errors import UserError
from pipelines.policy.versions import why_not_serve
from pipelines.store.lineage import Standing
from pipelines.store.lineage_tags import from_tags, standing_tags, to_tags
from tests.records import candidate, day, situation, version, warm

RELEASED_TAGS = """
    fingerprint settings inputs model as_of opted_out erasures withdrawn mrr full_as_of figures
    finite holdout tables final_tables baseline_tables gate rolled_back
"""
UNMEASURED = {"no_holdout_because": "Why.", "no_champion_because": "So.", "final_mrr": 0.0}


@pytest.mark.parametrize(
    "lineage",
    [
        version(
            standing=Standing(verdict="passed", is_rolled_back=True, baseline_tables=("next",))
        ),
        version(figures={}, measurement=UNMEASURED, standing=Standing(verdict="rejected")),
        version(sources=replace(version().sources, until=day(-2), erasures=3), full_mrr=0.1),
        candidate(measurement={"is_finite": False, "final_tables": {}}),
        warm(),
    ],
)
def test_a_record_is_read_as_it_was_written(lineage):
    tags = to_tags(lineage) | standing_tags(lineage.standing)
    assert all(isinstance(value, str) for value in tags.values())
    assert from_tags(lineage.version, tags) == lineage


def test_every_released_tag_is_still_written_as_it_was():
    tags = to_tags(version()) | standing_tags(version().standing)
    assert set(RELEASED_TAGS.split()) <= set(tags)
    assert (tags["gate"], tags["finite"], tags["rolled_back"]) == ("passed", "yes", "no")
    assert (tags["as_of"], tags["inputs"]) == ("2024-05-01T03:00:00Z", "check-ins")
    assert json.loads(tags["tables"])["next"]["ratio"] == 1.1
    assert json.loads(tags["figures"])["continued_from"] is None


def as_released(lineage):
    tags = to_tags(lineage) | {"gate": "passed"}
    return from_tags("2", {key: tags[key] for key in RELEASED_TAGS.split() if key in tags})


def test_a_released_warm_start_has_learnt_everything_and_has_no_figures_of_its_own():
    assert (warm().measurement.is_own, warm().learnt_until) == (True, day(0))
    assert (as_released(warm()).measurement.is_own, as_released(warm()).learnt_until) == (
        False,
        day(1),
    )
    assert (as_released(candidate()).measurement.is_own, candidate().learnt_until) == (True, day(1))
    assert why_not_serve(as_released(warm()), situation()) is None


def test_a_version_that_someone_else_registered_never_serves():
    assert why_not_serve(from_tags("9", {}), situation())
    assert from_tags("9", {}).sources.erasures == 0


def test_a_record_of_a_later_release_is_refused():
    with pytest.raises(UserError, match="Upgrade"):
        from_tags("1", to_tags(version()) | {"lineage_format": "3"})
