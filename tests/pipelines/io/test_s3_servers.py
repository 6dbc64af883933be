"""S3 servers that differ from AWS: in conditional writes, in checksums and in certificates."""

from dataclasses import replace

import pytest

from pipelines.errors import ServiceError, UserError
from pipelines.io import locate
from pipelines.io.s3_connection import borrowing, s3_loan
from pipelines.lookup import RunIndex
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.store.iceberg.catalog import open_catalog
from tests.made import another_night, settings_for
from tests.servers import http_server, passed_on, self_signed

pytestmark = pytest.mark.stack


def publish(night, folder, where, day, changes=None):
    run = replace(night, store=replace(night.store, published=locate(where)))
    settings = settings_for(folder, {"publish": where, **(changes or {})})
    return run_stage("publish", settings, another_night(run, day, ["next"]))


@pytest.mark.parametrize("ignored", ["If-Match", "If-None-Match"])
def test_a_server_that_ignores_a_condition_is_refused(
    night, tmp_path, bucket, s3_endpoint, monkeypatch, ignored
):
    publish(night, tmp_path, f"{bucket}/in-use", 1)
    with http_server(lambda request: passed_on(request, s3_endpoint, without=[ignored])) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        with pytest.raises(UserError, match="ignores If-Match or If-None-Match"):
            publish(night, tmp_path, f"{bucket}/new", 2)
        assert locate(f"{bucket}/new").files() == []
        with pytest.raises(UserError, match="ignores If-Match or If-None-Match"):
            publish(night, tmp_path, f"{bucket}/in-use", 3)
        assert latest(f"{bucket}/in-use").manifest["run_id"] == "day-1"


def test_a_good_server_is_probed_once(night, tmp_path, bucket, s3_endpoint, monkeypatch):
    probes = set()

    def watch(request):
        probes.update([request.path] if request.path.endswith(".draft") else [])
        return passed_on(request, s3_endpoint)

    with http_server(watch) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        assert [publish(night, tmp_path, bucket, day)["warnings"] for day in (1, 2)] == [[], []]
    assert len(probes) == 1


def test_the_advice_for_a_server_without_checksums_works(
    night, tmp_path, bucket, s3_endpoint, monkeypatch
):
    def without_checksums(request):
        body = request.body()
        if any("checksum" in name.lower() for name in request.headers):
            return 400, {}, b"<Error><Code>XAmzContentSHA256Mismatch</Code></Error>"
        return passed_on(request, s3_endpoint, body)

    changes = {"iceberg.uri": f"sqlite:///{tmp_path}/catalog.db"}
    with http_server(without_checksums) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        with pytest.raises(ServiceError, match="to when_required") as failure:
            locate(f"{bucket}/file").write_bytes(b"content")
        for word in str(failure.value).split():
            if word.startswith("AWS_"):
                monkeypatch.setenv(word, "when_required")
        assert publish(night, tmp_path, bucket, 1, changes)["published"]


def test_a_private_ca_reaches_the_catalog_the_lookup_and_a_borrower(
    night, tmp_path, bucket, s3_endpoint, monkeypatch
):
    folder, certificate = locate(bucket) / "run", self_signed(tmp_path)
    for entry in night.folder.files():
        (folder / entry.path).write_bytes((night.folder.path / entry.path).read_bytes())
    changes = {"iceberg.uri": f"sqlite:///{tmp_path}/catalog.db"}
    # Over https, boto3 would send its checksums in a way that this small proxy cannot pass on.
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_required")
    with http_server(lambda request: passed_on(request, s3_endpoint), certificate) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        with pytest.raises(ServiceError, match="AWS_CA_BUNDLE"):
            folder.files()
        monkeypatch.setenv("AWS_CA_BUNDLE", str(certificate))
        publish(night, tmp_path, f"{bucket}/tables", 1, changes)
        catalog = open_catalog(settings_for(tmp_path, changes).iceberg, locate(bucket))
        assert len(catalog.load_table("nextpoi.next").scan().to_arrow()) == 80 * 20
        assert len(RunIndex.of(locate(bucket), folder).user("user-00007")["lists"]["next"]) == 20

        loan = s3_loan()
        certificate.unlink()
        monkeypatch.delenv("AWS_CA_BUNDLE")
        with borrowing(loan):
            assert folder.files()
