"""SeaweedFS's program, `weed`: where it comes from, and how its builds differ."""

import json
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from pipelines.errors import ServiceError, UserError

PACKAGE = "seaweedfs=4.18"
HOME = Path(sys.prefix) / "seaweedfs"
_BUILDS = {4: "standard", 5: "large_disk"}  # by the bytes in a volume's offsets
_OWN_COPY = "put `weed` from https://github.com/seaweedfs/seaweedfs/releases on the PATH"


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
