"""A version's record in MLflow's tags, of this release and of earlier ones."""

from dataclasses import replace

import pytest

from pipelines.errors import UserError
from pipelines.policy.versions import why_not_serve
from pipelines.store.lineage import Standing, from_tags, standing_tags, to_tags
from tests.records import candidate, day, situation, version, warm

# As a release of format 1 wrote them.
RELEASED_TAGS = {
    "fingerprint": "abc",
    "settings": "def",
    "model": "st-clstm-head",
    "as_of": "2024-05-02T03:00:00Z",
    "opted_out": situation().opted_out,
    "withdrawn": version().sources.dumps.withdrawn,
    "holdout": "2024-05-01T03:00:00Z",
    "tables": '{"next": {"cases": 40, "ratio": 1.1, "margin": 0.1}}',
    "figures": '{"continued_from": "1"}',
    "gate": "passed",
}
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


def test_a_long_record_fits_the_tags_of_an_older_server_and_some_values_can_be_searched():
    lineage = version(measurement={"no_champion_because": "Why. " * 3000})
    tags = to_tags(lineage) | standing_tags(lineage.standing)
    assert max(map(len, tags.values())) <= 5000
    assert from_tags(lineage.version, tags) == lineage
    searched = [tags[key] for key in ("gate", "rolled_back", "as_of", "fingerprint")]
    assert searched == ["passed", "no", "2024-05-01T03:00:00Z", lineage.fingerprint]


def test_a_warm_start_of_format_1_has_learnt_everything_and_has_no_figures_of_its_own():
    first = from_tags("2", RELEASED_TAGS)
    second = from_tags("2", RELEASED_TAGS | {"lineage_format": "2"})
    full = from_tags("2", RELEASED_TAGS | {"figures": "{}"})
    assert (first.measurement.is_own, first.learnt_until) == (False, day(1))
    assert (second.measurement.is_own, second.learnt_until) == (True, day(0))
    assert (warm().measurement.is_own, warm().learnt_until) == (True, day(0))
    assert (full.measurement.is_own, full.learnt_until) == (True, day(1))
    assert (first.fingerprint, first.measurement.next.ratio) == ("abc", 1.1)
    assert why_not_serve(first, situation()) is None


def test_a_version_that_someone_else_registered_never_serves():
    assert why_not_serve(from_tags("9", {}), situation())
    assert from_tags("9", {}).sources.erasures == 0


def test_a_record_of_a_later_release_is_refused():
    with pytest.raises(UserError, match="Upgrade"):
        from_tags("1", to_tags(version()) | {"lineage_format": "4"})
