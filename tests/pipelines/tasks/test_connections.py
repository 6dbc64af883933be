import os

import pytest

from pipelines.config.loading import load_settings
from pipelines.errors import ServiceError, UserError
from pipelines.io.s3_connection import s3_access
from pipelines.tasks.connections import connected


def test_an_s3_connection_replaces_the_workers_identity_for_the_task(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "the worker's own")
    before, extra = dict(os.environ), {"endpoint_url": "http://127.0.0.1:2", "region_name": "mars"}
    with connected({"s3": {"login": "key", "password": "secret", "extra": extra}}):
        found = s3_access()
    assert (found.key, found.secret, found.token) == ("key", "secret", None)
    assert (found.endpoint, found.region) == ("http://127.0.0.1:2", "mars")
    assert dict(os.environ) == before
    with connected({"s3": {"extra": extra}}):
        assert s3_access().token == "the worker's own"


@pytest.mark.parametrize(
    ("connection", "uri", "variable"),
    [
        ({"host": "mlflow", "port": 5000}, "http://mlflow:5000", None),
        ({"host": "https://ml/flow", "port": 8, "password": "p@"}, "https://ml:8/flow", "TOKEN"),
        (
            {"host": "ml", "schema": "https", "login": "u", "password": "p@"},
            "https://ml",
            "PASSWORD",
        ),
        ({"conn_type": "https", "host": "ml", "schema": "flow"}, "https://ml/flow", None),
        (
            {"conn_type": "postgres", "host": "db", "schema": "ml", "login": "u", "password": "p@"},
            "postgresql://u:p%40@db/ml",
            None,
        ),
    ],
)
def test_an_mlflow_connection_gives_the_address_and_the_login(connection, uri, variable):
    with connected({"mlflow": connection}):
        assert load_settings().tracking.uri.get_secret_value() == uri
        holders = [name for name, value in os.environ.items() if value == "p@"]
    assert holders == ([f"MLFLOW_TRACKING_{variable}"] if variable else [])


@pytest.mark.parametrize(
    ("connections", "words"),
    [
        ({"s3": {"extra": {"role_arn": "arn"}}}, "profile_name"),
        ({"mlflow": {"login": "u"}}, "no Host"),
    ],
)
def test_a_connection_that_cannot_be_used_is_explained(connections, words):
    with pytest.raises(UserError, match=words), connected(connections):
        pass


def test_a_connection_that_was_not_found_is_worth_a_retry():
    words = "no Connection 'aws'.*secrets backend.*airflow.s3_connection"
    with pytest.raises(ServiceError, match=words), connected({"s3": {"missing": "aws"}}):
        pass
