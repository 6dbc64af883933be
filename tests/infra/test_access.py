"""What another user of the machine gets from the local S3 server's ports."""

import boto3
import pytest
import requests

from infra.components import free_ports
from infra.storage import s3_server
from tests.made import needs_s3_server


@pytest.mark.stack
@needs_s3_server
def test_no_port_gives_or_takes_data_without_the_keys(tmp_path):
    port, keys = free_ports(1)[0], ("a-test-key", "a-test-secret")
    with s3_server(tmp_path, port, *keys) as server:
        client = boto3.Session(*keys).client("s3", endpoint_url=f"http://127.0.0.1:{port}")
        client.put_object(Bucket="nextpoi", Key="a", Body=b"private" * 1000)
        flags = dict(flag.split("=") for flag in server.process.args if ".port=" in flag)
        paths = {"filer": "buckets/nextpoi/a", "master": "dir/assign", "volume": "1,01aaaaaaaa"}
        for part, path in (paths | {"s3": "nextpoi/a"}).items():
            url = f"http://127.0.0.1:{flags[f'-{part}.port']}/{path}"
            refusal = {"volume": 401, "s3": 403}.get(part, 404)
            assert [requests.request(m, url).status_code for m in ("GET", "DELETE")] == [
                refusal
            ] * 2
        assert client.get_object(Bucket="nextpoi", Key="a")["Body"].read().startswith(b"private")
