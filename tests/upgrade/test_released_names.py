"""Every module and top-level name of the released code still imports."""

import ast
import os
import subprocess
import sys
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from models.data.queries import Kind, Queries
from models.features.place_statistics import PlaceStatistics
from tests.made import ROOT, SMALL_CITY, habitual, settings_for
from tests.upgrade.conftest import FORMAT_3

# The first runs the command. The second was only a template for `nextpoi airflow`.
NOT_TO_IMPORT = [("cli", "__main__"), ("standalone", "nextpoi_dags")]

RUN_INGEST = """
from types import SimpleNamespace
from nextpoi_dags import Nextpoi
run = SimpleNamespace(run_id="r", run_type="manual", logical_date=None, conf={})
print("accepted", Nextpoi(task_id="ingest").execute({"dag_run": run})["accepted"])
"""


def top_level_names(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                yield from (n.id for n in ast.walk(target) if isinstance(n, ast.Name))


@pytest.mark.stack
def test_every_released_name_imports(released_code, tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path))
    missing, found = [], 0
    for path in sorted(released_code.rglob("*.py")):
        parts = path.relative_to(released_code).with_suffix("").parts
        is_ours = parts[0] in ("dags", "models", "pipelines", "expectations", "infra")
        if is_ours and parts[-2:] not in NOT_TO_IMPORT:
            module = import_module(".".join(parts).removesuffix(".__init__"))
            names = [name for name in top_level_names(path) if not name.startswith("_")]
            missing += [f"{module.__name__}.{name}" for name in names if not hasattr(module, name)]
            found += len(names)
    assert (missing, found > 400) == ([], True)


@pytest.mark.parametrize(
    ("statement", "warning"),
    [
        ("from pipelines.settings import Settings", "is now pipelines.config.settings.Settings"),
        ("from pipelines.store import Run", "is now pipelines.store.layout.Run"),
        ("from pipelines import manifests", "is now pipelines.store.manifests"),
        ("from pipelines.manifests import *; TABLES", "is now pipelines.store.manifests"),
        ("import pipelines.ingest.ledger", "is now pipelines.store.ledger"),
        ("from models.settings import HEADS", "is now models.settings.RANKED"),
        ("from pipelines.reader import latest; from pipelines.store import layout", None),
    ],
)
@pytest.mark.lengthy
def test_an_old_name_warns_its_caller_and_a_current_one_does_not(statement, warning):
    command = [sys.executable, "-W", "always", "-c", statement]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stderr
    assert warning in said and "<string>:1: DeprecationWarning" in said if warning else not said


def test_a_renamed_attribute_is_forwarded():
    from models.recommenders.scores import Scores

    with pytest.warns(DeprecationWarning, match="Scores.revisits"):
        assert Scores(None, None, None, "places").own == "places"


def test_a_subclass_that_has_a_method_under_its_released_name_is_still_called():
    from models.recommenders.heuristics import Heuristic

    class Reversed(Heuristic):
        def scores(self, *arguments):
            return [replace(each, values=-each.values) for each in super().scores(*arguments)]

    histories = habitual(users=2)
    queries = Queries.of(Kind.AFTER, np.array([9]), int(histories.time[9]))
    asked = histories, PlaceStatistics.of(histories), queries, np.arange(5)
    (plain,), (turned,) = (kind("popularity").score_all(*asked) for kind in (Heuristic, Reversed))
    assert turned.values.equal(-plain.values)


@pytest.mark.stack
def test_a_dag_file_that_a_release_has_written_runs_todays_code(code_of, tmp_path):
    code = code_of(FORMAT_3)
    places = [f"--input={SMALL_CITY.write(tmp_path / 'city.csv')}", f"--store={tmp_path}/store"]
    write = [sys.executable, "-m", "pipelines.cli", "airflow", f"--dags-folder={tmp_path}", *places]
    subprocess.run(write, cwd=code, env={**os.environ, "PYTHONPATH": str(code)}, check=True)
    variables = {**os.environ, "AIRFLOW_HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", RUN_INGEST], cwd=tmp_path, env=variables, capture_output=True
    )
    assert b"accepted 5000" in done.stdout, done.stderr
    assert b"It is text in utf-8" in done.stdout + done.stderr  # That release did not say so.


@pytest.mark.stack
def test_released_functions_take_their_released_arguments(night, tmp_path):
    from pipelines.stages.promote.gate import baseline_tables, gate, ratio_text
    from pipelines.stages.warm_start import published_champion, why_full, withdrawn_digest
    from pipelines.store.registry import Registry
    from pipelines.store.summaries import PrepareSummary, TrainSummary

    settings = settings_for(tmp_path)
    trained, prepared = night.summary_of(TrainSummary), night.summary_of(PrepareSummary)
    registry, behind = Registry(settings, night.store), {"cases": 99, "ratio": 0.5, "margin": 0.1}
    champion = registry.trained_on(registry.champion().tags["fingerprint"])
    assert (champion.number, champion.erasures, champion.may_serve(prepared)) == ("1", 0, True)
    assert gate(settings.promote, trained, champion) == []
    assert (
        ratio_text(behind)
        in gate(settings.promote, replace(trained, tables={"next": behind}), None)[0]
    )
    assert baseline_tables(settings.promote, {"next": behind}, []) == ["next"]
    tags = published_champion(night.store)
    assert tags["withdrawn"] == withdrawn_digest(night.store)
    assert why_full(settings, night.store, prepared, tags, 30) is None
    assert "29 new check-ins" in why_full(settings, night.store, prepared, tags, 29)
