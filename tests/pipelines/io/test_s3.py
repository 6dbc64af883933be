import boto3
import pytest

from pipelines.io import locate

pytestmark = pytest.mark.stack


def test_folder_markers_go_with_their_folders(bucket):
    client, name = boto3.Session().client("s3"), bucket.removeprefix("s3://")
    keys = [
        "a/",
        "a/users/",
        "a/users/_temporary/0/",
        "ab/",
        "b/",
        "b/c/",
        "b/c/f",
        "b/d/",
        "b/d/g",
    ]
    for key in keys:
        client.put_object(Bucket=name, Key=key)
    assert [entry.path for entry in locate(bucket).files()] == ["b/c/f", "b/d/g"]
    (locate(bucket) / "a").delete()
    locate(bucket).remove(["b/c/f"])
    left = [each["Key"] for each in client.list_objects_v2(Bucket=name)["Contents"]]
    assert left == ["ab/", "b/", "b/d/", "b/d/g"]


def test_spark_is_given_the_profile_and_the_endpoint_that_boto3_uses(tmp_path, monkeypatch):
    from pipelines.spark.session import s3a_properties

    (tmp_path / "config").write_text(
        "[profile team]\nregion = eu-west-3\n"
        "aws_access_key_id = key\naws_secret_access_key = secret\naws_session_token = token\n"
    )
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "DEFAULT_REGION"):
        monkeypatch.delenv(f"AWS_{name}")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "team")
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:2")
    assert {name.removeprefix("fs.s3a."): value for name, value in s3a_properties().items()} == {
        "endpoint": "http://127.0.0.1:2",
        "endpoint.region": "eu-west-3",
        "path.style.access": "true",
        "access.key": "key",
        "secret.key": "secret",
        "session.token": "token",
    }
