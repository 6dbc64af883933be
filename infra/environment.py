"""Keeping the local services in one state folder, off the network, and closed to other users."""

import ipaddress
import json
import os
import secrets
import shutil
import subprocess
import sys
from base64 import urlsafe_b64encode
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pipelines.config.loading import load_settings, variable_of
from pipelines.config.settings import Settings
from pipelines.errors import ServiceError

LOOPBACK = "127.0.0.1"
ROOT = Path(__file__).resolve().parent.parent
_SECRETS = ("login", "jwt", "api", "fernet", "s3_key", "s3_secret", "postgres")
MLFLOW_USER = "admin"


def state_folder() -> Path:
    """`.nextpoi` in the working folder. Git ignores it."""
    return private_folder(Path(".nextpoi").resolve())


def private_folder(path: Path) -> Path:
    """Make a folder that others cannot look into, and let them read no file made from now on."""
    path.mkdir(exist_ok=True)
    # For root, PostgreSQL runs as another user, who must be able to pass through.
    path.chmod(0o711 if os.geteuid() == 0 else 0o700)
    os.umask(os.umask(0o077) | 0o007)
    return path


def credentials() -> dict[str, str]:
    """The local services' secrets. They are generated once, into a file only its owner reads."""
    path = state_folder() / "credentials.json"
    if not path.exists():
        made = {name: secrets.token_hex(32 if name == "jwt" else 12) for name in _SECRETS}
        made["fernet"] = urlsafe_b64encode(secrets.token_bytes(32)).decode()
        write_private(path, json.dumps(made, indent=2))
    return json.loads(path.read_text())


def write_private(path: Path, text: str) -> Path:
    """Write text to a file. If the file is new, only its owner may read it."""
    path.touch(0o600)
    path.write_text(text)
    return path


def use_local_airflow(home: Path, city_ends: date | None, defaults: dict[str, str]) -> Settings:
    """Set this process's variables for a local Airflow, and return the resulting settings.

    Args:
        home: The folder to use as `AIRFLOW_HOME`.
        city_ends: The end date of the synthetic city, which is the input if the user gave none.
        defaults: Values for settings that the user has not set.
    """
    home.mkdir(exist_ok=True)
    secret = credentials()
    # Another Airflow's variables must not lead this one to that one's database.
    for name in [name for name in os.environ if name.startswith("AIRFLOW_")]:
        del os.environ[name]
    os.environ |= {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
        "AIRFLOW__CORE__FERNET_KEY": secret["fernet"],
        "AIRFLOW__API_AUTH__JWT_SECRET": secret["jwt"],
        "AIRFLOW__API__SECRET_KEY": secret["api"],
    }
    for name in ("INPUT", "POIS"):
        if os.environ.get(name):
            os.environ[f"NEXTPOI_{name}"] = os.environ[name]
    given = load_settings().model_fields_set
    defaults = {"store": f"{state_folder()}/stores/{{input}}", **defaults}
    if "input" not in given:
        defaults["input"] = str(_synthetic_city(city_ends))
    os.environ |= {variable_of(key): v for key, v in defaults.items() if key not in given}
    return load_settings()


def migrate_airflow(settings: Settings, log: Path) -> None:
    """Create or upgrade Airflow's database, and the training task's pool."""
    pool = ["pools", "set", settings.airflow.train_pool, "1", "One training at a time"]
    with log.open("a") as file:
        for command in (["db", "migrate"], pool):
            if subprocess.run([airflow(), *command], stdout=file, stderr=file).returncode:
                raise ServiceError(f"`airflow {' '.join(command[:2])}` failed. See {log}.")


def airflow() -> str:
    """The path of the `airflow` program beside this Python, or else its bare name."""
    return shutil.which("airflow", path=Path(sys.executable).parent) or "airflow"


def synthetic_city_file(ends: date | None) -> Path:
    return state_folder() / ("synthetic-city-recent.csv" if ends else "synthetic-city.csv")


def _synthetic_city(ends: date | None) -> Path:
    from pipelines.experiments.synthetic import City

    path = synthetic_city_file(ends)
    return path if path.exists() else (City(end=ends) if ends else City()).write(path)


def mlflow_variables(folder: Path, password: str) -> dict[str, str]:
    """Write the settings of MLflow's login into `folder`, and return the server's variables."""
    database = str(folder / "mlflow-users.db").replace("%", "%%")
    lines = [
        "[mlflow]",
        "default_permission = NO_PERMISSIONS",
        f"database_uri = sqlite:///{database}",
        f"admin_username = {MLFLOW_USER}",
        f"admin_password = {password}",
        "auth_cache_ttl_seconds = 60",
    ]
    return {
        "MLFLOW_AUTH_CONFIG_PATH": str(
            write_private(folder / "mlflow-login.ini", "\n".join(lines))
        ),
        "MLFLOW_FLASK_SERVER_SECRET_KEY": secrets.token_hex(32),
    }


def write_seaweedfs_security(folder: Path) -> None:
    """Write `security.toml` with new keys: signed requests over HTTP, and certificates for gRPC.

    SeaweedFS must be started in `folder`. Its parts all run in one process, and need no others.
    """
    _write_certificate(folder / "s3-inner.pem")
    sections = {
        **{
            f"jwt.{name}": f'key = "{secrets.token_hex(32)}"'
            for name in ("signing", "filer_signing", "filer_signing.read")
        },
        "filer.expose_directory_metadata": "enabled = false",
        "grpc": 'ca = "s3-inner.pem"',
        **{
            f"grpc.{name}": 'cert = "s3-inner.pem"\nkey = "s3-inner.pem"'
            for name in ("master", "volume", "filer", "s3", "client")
        },
    }
    sections["jwt.signing.read"] = sections["jwt.filer_signing.read"]
    write_private(folder / "security.toml", "".join(f"[{k}]\n{v}\n" for k, v in sections.items()))


def _write_certificate(path: Path) -> None:
    """A self-signed certificate for loopback, with its key. It is its own authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "nextpoi")])
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(LOOPBACK))])
    period = now - timedelta(days=1), now + timedelta(days=3650)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *period)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .add_extension(address, critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    plain = serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    write_private(path, (certificate.public_bytes(pem) + secret).decode())
