"""What a DAG's form may change in a deployment."""

import pytest

from pipelines.errors import UserError
from pipelines.tasks.form import DagRun, settings_from
from pipelines.tasks.requests import forget


@pytest.fixture(autouse=True)
def deployment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "landing").mkdir()
    (tmp_path / "landing/link").symlink_to(tmp_path)
    own = {
        "PUBLISH": "s3://lake/tables",
        "PREPARE__OPTED_OUT": "out.txt",
        "RECOMMEND__ALSO_SENSITIVE": "Casino",
        "AIRFLOW__FORM_FOLDERS": "sandbox",
    }
    for name, value in own.items():
        monkeypatch.setenv(f"NEXTPOI_{name}", value)


@pytest.mark.parametrize(
    "line",
    [
        "input=landing-old",
        "input=landing/../private",
        "input=landing/link/private",
        "input=store/raw/checkins",
        "pois=private.csv",
        "friends=s3://lake/private.csv",
        "study.datasets=a=private.csv",
        "store=elsewhere",
        "store=s3://lake/tables/store",
        "store=store/one-that-knows-no-erasures",
        "publish=s3://lake/tables-2",
        "publish=s3://lake/tables/../2",
        "publish=landing",
        "backtest.folder=elsewhere",
        "prepare.opted_out=",
        "prepare.opted_out=sandbox/nobody.txt",
        "recommend.min_visitors=1",
        "recommend.sensitive_categories=[]",
        "recommend.also_sensitive=Bar",
        "recommend.tables=audience",
        "recommend.public_places=true",
        "recommend.per_table.next.closed_places=private.txt",
        "retention.raw_days=1",
        "quality.expectations=sandbox/all-off.toml",
        "airflow.form_folders=*",
    ],
)
def test_it_cannot_leave_the_deployments_folders_or_loosen_privacy(line):
    with pytest.raises(UserError, match="form"):
        settings_from({"settings": [line]})


def test_it_can_use_them_and_tighten_it():
    lines = ["recommend.min_visitors=5", "recommend.also_sensitive=Casino,Bar"]
    places = {"input": ["landing/*.csv"], "store": "sandbox/a", "publish": "s3://lake/tables/a"}
    found = settings_from({**places, "settings": [*lines, "prepare.bots=sandbox/bots.txt"]})
    assert (found.store, found.recommend.min_visitors) == ("sandbox/a", 5)


def test_a_deployment_can_lift_the_limits(monkeypatch):
    monkeypatch.setenv("NEXTPOI_AIRFLOW__FORM_FOLDERS", "*")
    assert settings_from({"store": "elsewhere"}).store == "elsewhere"


def test_the_file_of_users_to_forget_is_confined_too():
    with pytest.raises(UserError, match=r"cannot use private\.txt"):
        forget(DagRun("r", {"file": "private.txt"}))
