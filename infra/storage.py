"""The servers that hold data under `make up`: SeaweedFS for S3, and PostgreSQL."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import boto3
import psycopg2
from botocore.exceptions import BotoCoreError, ClientError

from infra.components import Server, answers, free_ports, serving
from infra.environment import LOOPBACK, write_private, write_seaweedfs_security
from pipelines.errors import ServiceError, UserError

BUCKET = "nextpoi"
DATABASES = ("airflow", "mlflow")
PACKAGE = "seaweedfs=4.18"
HOME = Path(sys.prefix) / "seaweedfs"
_BUILDS = {4: "standard", 5: "large_disk"}  # by the bytes in a volume's offsets
_OWN_COPY = "put `weed` from https://github.com/seaweedfs/seaweedfs/releases on the PATH"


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


def weed(home: Path = HOME) -> str:
    """The path of `weed`: on the PATH, or else installed from conda-forge into `home`.

    Raises:
        UserError: If neither `weed` nor micromamba is installed.
        ServiceError: If the installation fails.
    """
    if found := shutil.which("weed") or shutil.which("weed", path=home / "bin"):
        return found
    if not (micromamba := shutil.which("micromamba")):
        raise UserError(
            "The local S3 server, SeaweedFS, is not installed. Install micromamba, and it is "
            f"fetched from conda-forge on the next try; or {_OWN_COPY}."
        )
    print(f"Installing {PACKAGE} from conda-forge into {home}", file=sys.stderr)
    shutil.rmtree(home, ignore_errors=True)  # micromamba refuses what a broken try left
    only_conda_forge = ["--override-channels", "--channel", "conda-forge"]
    done = subprocess.run(
        [micromamba, "create", "--yes", "--quiet", "--prefix", home, *only_conda_forge, PACKAGE],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode:
        raise ServiceError(
            f"micromamba could not install {PACKAGE}: {done.stdout.strip()[-300:]}\n"
            f"Try again, or {_OWN_COPY}."
        )
    return str(home / "bin/weed")


def check_build(program: str, data: Path) -> None:
    """Raise a UserError if the volumes in `data` were written by another build of SeaweedFS.

    The standard build and the large_disk build cannot read each other's volumes.
    """
    version = subprocess.run([program, "version"], capture_output=True, text=True).stdout
    width = 5 if "8000GB" in version else 4
    for volume in data.glob("*.vif"):
        with suppress(ValueError):  # a damaged file is for the server to judge
            stored = json.loads(volume.read_bytes()).get("bytesOffset")
            if stored in _BUILDS and stored != width:
                raise UserError(
                    f"{data} was written by SeaweedFS's {_BUILDS[stored]} build, and {program} "
                    f"is the {_BUILDS[width]} one. For the right build, {_OWN_COPY}. Or move that "
                    "folder aside: the next run publishes its tables into an empty one."
                )


def catalogues_off(program: str) -> list[str]:
    """Flags that close the fixed ports of the table catalogues, which differ by version."""
    usage = subprocess.run([program, "server", "-h"], capture_output=True, text=True)
    flags = ("-s3.port.iceberg", "-s3.port.lance")
    return [f"{flag}=0" for flag in flags if flag in usage.stdout + usage.stderr]
