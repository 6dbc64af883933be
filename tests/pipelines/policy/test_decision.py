"""What serves after the gate, who is the champion, and how the run says so."""

from dataclasses import replace

import pytest

from pipelines.config.settings import PromoteSettings
from pipelines.policy.decision import decide
from pipelines.stages.promote.stage import gate_figures, gate_note, in_words
from pipelines.store.lineage import Standing, dumps_read
from tests.records import (
    beside,
    candidate,
    dump,
    fall,
    fit,
    situation,
    table,
    tables,
    version,
    warm,
)

LIMITS = PromoteSettings()
BAD = tables(0.5)
UNSURE = table(0.97)


def outcome(lineage, champion=None, now=None, **others):
    """The outcome, the numbers of what serves and of the champion, and the baseline's tables."""
    found = decide(LIMITS, lineage, champion, now or situation(), **others)
    numbers = [each and each.version for each in (found.serving, found.champion)]
    return found.outcome, *numbers, found.baseline_tables


def behind_on(*names):
    return Standing(verdict="passed", baseline_tables=names)


def test_a_candidate_that_passes_serves_and_one_that_fails_leaves_the_champion():
    assert outcome(candidate(), version()) == ("promoted", "2", "2", [])
    assert outcome(candidate(BAD), version()) == ("rejected", "1", "1", [])
    assert outcome(candidate(BAD)) == ("rejected", None, None, [])
    judged = [
        decide(LIMITS, each, None, situation()).candidate for each in (candidate(), warm(BAD))
    ]
    assert [each.standing.verdict for each in judged] == ["passed", "rejected"]


def test_a_champion_that_learnt_from_a_withdrawn_dump_neither_serves_nor_vetoes():
    now, champion = situation(dumps=[dump("a")]), version(figures=tables(3))
    clean = replace(candidate().sources, dumps=dumps_read(now.dumps))
    assert outcome(candidate(), champion)[0] == "rejected"
    assert outcome(candidate(sources=clean), champion, now) == ("promoted", "2", "2", [])
    assert outcome(candidate(BAD, sources=clean), champion, now) == ("rejected", None, None, [])
    said = in_words(decide(LIMITS, candidate(), champion, now))
    assert said == (
        "Version 2 was rejected: A dump was withdrawn or read anew after version 2 had learnt from "
        "it. A dump was withdrawn or read anew after version 1 had learnt from it. The counting "
        "rule `favourites` scores tonight's tables."
    )


def test_a_night_with_nothing_new_does_not_undo_a_rollback():
    again = candidate(standing=Standing(verdict="passed", is_rolled_back=True))
    assert outcome(again, version()) == ("rolled back", "1", "1", [])


def test_a_champion_that_fails_its_own_gate_again_stops_serving():
    champion = version(figures=BAD)
    assert outcome(champion, champion) == ("rejected", None, None, [])
    assert outcome(champion, champion, is_overtaken=True) == ("rejected", None, None, [])


def test_a_late_night_serves_its_own_tables_and_leaves_the_alias():
    assert outcome(candidate(), version(on_day=2)) == ("late", "2", "1", [])
    assert outcome(candidate(), version(on_day=1)) == ("promoted", "2", "2", [])
    assert outcome(candidate(), version(), is_overtaken=True) == ("late", "2", "1", [])
    assert outcome(candidate(BAD), version(on_day=2)) == ("rejected", None, "1", [])


@pytest.mark.parametrize("make", [candidate, warm])
def test_any_candidate_can_send_a_table_to_the_baseline_and_bring_it_back(make):
    assert outcome(make(tables(discover=table(0.5))), version())[3] == ["discover"]
    champion = version(standing=behind_on("discover"))
    assert outcome(make(tables(discover=UNSURE)), champion)[3] == ["discover"]
    assert outcome(make(), champion)[3] == []


def test_a_model_with_other_settings_starts_with_all_tables():
    champion = version(
        standing=behind_on("discover"), recipe=replace(version().recipe, settings="")
    )
    assert outcome(candidate(tables(discover=UNSURE)), champion)[3] == []


def test_a_champion_that_stays_is_judged_on_tonights_cases():
    champion, measured = (
        version(standing=behind_on("by_time", "next")),
        tables(discover=table(0.5), next=UNSURE),
    )
    found = outcome(warm(BAD, champion_over_baseline=measured), champion)
    assert found == ("rejected", "1", "1", ["next", "discover"])
    of_another = candidate(BAD, measurement=beside(None, measured, number="7"))
    assert outcome(of_another, champion)[3] == ["by_time", "next"]


def test_a_fall_that_goes_on_takes_the_table_from_whatever_serves():
    falls = [fall(-4, -1, goes_on=True)]
    assert outcome(candidate(tables(by_time=table(0.5))), falls=falls)[3] == ["by_time", "next"]
    assert outcome(candidate(BAD), version(), falls=falls)[3] == ["next"]
    assert outcome(candidate(BAD), falls=falls) == ("rejected", None, None, [])
    found = decide(LIMITS, candidate(), None, situation(), falls)
    assert found.candidate.standing.baseline_tables == ()
    assert "The published `next` stayed below the baseline, so the baseline serves" in in_words(
        found
    )


def test_a_pass_comes_with_its_figure():
    def said(lineage):
        return in_words(decide(LIMITS, lineage, None, situation()))

    assert said(warm()) == (
        "Version 2 passed the gate and is the champion, with 1.10 ± 0.04 of the baseline on "
        "`next`. Version 2 scores tonight's tables."
    )
    assert "with an MRR of 0.400 against the counting rule's 0.300." in said(candidate({}))


def test_the_note_names_the_model_and_the_one_cause_of_a_missing_figure():
    assert gate_note(warm()) == (
        "The gate held out the check-ins from 2024-05-01T03:00:00Z on. The figures describe "
        "version 2."
    )
    assert gate_note(candidate(tables(by_time=table(1, cases=12)))).endswith(
        "the first fit of version 2. `by_time` could not be judged. It has 12 cases, and "
        "30 are needed."
    )
    assert gate_note(
        candidate({}, measurement={"no_holdout_because": "train.holdout_days is 0."})
    ) == (
        "No days were held out. train.holdout_days is 0. On 500 single check-ins that it was not "
        "trained on, the first fit of version 2 has an MRR of 0.400, and the counting rule 0.300."
    )
    assert "describe an ancestor of version 2" in gate_note(
        candidate(measurement={"is_own": False})
    )


def rows(lineage, name):
    found = [each for each in gate_figures(lineage) if each.table == name]
    return [(each.describes, each.against, each.ratio, each.missing_because) for each in found]


def test_every_figure_says_whose_it_is_or_why_it_is_missing():
    lineage = warm(tables(1.2, discover=table(3, cases=2)), tables(1.01), tables(1.19))
    assert rows(lineage, "next") == [
        ("version 2", "the baseline", 1.2, None),
        ("version 2", "version 1", 1.01, None),
        ("version 1", "the baseline", 1.19, None),
    ]
    assert rows(lineage, "discover")[0][2:] == (None, "It has 2 cases, and 30 are needed.")
    assert rows(lineage, "single check-ins") == []

    because = {"no_holdout_because": "No days.", "no_champion_because": "No champion."}
    bare, measured = (
        candidate({}, measurement=because, fit=fit(0.3, 0.2)),
        "the first fit of version 2",
    )
    assert rows(bare, "by_time") == [
        (measured, "the baseline", None, "No days."),
        (measured, "the champion", None, "No champion."),
    ]
    assert rows(bare, "single check-ins") == [(measured, "the counting rule", 1.5, None)]
