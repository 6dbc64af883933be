import pytest

from pipelines.cli import main
from pipelines.config.loading import load_settings
from pipelines.errors import UserError, explain
from pipelines.io import locate
from pipelines.reading.side_files import read_ids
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


def test_inputs_can_have_catalogs_of_their_own():
    places = {
        "store": "{input}",
        "iceberg.uri": "sqlite:///{input}.db",
        "iceberg.warehouse": "{input}",
    }
    settings = load_settings(None, places)
    assert settings.iceberg.uri.get_secret_value() == f"sqlite:///{settings.store}.db"
    assert settings.iceberg.warehouse == settings.store != "{input}"
    assert load_settings().model_fields_set == set()


@pytest.mark.parametrize("service", ["NEXTPOI", "NEXTPOI_API_SERVER", "NEXTPOI_TRAIN__GPU"])
def test_the_variables_of_a_kubernetes_service_are_no_settings(service, monkeypatch):
    links = {
        "SERVICE_HOST": "127.0.0.1",
        "SERVICE_PORT": "80",
        "SERVICE_PORT_WEB_UI": "80",
        "PORT": "tcp://127.0.0.1:80",
        "PORT_80_TCP": "tcp://127.0.0.1:80",
        "PORT_80_TCP_PROTO": "tcp",
        "PORT_80_TCP_PORT": "80",
        "PORT_53_UDP_ADDR": "127.0.0.1",
    }
    for name, value in links.items():
        monkeypatch.setenv(f"{service}_{name}", value)
    monkeypatch.setenv("NEXTPOI_SERVICES__S3_PORT", "9000")
    monkeypatch.setenv("nextpoi_train__seed", "7")
    settings = load_settings()
    assert (settings.services.s3_port, settings.train.seed) == (9000, 7)


@pytest.mark.parametrize("typo", ["NEXTPOI_AIRFLOW_PORT", "NEXTPOI_SERVICE__AIRFLOW_PORT"])
def test_a_mistyped_port_is_still_caught(typo, monkeypatch):
    monkeypatch.setenv(typo, "8081")
    with pytest.raises(UserError, match="NEXTPOI_SERVICES__AIRFLOW_PORT"):
        load_settings()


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
