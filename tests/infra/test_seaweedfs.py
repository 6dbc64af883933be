"""Finding the S3 server, and what publishing relies on it for."""

import boto3
import pytest
from botocore.exceptions import ClientError

from infra.components import free_ports
from infra.storage import BUCKET, catalogues_off, check_build, s3_server, weed
from pipelines.errors import ServiceError, UserError
from tests.made import needs_s3_server


def program(path, script=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def on_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    return tmp_path / "path"


def test_the_users_own_weed_comes_before_the_installed_one(tmp_path, on_path):
    installed = program(tmp_path / "home/bin/weed")
    assert weed(tmp_path / "home") == installed
    own = program(on_path / "weed")
    assert weed(tmp_path / "home") == own


def test_without_weed_or_micromamba_both_ways_are_named(tmp_path, on_path):
    with pytest.raises(UserError, match=r"Install micromamba.*`weed`.*on the PATH"):
        weed(tmp_path / "home")


def test_a_failed_installation_gives_its_cause(tmp_path, on_path):
    program(on_path / "micromamba", "echo no network >&2; exit 1")
    with pytest.raises(ServiceError, match="no network"):
        weed(tmp_path / "home")


def test_only_flags_that_this_version_knows_are_given(tmp_path):
    older = program(tmp_path / "weed", "echo '  -s3.port.iceberg int' >&2; exit 2")
    assert catalogues_off(older) == ["-s3.port.iceberg=0"]


@pytest.mark.parametrize(
    ("version", "own", "other", "writer"),
    [("30GB", 4, 5, "large_disk"), ("8000GB", 5, 4, "standard")],
)
def test_volumes_of_the_other_build_are_refused(tmp_path, version, own, other, writer):
    build = program(tmp_path / "weed", f"echo version {version} 4.18 linux amd64")
    (tmp_path / "nextpoi_1.vif").write_text(f'{{"bytesOffset": {own}}}')
    check_build(build, tmp_path)
    (tmp_path / "nextpoi_2.vif").write_text(f'{{"bytesOffset": {other}}}')
    with pytest.raises(UserError, match=f"written by SeaweedFS's {writer} build"):
        check_build(build, tmp_path)


@pytest.mark.slow
@needs_s3_server
def test_the_server_checks_keys_and_conditions(tmp_path):
    (port,) = free_ports(1)

    def put(secret="a-secret", **condition):
        session = boto3.Session("a-key", secret)
        client = session.client("s3", endpoint_url=f"http://127.0.0.1:{port}")
        return client.put_object(Bucket=BUCKET, Key="latest.json", Body=b"{}", **condition)

    with s3_server(tmp_path, port, "a-key", "a-secret"):
        put(IfMatch=put(IfNoneMatch="*")["ETag"])
        for condition in ({"IfNoneMatch": "*"}, {"IfMatch": '"stale"'}):
            with pytest.raises(ClientError, match="PreconditionFailed"):
                put(**condition)
        with pytest.raises(ClientError, match="SignatureDoesNotMatch"):
            put("another-secret")
