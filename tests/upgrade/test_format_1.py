"""Today's code on what the released code stored. See `write_format_1.py` for the store's story."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest

from models import catalog
from models.data.histories import Part, training_part
from models.data.queries import Task
from models.evaluation import best_places, split_cases
from models.features.place_statistics import PlaceStatistics
from models.fitting import fit
from models.settings import ModelSettings, TrainSettings
from pipelines.cli import main
from pipelines.io import locate
from pipelines.reader import latest
from pipelines.scoring.times_of_day import Residents
from pipelines.scoring.visibility import Visibility
from tests.made import FIRST_NIGHT, QUICK_FLAGS, SECOND_NIGHT, habitual
from tests.traces import files_with

pytestmark = pytest.mark.stack
RELEASED_NETWORKS = [
    "st-clstm-head",
    "lstm-head",
    "head",
    "st-clstm",
    "st-lstm",
    "lstm",
    "gru",
    "rnn",
    "st-rnn",
    "fpmc-lr",
    "prme-g",
    "ge",
]


@pytest.fixture
def nextpoi(released, capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main([*arguments, f"--store={released}/store", *QUICK_FLAGS]) == 0
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in arguments else output

    return run


@pytest.fixture
def with_its_privacy(monkeypatch):
    """The release did not keep homes from strangers, and a filter shifts the other scores."""
    monkeypatch.setattr(Visibility, "is_sensitive", lambda _, each: np.zeros(len(each), bool))
    monkeypatch.setattr(Residents, "is_home", lambda _, each: np.zeros(len(each), bool))


def stored(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def unnamed(rows):
    return [{**row, "name": None} for row in rows]


def assert_same_but_for_digits(today, released):
    """Scores now have three digits, and distances two decimals."""
    rounded = ["score", "distance_km"]
    pd.testing.assert_frame_equal(today.drop(columns=rounded), released.drop(columns=rounded))
    pd.testing.assert_series_equal(today["score"], released["score"], rtol=0.0051)
    pd.testing.assert_series_equal(today["distance_km"], released["distance_km"], atol=0.0051)


def published(folder, table="next"):
    return latest(folder / "store/recommendations").read(table).to_pandas()


def champion_lists(folder, run_id, as_of):
    mlflow.set_tracking_uri(f"sqlite:///{folder}/store/mlflow/mlflow.db")
    history = pd.read_parquet(folder / f"store/runs/{run_id}/prepared/history")
    return mlflow.pyfunc.load_model("models:/nextpoi@champion").predict(history, {"as_of": as_of})


def test_lists_and_dumps_are_shown_as_they_were(released, nextpoi):
    assert nextpoi("show", "user-00007", "--json") == unnamed(stored(released, "first-list"))
    dumps = nextpoi("dumps", "list", "--json")
    assert [(d["status"], d["accepted"]) for d in dumps] == [("accepted", 5000), ("withdrawn", 300)]


@pytest.mark.usefixtures("with_its_privacy")
def test_a_rollback_restores_a_night_whose_model_loads_from_mlflow(released, nextpoi):
    second = stored(released, "second-summary")["run_id"]
    nextpoi("rollback", f"--to={second}")
    assert nextpoi("show", "user-00007", "--json") == unnamed(stored(released, "second-list"))
    lists = champion_lists(released, second, SECOND_NIGHT)
    assert_same_but_for_digits(lists, published(released))


@pytest.mark.usefixtures("with_its_privacy")
def test_the_champion_serves_the_same_tables_and_is_not_trained_again(released, nextpoi, spark):
    before = {name: published(released, name) for name in ("next", "discover", "by_time")}
    summary = nextpoi("run", f"--input={released}/landing", f"--as-of={FIRST_NIGHT}", "--json")
    assert (summary["train"]["trained"], summary["promote"]["serving"]["version"]) == (False, "1")
    assert summary["publish"]["published"]
    for name, rows in before.items():
        assert_same_but_for_digits(published(released, name), rows)


def test_the_model_that_was_rolled_back_stays_so(released, nextpoi, spark):
    summary = nextpoi("run", f"--input={released}/landing", f"--as-of={SECOND_NIGHT}", "--json")
    assert (summary["train"]["version"], summary["promote"]["decision"]) == ("2", "rolled back")
    assert summary["promote"]["serving"]["version"] == "1"


def test_a_further_night_goes_on_from_the_champion(released, nextpoi, spark):
    third_night, warm = "2024-06-01T18:00:00Z", "--set=train.full_every_days=30"
    summary = nextpoi(
        "run", f"--input={released}/landing", f"--as-of={third_night}", warm, "--json"
    )
    assert (summary["train"]["continued_from"], summary["train"]["version"]) == ("1", "3")
    assert summary["prepare"]["rows"] == 5000  # The withdrawn dump stays out.
    assert summary["recommend"]["reality"]["as_of"] == FIRST_NIGHT
    assert latest(released / "store/recommendations").manifest["as_of"] == third_night


def test_a_user_can_be_forgotten(released, nextpoi):
    rows = published(released).query("user_id != 'user-00007'").reset_index(drop=True)
    assert len(files_with(["user-00007"], released / "store")) > 20
    assert "Out of reach" in nextpoi(
        "forget", "user-00007", "--set=retention.forget_wait_seconds=0"
    )
    assert files_with(["user-00007"], released / "store") == []
    pd.testing.assert_frame_equal(published(released), rows)


def test_a_finished_trial_of_the_study_is_not_run_again(released_files, released, nextpoi, spark):
    # A data set's folder is named after the path of its input, so that is the original file.
    trials = sorted((released / "store/study").glob("*/trials/*"))
    dump = released_files / "landing/city.csv"
    nextpoi("study", f"--input={dump}", "--experiments=models", "--models=gru")
    assert {path.suffix for path in trials} == {".npz", ".pt"}
    assert sorted((released / "store/study").glob("*/trials/*")) == trials


@pytest.mark.parametrize("name", RELEASED_NETWORKS)
def test_every_network_loads_with_the_same_scores(released_files, name):
    histories = habitual()
    cases = split_cases(histories, Part.TEST, Task(), 30)
    blocks = catalog.load(released_files / f"{name}.pt").score_all(
        cases.histories, PlaceStatistics.of(training_part(histories)), cases.queries, np.arange(60)
    )
    expected = stored(released_files, "models")[name]["scores"]
    best = np.concatenate([best_places(block, 5)[1] for block in blocks])
    np.testing.assert_allclose(best, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["st-clstm-head", "st-clstm", "st-rnn"])
def test_a_checkpoint_is_resumed_with_its_optimizer(released, name, capsys):
    _, curve = fit(
        ModelSettings(name=name, units=8, embedding=8),
        TrainSettings(epochs=2, batch=8, window=16),
        training_part(habitual()),
        Task(),
        checkpoint=locate(released / f"{name}.checkpoint"),
    )
    assert "resumed after epoch 1" in capsys.readouterr().err
    # The ranker now has more features, so its next epoch is only similar.
    tolerance = 0.1 if name.endswith("head") else 1e-4
    assert curve[1].loss == pytest.approx(stored(released, "models")[name]["loss"], rel=tolerance)
