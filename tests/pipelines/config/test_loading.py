import pytest

from pipelines.cli import main
from pipelines.config.loading import load_settings
from pipelines.errors import UserError, explain
from pipelines.io.locations import locate
from pipelines.io.text_files import read_ids
from pipelines.store.layout import Store


def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text("[train]\nepochs = 1\nseed = 1\nbatch = 1\n")
    monkeypatch.setenv("NEXTPOI_TRAIN__SEED", "2")
    monkeypatch.setenv("NEXTPOI_TRAIN__BATCH", "2")
    monkeypatch.setenv("NEXTPOI_MODEL__CLOSED_GATES", "T1,D1")
    settings = load_settings(str(tmp_path / "a.toml"), {"train.batch": "3"})
    assert (settings.train.epochs, settings.train.seed, settings.train.batch) == (1, 2, 3)
    assert settings.model.closed_gates == ("T1", "D1")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run --set train.epoch=3", "Did you mean train.epochs"),
        ("run --set recommend.k=0", "recommend.k"),
        ("run --as-of yesterday", "as_of"),
        ("run --config absent.toml", "There is no file"),
        ("evaluate --model transformer", "st-clstm"),
        ("evaluate --cases a.csv", "--train-before"),
        ("ingest --input absent.csv", "Nothing found"),
        ("show someone", "Nothing is published"),
        ("dumps list", "no store"),
    ],
)
def test_a_mistake_gets_its_cause_and_no_traceback(arguments, words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 1
    assert words in capsys.readouterr().err


def test_the_paper_preset():
    settings = load_settings("paper")
    assert settings.prepare.count_visitors
    assert (settings.model.units, settings.train.batch, settings.train.epochs) == (128, 10, 100)


def test_inputs_can_have_stores_of_their_own():
    stores = {
        load_settings(None, {"store": "{input}", "input": p}).store for p in ("a/x.csv", "b/x.csv")
    }
    assert len(stores) == 2


def test_a_store_of_a_later_release_is_refused(tmp_path):
    (tmp_path / "store.json").write_text('{"format": 2}')
    with pytest.raises(UserError, match="Upgrade"):
        Store.open(load_settings(None, {"store": str(tmp_path)}))


def test_secrets_are_kept_out_of_messages():
    message = explain(RuntimeError("testing-secret was refused at http://me:hunter2@host"))
    assert message == "RuntimeError: *** was refused at http://me:***@host"


@pytest.mark.parametrize(
    "content",
    [
        b"007\nNA\n",
        "\ufeff007\r\n\r\nNA".encode(),
        "name;User ID\nx;007\ny;NA\n".encode("utf-16"),
    ],
)
def test_a_list_of_ids_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "ids").write_bytes(content)
    assert read_ids(locate(tmp_path / "ids"), "user_id", "prepare.opted_out") == ["007", "NA"]
