"""The gate's rules, at their edges."""

import numpy as np
import pytest

from pipelines.config.settings import PromoteSettings
from pipelines.policy.gate import faults_of, tables_behind
from pipelines.store.comparison import Comparison
from pipelines.store.lineage import Standing
from tests.records import beside, candidate, fit, table, tables, version, warm

LIMITS = PromoteSettings()
# Binary fractions, so that a figure can lie exactly on a limit.
ROUND = PromoteSettings(rule_tolerance=0.25, champion_tolerance=0.5)
FEW = table(0.1, cases=29)


def fault(lineage, champion=None, limits=LIMITS):
    found = faults_of(limits, lineage, champion)
    assert len(found) <= 1
    return found[0] if found else None


def test_a_model_that_diverged_is_rejected_whatever_its_figures():
    assert "diverged" in fault(candidate(measurement={"loss": 5e11}))
    assert not fault(candidate(measurement={"loss": 25}))


def test_a_model_that_is_not_finite_is_rejected_whatever_its_figures():
    assert fault(candidate()) is None
    assert (
        fault(candidate(measurement={"is_finite": False})) == "its weights or scores are not finite"
    )


def test_next_must_be_clearly_below_the_baseline_to_reject():
    def with_next(figures):
        return fault(candidate(tables(1, next=figures)), limits=ROUND)

    assert with_next(table(0.5, margin=0.25)) is None
    assert with_next(table(0.49, margin=0.25)) == (
        "its `next` has 0.49 ± 0.25 of the baseline, which is under it by more than "
        "promote.rule_tolerance"
    )


@pytest.mark.parametrize(
    ("discover", "passes"),
    [(table(1.26, 0.25), True), (table(1.25, 0.25), False), (table(2, cases=29), False)],
)
def test_a_model_that_is_clearly_ahead_on_another_table_is_kept_for_that(discover, passes):
    assert (fault(candidate(tables(0.5, discover=discover))) is None) == passes


def test_a_lead_of_the_move_ranker_does_not_keep_a_model():
    assert fault(candidate(tables(0.5, after=table(2)))) is not None


@pytest.mark.parametrize("figures", [{}, tables(next=FEW), tables(next=table(None, None))])
def test_without_a_figure_for_next_single_check_ins_decide(figures):
    def with_fit(**changes):
        return fault(candidate(figures, fit=fit(counting=0.5, **changes)), limits=ROUND)

    assert with_fit(mrr=0.375, cases=30) is None
    assert with_fit(mrr=0.374).startswith("its MRR 0.374 is under the counting rule's 0.500")
    assert "promote.rule_tolerance" in with_fit(mrr=float("nan"))
    assert (
        with_fit(mrr=1, cases=29) == "it could be measured on only 29 check-ins, and 30 are needed"
    )


def test_with_a_figure_for_next_single_check_ins_decide_nothing():
    assert fault(candidate(fit=fit(mrr=0, cases=1))) is None


def test_a_full_training_is_compared_with_the_champion_on_the_same_cases():
    def against(over_champion, champion=None):
        lineage = candidate(measurement=beside(tables(0.1, next=over_champion)))
        return fault(lineage, champion or version(figures=tables(9)), ROUND)

    assert against(table(0.25, margin=0.25)) is None
    assert against(table(0.24, margin=0.25)) == (
        "its `next` has 0.24 ± 0.25 of version 1's on the same cases, which is under it by more "
        "than promote.champion_tolerance"
    )
    assert "the champion's 9.00" in against(FEW)
    assert against(table(0.1), version("7")) is None  # The champion has changed since.
    assert fault(candidate(measurement=beside(tables(0.1))), champion=None) is None


def test_the_champions_record_counts_beyond_both_margins_and_for_a_week():
    def against(ratio, on_day=1, cases=500):
        champion = version(figures=tables(next=table(4, margin=0.5, cases=cases)))
        return fault(candidate(tables(next=table(ratio, margin=0.375)), on_day), champion, ROUND)

    assert against(1.375) is None
    assert against(1.37, on_day=6.999) == (
        "its `next` has 1.37 ± 0.38 of the baseline, which is under the champion's 4.00 ± 0.50 by "
        "more than promote.champion_tolerance"
    )
    assert against(1.37, on_day=7) is None
    assert against(1.37, cases=29) is None


