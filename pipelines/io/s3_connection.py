"""How boto3 reaches S3, and the same for Arrow, Spark and processes on other machines."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import boto3
import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from pipelines.errors import ServiceError
from pipelines.io.locations import before_change

T = TypeVar("T")


@dataclass(frozen=True)
class S3Access:
    """The server and the credentials that boto3 has found, for libraries that do not use boto3.

    Attributes:
        endpoint: The server's URL, or None for AWS itself.
        token: The session token, which only temporary credentials have.
        is_machine_role: Whether they are those of the machine's or the container's role. Every
            AWS library finds these itself, and renews them.
        ca_bundle: The file of the certificates to trust, if they are not the usual ones.
    """

    endpoint: str | None
    region: str | None
    key: str | None = field(repr=False)
    secret: str | None = field(repr=False)
    token: str | None = field(repr=False)
    is_machine_role: bool
    ca_bundle: str | None = None


@dataclass(frozen=True)
class S3Loan:
    """All that a process on another machine needs to reach S3 as this one does.

    Attributes:
        certificates: The content of the file `access.ca_bundle`, which that machine may lack.
        request_checksums: boto3's setting `request_checksum_calculation`.
        response_checksums: Its setting `response_checksum_validation`.
    """

    access: S3Access
    certificates: bytes | None = field(repr=False)
    request_checksums: str
    response_checksums: str


_loan: S3Loan | None = None


def s3_client() -> Any:
    """boto3's client, for the variables as they are now."""
    return _connection()[1]


def s3_access() -> S3Access:
    """Ask boto3, which also knows profiles, SSO, web identity and `AWS_ENDPOINT_URL_S3`."""
    try:
        session, client = _connection()
        found = session.get_credentials()
        key, secret, token = found.get_frozen_credentials()[:3] if found else (None, None, None)
    except (BotoCoreError, ClientError) as error:
        raise ServiceError(f"No S3 credentials: {error}. Check the profile, or log in.") from None
    endpoint = client.meta.endpoint_url
    is_aws = re.fullmatch(r"https://s3([.-][a-z0-9-]+)?\.amazonaws\.com", endpoint)
    return S3Access(
        endpoint=None if is_aws else endpoint,
        region=session.get_config_variable("region"),
        key=key,
        secret=secret,
        token=token,
        is_machine_role=bool(found) and found.method in ("iam-role", "container-role"),
        ca_bundle=session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE"),
    )


def s3_loan() -> S3Loan:
    """What to send to another process, for `borrowing`. It holds the keys."""
    access = s3_access()
    config = s3_client().meta.config
    certificates = None
    if access.ca_bundle:
        with suppress(OSError):  # boto3 reads it only for an https server.
            certificates = Path(access.ca_bundle).read_bytes()
    return S3Loan(
        access,
        certificates,
        config.request_checksum_calculation,
        config.response_checksum_validation,
    )


@contextmanager
def borrowing(loan: S3Loan | None) -> Iterator[None]:
    """Within the block, reach S3 as the lender does. None leaves this process's own settings."""
    global _loan
    before = _loan
    _loan = loan
    try:
        yield
    finally:
        _loan = before


def call_borrowing(loan: S3Loan, work: Callable[..., T], *arguments: Any) -> T:
    """Call `work`, which then reaches S3 as the lender does."""
    with borrowing(loan):
        return work(*arguments)


def _connection() -> tuple[botocore.session.Session, Any]:
    aws = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    return _connect(os.getpid(), aws, _loan)


@cache
def _connect(
    process: int, variables: tuple[tuple[str, str], ...], loan: S3Loan | None
) -> tuple[botocore.session.Session, Any]:
    """One client for each process and set of variables: a client must not cross a fork."""
    session = botocore.session.get_session()
    if loan:
        _take_over(loan, session)
    client = boto3.Session(botocore_session=session).client(
        "s3",
        endpoint_url=loan.access.endpoint if loan else None,
        config=Config(retries={"mode": "standard"}, connect_timeout=10),
    )
    # This comes before each try of a request, so a resend after a long wait is checked too.
    client.meta.events.register("before-send.s3", _guard_changes)
    return session, client


def _take_over(loan: S3Loan, session: botocore.session.Session) -> None:
    access = loan.access
    # A role's keys expire, so a process that can renew its own keeps to those.
    has_own_role = not access.endpoint and "AWS_WEB_IDENTITY_TOKEN_FILE" in os.environ
    if access.key and access.secret and not (access.is_machine_role or has_own_role):
        session.set_credentials(access.key, access.secret, access.token)
    if access.region:
        session.set_config_variable("region", access.region)
    if loan.certificates:
        session.set_config_variable("ca_bundle", _file_with(loan.certificates).name)
    session.set_config_variable("request_checksum_calculation", loan.request_checksums)
    session.set_config_variable("response_checksum_validation", loan.response_checksums)


@cache
def _file_with(certificates: bytes) -> Any:
    """A temporary file that stays as long as this process does."""
    file = tempfile.NamedTemporaryFile(prefix="nextpoi-", suffix=".pem")  # noqa: SIM115
    file.write(certificates)
    file.flush()
    return file


def _guard_changes(request: Any, **_: Any) -> None:
    if request.method not in ("GET", "HEAD"):
        before_change()
