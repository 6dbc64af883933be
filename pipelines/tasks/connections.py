"""Airflow Connections as the environment variables that boto3, MLflow and the settings read."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypedDict
from urllib.parse import quote

from pipelines.config.settings import AirflowSettings
from pipelines.errors import ServiceError, UserError

Variables = dict[str, str | None]  # None removes a variable.
_DATABASES = {"postgres": "postgresql", "mysql": "mysql"}


class Connection(TypedDict, total=False):
    """The fields of an Airflow Connection. One that was not found has its name as `missing`."""

    conn_type: str | None
    host: str | None
    port: int | None
    schema: str | None
    login: str | None
    password: str | None
    extra: dict[str, Any] | None
    missing: str


def connection_names(settings: AirflowSettings) -> dict[str, str]:
    """The ids of the connections `s3` and `mlflow`, for those that are set."""
    named = {"s3": settings.s3_connection, "mlflow": settings.mlflow_connection}
    return {kind: name for kind, name in named.items() if name}


@contextmanager
def connected(connections: Mapping[str, Connection]) -> Iterator[None]:
    """Use the connections `s3` and `mlflow` for the block. What they leave empty stays as it is.

    Raises:
        UserError: If a connection asks for something that is not supported.
        ServiceError: If one is missing. Airflow says the same when a secrets backend has failed.
    """
    wanted: Variables = {}
    for kind, read in {"s3": _s3, "mlflow": _mlflow}.items():
        if missing := connections.get(kind, {}).get("missing"):
            raise ServiceError(
                f"Airflow found no Connection {missing!r}. If it exists, check the secrets backend "
                "that holds it. If not, add it under Admin, Connections, or correct "
                f"airflow.{kind}_connection."
            )
        wanted |= read(connections[kind]) if kind in connections else {}
    before = {name: os.environ.get(name) for name in wanted}
    _set(wanted)
    try:
        yield
    finally:
        _set(before)


def _s3(connection: Connection) -> Variables:
    """The fields are those of Airflow's connection type `aws`."""
    extra = connection.get("extra") or {}
    if extra.get("role_arn"):
        raise UserError(
            "airflow.s3_connection has a role_arn, which nextpoi does not assume itself. Put the "
            "role into an AWS profile on the workers, and name that as profile_name in Extra."
        )
    own = extra.get("service_config", {}).get("s3", {})
    found: Variables = {
        "AWS_ENDPOINT_URL_S3": own.get("endpoint_url") or extra.get("endpoint_url"),
        "AWS_DEFAULT_REGION": extra.get("region_name"),
        "AWS_CA_BUNDLE": extra["verify"] if isinstance(extra.get("verify"), str) else None,
    }
    identity = {
        "AWS_ACCESS_KEY_ID": connection.get("login") or extra.get("aws_access_key_id"),
        "AWS_SECRET_ACCESS_KEY": connection.get("password") or extra.get("aws_secret_access_key"),
        "AWS_SESSION_TOKEN": extra.get("aws_session_token"),
        "AWS_PROFILE": extra.get("profile_name"),
    }
    # An identity is replaced whole: the worker's own token would not go with other keys.
    return {k: v for k, v in found.items() if v} | (identity if any(identity.values()) else {})


def _mlflow(connection: Connection) -> Variables:
    """A server's host and login, a password alone as its token, or else a database."""
    kind = connection.get("conn_type") or ""
    host = connection.get("host")
    port = connection.get("port")
    schema = connection.get("schema") or ""
    login = connection.get("login") or ""
    password = connection.get("password") or ""
    if not host:
        raise UserError("airflow.mlflow_connection has no Host. Enter MLflow's address there.")
    scheme, _, address = host.rpartition("://")
    name, slash, path = address.partition("/")
    address = f"{name}:{port}{slash}{path}" if port else address
    if kind in _DATABASES:
        user = f"{quote(login, safe='')}:{quote(password, safe='')}@" if login else ""
        return {"NEXTPOI_TRACKING__URI": f"{_DATABASES[kind]}://{user}{address}/{schema}"}
    # In Airflow's HTTP connections, Schema holds the protocol. One made from a URL has its path.
    if schema not in ("", "http", "https"):
        address += f"/{schema}"
    scheme = scheme or ("https" if "https" in (kind, schema) else "http")
    identity = {
        "MLFLOW_TRACKING_USERNAME": login,
        "MLFLOW_TRACKING_PASSWORD": login and password,
        "MLFLOW_TRACKING_TOKEN": None if login else password,
    }
    return {"NEXTPOI_TRACKING__URI": f"{scheme}://{address}"} | (identity if password else {})


def _set(variables: Variables) -> None:
    for name, value in variables.items():
        if value:
            os.environ[name] = str(value)
        else:
            os.environ.pop(name, None)