def test_recorded_mrrs_are_compared_only_if_neither_model_had_held_out_days():
    def against(mrr, ours=None, theirs=None):
        lineage = candidate(ours or {}, fit=fit(mrr, counting=0))
        return fault(lineage, version(figures=theirs or {}, full_mrr=0.5), ROUND)

    assert against(0.25) is None
    assert against(0.249).startswith("its MRR 0.249 is under the champion's recorded 0.500")
    assert against(0.1, ours=tables(next=FEW)) is None
    assert against(0.1, theirs=tables()) is None


def test_a_warm_start_is_judged_on_its_own_figures():
    assert fault(warm(), version()) is None
    assert "promote.rule_tolerance" in fault(warm(tables(0.58)), version())


@pytest.mark.parametrize("champion", [version(), None])
def test_a_warm_start_gets_no_benefit_of_the_doubt_beside_its_parent(champion):
    def against(**over_parent):
        return fault(warm(over_champion=tables(1, **over_parent)), champion, ROUND)

    assert against(next=table(0.5, margin=0.4)) is None
    assert "`next` has 0.49 ± 0.40 of version 1's" in against(next=table(0.49, margin=0.4))
    assert against(next=FEW) is None
    assert against(discover=table(0.25, margin=0.25)) is None
    assert "`discover` has 0.24 ± 0.25 of version 1's" in against(discover=table(0.24, 0.25))


def test_a_final_fit_that_went_wrong_is_rejected():
    def with_final(figures):
        return fault(candidate(tables(1), measurement={"final_tables": tables(1, by_time=figures)}))

    assert with_final(table(0.85)) is None
    assert with_final(FEW) is None
    assert with_final(table(0.84)) == (
        "after its final fit, `by_time` has 0.84 ± 0.04 of the baseline, against 1.00 ± 0.04 when "
        "it was measured"
    )
    assert fault(candidate({}, fit=fit(0.5), measurement={"final_mrr": 0.45})) is None
    wrong = fault(candidate({}, fit=fit(0.5), measurement={"final_mrr": 0.449}))
    assert wrong == "after its final fit, its MRR is 0.449, against 0.500 when it was measured"


def test_a_warm_start_of_an_earlier_release_cannot_pass_on_its_parents_figures():
    inherited = {"is_own": False}
    assert (
        fault(candidate(measurement=inherited))
        == "an earlier release trained it without measuring it"
    )
    assert fault(candidate(measurement=inherited, standing=Standing(verdict="passed"))) is None


@pytest.mark.parametrize(
    ("figures", "was_behind", "is_behind"),
    [
        (table(0.5, margin=0.25), False, False),
        (table(0.49, margin=0.25), False, True),
        (table(0.1, cases=29), False, False),
        (table(0.1, cases=30), False, True),
        (table(0.875, margin=0.25), True, False),
        (table(0.874, margin=0.25), True, True),
        (table(2, cases=29), True, True),
    ],
)
def test_a_table_leaves_when_clearly_behind_and_returns_when_likely_not(
    figures, was_behind, is_behind
):
    found = tables_behind(ROUND, tables(by_time=figures), ["by_time"] * was_behind)
    assert found == ("by_time",) * is_behind


def test_a_table_does_not_return_without_a_figure():
    assert tables_behind(LIMITS, {}, ["discover"]) == ("discover",)


@pytest.mark.parametrize(
    ("truth", "least_share", "most_share"),
    [(0.9, 0.99, 1), (0.94, 0.95, 1), (0.98, 0.05, 0.3), (1.02, 0, 0.01)],
)
def test_noise_seldom_flips_a_table_and_the_better_side_mostly_serves(
    truth, least_share, most_share
):
    """Nights are drawn independently here. The table begins on the side that it should leave."""
    behind, history = ("next",) * (truth >= 0.98), []
    for ratio in np.random.default_rng(0).normal(truth, 0.02, 1000):
        behind = tables_behind(LIMITS, {"next": table(ratio)}, behind)
        history.append(len(behind))
    assert np.count_nonzero(np.diff(history)) < 60
    assert least_share <= np.mean(history) <= most_share


def test_a_comparison_says_why_it_cannot_be_judged():
    assert FEW.why_not_judged == "It has 29 cases, and 30 are needed."
    assert Comparison(cases=30).why_not_judged.startswith("The reference got none of the 30 cases")
    assert Comparison(cases=30, ratio=1).why_not_judged is None
