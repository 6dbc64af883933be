"""Closing MLflow and SeaweedFS's inner ports to the machine's other users, with their own means."""

import ipaddress
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from infra.environment import write_private
from infra.processes import LOOPBACK

MLFLOW_USER = "admin"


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
