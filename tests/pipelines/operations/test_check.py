"""`nextpoi check`."""

import json
import re

import pytest

from pipelines.cli import main
from pipelines.io import locate
from tests.made import HEADER, SMALL_CITY
from tests.servers import http_server, passed_on

pytestmark = pytest.mark.lengthy


def check(folder, capsys, *flags):
    """The exit code, and the details by subject of what is in order and of what is not."""
    places = f"--input={folder}/landing", f"--store={folder}/store"
    before = locate(folder).files()
    code = main(["check", *places, "--json", *flags])
    assert locate(folder).files() == before
    good, bad = {}, {}
    for each in json.loads(capsys.readouterr().out):
        found = good if each["is_ok"] else bad
        found[each["subject"]] = found.get(each["subject"], "") + each["detail"]
    return code, good, bad


def test_a_sound_set_up_passes_and_nothing_is_left_behind(tmp_path, capsys, bucket):
    SMALL_CITY.write(tmp_path / "landing/city.csv")
    databases = [
        f"--set={key}.uri=sqlite:///{tmp_path}/{key}.db" for key in ("tracking", "iceberg")
    ]
    code, good, bad = check(tmp_path, capsys, f"--publish={bucket}", *databases)
    assert (code, bad, locate(bucket).files()) == (0, {}, [])
    assert "5,000 rows accepted" in good["input"] and "'user_id' for the user" in good["input"]
    assert {"settings", "store", "publish", "Java", "GPU", "MLflow", "iceberg.uri"} < set(good)


def test_every_problem_is_named_at_once(tmp_path, capsys, bucket, s3_endpoint, monkeypatch):
    (tmp_path / "landing").mkdir()
    (tmp_path / "landing/empty.csv").write_text(HEADER)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    files = ["pois", "friends", "prepare.bots", "recommend.closed_places", "quality.expectations"]
    flags = [f"--set={key}={tmp_path}/none" for key in files]
    flags += ["--set=train.epoch=1", "--set=recommend.k=0", "--set=train.device=cuda:99"]
    flags += ["--set=notify.urls=nothing://x", f"--publish={bucket}"]
    with (
        http_server(lambda _: (403, {}, b"")) as closed,
        http_server(lambda r: passed_on(r, s3_endpoint, without=["If-Match"])) as careless,
    ):
        monkeypatch.setenv("AWS_ENDPOINT_URL", careless)
        flags += [f"--set={key}.uri={closed}" for key in ("tracking", "iceberg")]
        code, good, bad = check(tmp_path, capsys, *flags)
    assert (code, set(good)) == (1, {"store", "input"})
    services = ["publish", "Java", "GPU", "MLflow", "iceberg.uri", "notify.urls"]
    assert set(bad) == {"settings", "input", *files, *services}
    assert "Did you mean train.epochs" in bad["settings"] and "recommend.k" in bad["settings"]
    assert "header and no rows" in bad["input"] and "ignores If-Match" in bad["publish"]


def test_only_the_dumps_that_the_store_lacks_are_tried(night, tmp_path, capsys):
    (tmp_path / "landing/new.csv").write_text(HEADER + "u,p,2024-06-01T12:00:00Z,40.7,-74\n")
    code, good, _ = check(tmp_path, capsys)
    assert code == 0 and "has 1 dump." in good["store"]
    assert "new.csv: 1 row accepted" in good["input"] and "city.csv" not in good["input"]


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert re.fullmatch(r"nextpoi \d+\.\d+\.\d+\n", capsys.readouterr().out)
