"""Locations in any S3-compatible store. The endpoint and the keys are boto3's usual settings."""

import io
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

import urllib3
from boto3.exceptions import Boto3Error
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError, ParamValidationError

from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import Entry, Location
from pipelines.io.s3_connection import s3_client

_ABSENT = {"404", "NoSuchKey", "NotFound"}
_LOST_THE_RACE = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"}
_DENIED = {"403", "AccessDenied", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken"}
_OF_CHECKSUMS = {"XAmzContentSHA256Mismatch", "MissingContentLength", "InvalidDigest", "BadDigest"}


class S3Location(Location):
    """An object, or a prefix that stands for a folder."""

    @staticmethod
    def parse(url: str) -> "S3Location":
        """Read an `s3://` or `s3a://` URL. One that holds credentials raises a UserError."""
        path = url.partition("://")[2].rstrip("/")
        if "@" in path and ":" in path.partition("/")[0]:
            raise UserError(
                "Put S3 keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not in the URL."
            )
        return S3Location(f"s3://{path}")

    @property
    def bucket(self) -> str:
        return self._address["Bucket"]

    @property
    def _address(self) -> dict[str, str]:
        bucket, _, key = self.url.removeprefix("s3://").partition("/")
        return {"Bucket": bucket, "Key": key}

    def stat(self) -> Entry | None:
        if not self._address["Key"]:
            return None
        with self._client() as client:
            try:
                head = client.head_object(**self._address)
            except ClientError as error:
                if _code(error) in _ABSENT:
                    return None
                raise
        return Entry(
            self.name, head["ContentLength"], head["LastModified"].timestamp(), head["ETag"]
        )

    def files(self) -> list[Entry]:
        return [entry for entry in self._objects() if not _is_marker(entry)]

    def _objects(self) -> list[Entry]:
        """The files below this prefix, and the folder markers that Spark and consoles write."""
        bucket, key = self._address.values()
        prefix = f"{key}/" if key else ""
        with self._client() as client:
            pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
            found = [
                Entry(o["Key"][len(prefix) :], o["Size"], o["LastModified"].timestamp(), o["ETag"])
                for page in pages
                for o in page.get("Contents", [])
            ]
        return sorted(found, key=lambda entry: entry.path)

    @contextmanager
    def reading(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
            path = Path(folder, "object")
            with self._client() as client, path.open("wb") as file:
                found = self._get(client)
                if found is None:
                    raise FileNotFoundError(2, "No such object", self.url)
                shutil.copyfileobj(found["Body"], file, 1 << 20)
            yield path

    @contextmanager
    def opening(self) -> Iterator[BinaryIO]:
        if (entry := self.stat()) is None:
            raise FileNotFoundError(2, "No such object", self.url)
        with _RangedFile(self, entry) as file:
            yield cast(BinaryIO, file)

    def read_range(self, start: int, stop: int, stamp: str) -> bytes:
        """These bytes of the object. If its stamp has changed, this raises a ServiceError."""
        with self._client() as client:
            wanted = f"bytes={start}-{stop - 1}"
            return client.get_object(**self._address, Range=wanted, IfMatch=stamp)["Body"].read()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
            path = Path(folder, "object")
            yield path
            with self._client() as client:
                client.upload_file(str(path), *self._address.values())

    def read_version(self) -> tuple[bytes, str] | None:
        with self._client() as client:
            found = self._get(client)
            return (found["Body"].read(), found["ETag"]) if found else None

    def replace(self, content: bytes, version: str | None) -> bool:
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        with self._client() as client:
            try:
                client.put_object(**self._address, Body=content, **condition)
            except ClientError as error:
                if _code(error) in _LOST_THE_RACE:
                    # If an answer was lost, boto3 has sent the write again and met its own.
                    was_resent = error.response["ResponseMetadata"].get("RetryAttempts")
                    return bool(was_resent) and self.read_bytes() == content
                raise
        return True

    def touch(self) -> bool:
        entry = self.stat()
        # With some kinds of encryption the stamp changes whenever another thread touches it.
        return entry is not None and (self.replace(b"", entry.stamp) or self.stat() is not None)

    def delete(self) -> None:
        # A marker that stayed would tell Spark that the folder exists.
        self._delete_objects([*(self / entry.path for entry in reversed(self._objects())), self])

    def remove(self, paths: list[str]) -> None:
        """The markers of folders that this leaves empty go too, as such folders do on a disk."""
        self._delete_objects([self / path for path in paths])
        left = self._objects() if paths else []
        in_use = _folders_of(entry.path for entry in left if not _is_marker(entry))
        emptied = tuple(_folders_of(paths) - in_use)
        self._delete_objects([self / e.path for e in reversed(left) if e.path.startswith(emptied)])

    def _delete_objects(self, locations: list["S3Location"]) -> None:
        with self._client() as client:
            for location in locations:
                client.delete_object(**location._address)

    def _get(self, client: Any) -> dict[str, Any] | None:
        try:
            return client.get_object(**self._address)
        except ClientError as error:
            if _code(error) in _ABSENT:
                return None
            raise

    @contextmanager
    def _client(self) -> Iterator[Any]:
        """boto3's client, with its failures put into words."""
        try:
            yield s3_client()
        except NoCredentialsError:
            raise UserError(
                f"No credentials for {self}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "and AWS_ENDPOINT_URL for a store other than AWS."
            ) from None
        except ParamValidationError:
            raise UserError(f"{self} is not a valid S3 URL. Write s3://bucket/prefix.") from None
        except (BotoCoreError, Boto3Error, ClientError, urllib3.exceptions.HTTPError) as error:
            code = _code(error) or _code(error.__context__)
            if code == "NoSuchBucket":
                raise UserError(f"The bucket of {self} does not exist. Create it.") from None
            if code in _DENIED:
                raise UserError(
                    f"S3 refused access to {self} ({code}). Check the keys and their permissions."
                ) from None
            raise ServiceError(f"S3 failed on {self}: {error}. {_advice(error, code)}") from None


class _RangedFile(io.RawIOBase):
    """An object as a file in which each read is one request."""

    def __init__(self, location: S3Location, entry: Entry) -> None:
        self._location = location
        self._entry = entry
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._entry.size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = self._position
        stop = self._entry.size if size < 0 else min(start + size, self._entry.size)
        if stop <= start:
            return b""
        self._position = stop
        return self._location.read_range(start, stop, self._entry.stamp)


def _advice(error: Exception, code: str | None) -> str:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "If the server's certificate is from a private CA, name its file in AWS_CA_BUNDLE."
    if code in _OF_CHECKSUMS or "checksum" in str(error).lower():
        return (
            "The server may not know boto3's checksums. Set AWS_REQUEST_CHECKSUM_CALCULATION and "
            "AWS_RESPONSE_CHECKSUM_VALIDATION to when_required."
        )
    if code == "NotImplemented":
        return "The server must support If-Match and If-None-Match. Use another, or a folder."
    return "Check the server and AWS_ENDPOINT_URL."


def _is_marker(entry: Entry) -> bool:
    return entry.path[-1:] in ("", "/")


def _folders_of(paths: Iterable[str]) -> set[str]:
    return {f"{folder}/" for path in paths for folder in PurePosixPath(path).parents[:-1]}


def _code(error: BaseException | None) -> str | None:
    return error.response["Error"].get("Code") if isinstance(error, ClientError) else None
