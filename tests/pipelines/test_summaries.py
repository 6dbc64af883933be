"""The typed summaries against what is stored in `summary.json`."""

import pytest

from pipelines.errors import UserError
from pipelines.store.layout import Run
from pipelines.store.summaries import STAGES, PromoteSummary, ServingModel, StageSummary
from tests.made import settings_for

PROMOTED = {"decision": "promoted", "reason": "Passed.", "serving": {"name": "rnn", "version": "1"}}


def test_every_stage_has_a_summary_type():
    assert [k.stage for k in StageSummary.__subclasses__() if hasattr(k, "stage")] == list(STAGES)


def test_unknown_keys_are_ignored_and_missing_ones_take_their_default(tmp_path):
    run = Run.open(settings_for(tmp_path))
    run.save({**run.summary, "promote": {**PROMOTED, "seconds": 0.1, "added_later": {}}})
    promoted = run.summary_of(PromoteSummary)
    assert promoted.serving == ServingModel(name="rnn", version="1")
    defaults = {"gate": {}, "gate_note": "", "figures": [], "baseline_tables": [], "warnings": []}
    assert promoted.to_dict() == PROMOTED | defaults | {"alerts": []}


@pytest.mark.parametrize("stored", [{}, {"promote": {**PROMOTED, "error": "It broke."}}])
def test_a_stage_that_has_not_finished_has_no_summary(tmp_path, stored):
    run = Run.open(settings_for(tmp_path))
    run.save({**run.summary, **stored})
    with pytest.raises(UserError, match="promote has not finished"):
        run.summary_of(PromoteSummary)
