"""`nextpoi evaluate` and `nextpoi study`."""

import csv
import json
from datetime import datetime

import pandas as pd
import pytest

from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.experiments import study as trials
from pipelines.experiments.evaluate import Benchmark, evaluate
from pipelines.experiments.study_report import write_report
from tests.made import FIRST_NIGHT, HEADER, QUICK_FLAGS, SMALL_CITY, START, settings_for


def test_cases_are_predicted_from_strictly_earlier_check_ins(spark, tmp_path, capsys):
    def rows(*visits):
        return HEADER + "".join(
            f"{user},{poi},{START + hour * 3600},1,2\n" for user, poi, hour in visits
        )

    # By recent visits, "old" leads "new" by 9.01 to 8.75 at hour 100, and trails it at hour 102.
    # So both are second. Either would be first if the case's own check-in were counted.
    before = [("u", "old", hour) for hour in range(15)]
    later = [("u", "new", 60 + n) for n in range(10)]
    later += [("u", "new", 100), ("u", "first time", 100), ("u", "old", 102)]
    cases = [("u", "new", 100), ("u", "first time", 100), ("u", "old", 102), ("nobody", "old", 102)]
    (tmp_path / "dump.csv").write_text(rows(*before, *later))
    (tmp_path / "cases.csv").write_text(rows(*cases))
    command = f"evaluate --input {tmp_path}/dump.csv --cases {tmp_path}/cases.csv"
    command += " --model favourites --json"
    assert main([*command.split(), "--train-before", str(START + 50 * 3600)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["cases"], result["revisits"]["cases"]) == (4, 2)
    assert (result["acc@1"], result["mrr"]) == pytest.approx((0, (1 / 2 + 1 / 3 + 1 / 2 + 0) / 4))


def test_cases_that_would_be_trained_on_are_refused(tmp_path):
    (tmp_path / "cases.csv").write_text(f"{HEADER}u,p,{START},1,2\n")
    benchmark = Benchmark(str(tmp_path / "cases.csv"), datetime.fromisoformat(FIRST_NIGHT))
    with pytest.raises(UserError, match="1 cases lie before --train-before"):
        evaluate(settings_for(tmp_path), benchmark=benchmark)


@pytest.mark.draws
def test_a_study_reports_labels_the_leak_and_resumes(spark, tmp_path, monkeypatch):
    dataset = f"1+1<b>={SMALL_CITY.write(tmp_path / 'city.csv')}"
    changes = {
        "study.datasets": f"+{dataset}",
        "study.experiments": "models,leak,units",
        "study.seeds": 2,
    }
    changes |= {"study.models": "st-clstm,counting"}
    monkeypatch.setattr("pipelines.experiments.study.UNITS", (8,))
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    assert main(["study", f"--store={tmp_path}/store", *QUICK_FLAGS, *flags]) == 0

    table = pd.read_csv(tmp_path / "store/study/report.csv").set_index("variant")
    assert table.index[table["leaking"]].tolist() == ["next Δt and Δd (LEAKING)"]
    assert table.loc["st-clstm", "seeds"].max() == 2
    assert (table["acc@10_low"] <= table["acc@10"]).all()
    with open(tmp_path / "store/study/report.csv") as file:
        assert list(csv.reader(file))[1][0] == "'+1+1<b>"
    assert "1+1&lt;b&gt;" in (tmp_path / "store/study/report.html").read_text()

    monkeypatch.setattr(
        trials.Trial, "measure", lambda _: pytest.fail("a finished trial ran again")
    )
    settings = settings_for(tmp_path, changes)
    trials.run_trial(settings, "+1+1<b>", "units/8 units")
    write_report(settings)
    assert pd.read_csv(tmp_path / "store/study/report.csv").set_index("variant").equals(table)
