"""The servers that hold data under `make up`: SeaweedFS for S3, and PostgreSQL."""

import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import boto3
import psycopg2
from botocore.exceptions import BotoCoreError, ClientError

from infra.access import write_seaweedfs_security
from infra.environment import write_private
from infra.processes import LOOPBACK, Server, answers, free_ports, serving
from infra.seaweedfs import catalogues_off, check_build, weed
from pipelines.errors import ServiceError, UserError

BUCKET = "nextpoi"
DATABASES = ("airflow", "mlflow")


def s3_variables(port: int, key: str, secret: str) -> dict[str, str]:
    """The environment variables that point an S3 client at the local server."""
    return {
        "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@contextmanager
def s3_server(folder: Path, port: int, key: str, secret: str) -> Iterator[Server]:
    """Run SeaweedFS on loopback, with its data in `folder` and the bucket `nextpoi` ready."""
    (folder / "s3").mkdir(parents=True, exist_ok=True)
    keys = [{"accessKey": key, "secretKey": secret}]
    identity = {
        "name": "nextpoi",
        "credentials": keys,
        "actions": ["Admin", "Read", "List", "Write"],
    }
    config = write_private(folder / "s3.json", json.dumps({"identities": [identity]}))
    inner = [
        f"{part}.port{kind}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")
    ]
    inner.append("s3.port.grpc")
    program = weed()
    check_build(program, folder / "s3")
    write_seaweedfs_security(folder)
    command = [
        program,
        "server",
        f"-dir={folder / 's3'}",
        f"-ip={LOOPBACK}",
        f"-ip.bind={LOOPBACK}",
        "-master.telemetry=false",
        "-disableHttp",
        "-master.volumeSizeLimitMB=1024",
        "-volume.max=0",
        "-volume.preStopSeconds=0",
        "-s3",
        f"-s3.port={port}",
        f"-s3.config={config}",
        *catalogues_off(program),
        *(f"-{name}={n}" for name, n in zip(inner, free_ports(len(inner)), strict=True)),
    ]
    endpoint = f"http://{LOOPBACK}:{port}"
    client = boto3.Session(key, secret, region_name="us-east-1").client("s3", endpoint_url=endpoint)

    def takes_objects() -> bool:
        with suppress(BotoCoreError, ClientError):
            if BUCKET not in [bucket["Name"] for bucket in client.list_buckets()["Buckets"]]:
                client.create_bucket(Bucket=BUCKET)
            client.put_object(Bucket=BUCKET, Key=".ready", Body=b"ready")
            return True
        return False

    with serving(command, folder / "s3.log", cwd=folder) as server:
        server.wait_until(lambda: answers(endpoint) and takes_objects())
        yield server


@contextmanager
def postgres_server(folder: Path, port: int, password: str) -> Iterator[Server]:
    """Run PostgreSQL on loopback, with its data in `folder` and the `DATABASES` created."""
    found = [
        shutil.which("initdb"),
        *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))[::-1],
    ]
    if not any(found):
        raise UserError("PostgreSQL is not installed. Install it (`apt-get install postgresql`).")
    tools = Path(next(filter(None, found))).resolve().parent
    home = folder / "postgres"
    home.mkdir(mode=0o700, exist_ok=True)
    owner: dict[str, Any] = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses root
    if not (home / "data").exists():
        password_file = write_private(home / "password", password)
        for path in (home, password_file) if owner else ():
            shutil.chown(path, **owner)
        options = [
            "-U",
            "nextpoi",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            f"--pwfile={password_file}",
        ]
        done = subprocess.run(
            [tools / "initdb", *options, home / "data"], capture_output=True, **owner
        )
        password_file.unlink()
        if done.returncode:
            raise ServiceError(f"initdb failed in {home}: {done.stderr.decode()[-300:]}")

    def has_databases() -> bool:
        address = {"host": LOOPBACK, "port": port, "user": "nextpoi", "password": password}
        with (
            suppress(psycopg2.OperationalError),
            closing(psycopg2.connect(dbname="postgres", **address)) as db,
        ):
            db.autocommit = True
            for name in DATABASES:
                with suppress(psycopg2.errors.DuplicateDatabase):
                    db.cursor().execute(f"CREATE DATABASE {name}")
            return True
        return False

    command = [
        str(tools / "postgres"),
        "-D",
        str(home / "data"),
        "-h",
        LOOPBACK,
        f"-p{port}",
        "-k",
        "",
    ]
    with serving(command, folder / "postgres.log", **owner) as server:
        server.wait_until(has_databases)
        yield server
