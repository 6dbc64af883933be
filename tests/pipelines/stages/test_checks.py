"""A stage's checks."""

import pandas as pd
import pytest

from pipelines.stages.checks import SuiteRunner
from pipelines.store.layout import Run
from tests.made import settings_for


@pytest.mark.parametrize("wrong", [0, 1, 30])
def test_a_check_counts_every_row_although_most_are_alike(tmp_path, wrong):
    rows = pd.DataFrame({"rank": [1, 2] * 50, "row_in_list": [1, 2] * 50, "is_exposed": False})
    flags = "is_repeat is_closed is_dismissed exceeds_category_cap is_own_similar is_origin"
    rows[[*flags.split(), "reveals_move", "is_dormant"]] = False
    rows[["is_known", "is_finite"]] = True
    rows.loc[100 - wrong :, "is_exposed"] = True
    settings = settings_for(tmp_path)
    checks = SuiteRunner(settings, Run.open(settings, "run"))
    checks.run("recommendations", rows.assign(commonest_list_share=0.1))
    (result,) = (each for each in checks.results if "few visitors" in each.name)
    assert result.status == ("failed" if wrong else "passed")
    assert result.observed.startswith(f"{wrong} of 100 rows")
