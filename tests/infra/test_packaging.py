"""The installed package, and what can be checked of the container files without an engine."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from infra.components import command
from pipelines.config.loading import load_settings
from tests.made import QUICK_FLAGS, ROOT, SMALL_CITY

PACKAGES = ("dags", "expectations", "models", "pipelines")


def installed(source, folder):
    """Only nextpoi is installed anew: its dependencies are this environment's."""
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", folder / "site", source], check=True, capture_output=True)
    return folder / "site"


def wheel(folder):
    for name in PACKAGES:
        shutil.copytree(
            ROOT / name, folder / "source" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    build = [sys.executable, "-m", "build", "--wheel", "-o", folder, folder / "source"]
    subprocess.run(build, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


@pytest.mark.stack
def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    site = installed(wheel(tmp_path), tmp_path)

    def files(root):
        return {path.relative_to(root) for name in PACKAGES for path in (root / name).rglob("*.*")}

    assert files(site) == files(tmp_path / "source")


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_the_installed_command_runs_outside_the_checkout(tmp_path, source):
    site = installed(source(tmp_path), tmp_path)
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}, "text": True}
    where = subprocess.check_output(
        [sys.executable, "-c", "import models; print(models.__file__)"], **options
    )
    assert where.startswith(str(site))
    run = [
        site / "bin/nextpoi",
        "run",
        "--input",
        SMALL_CITY.write(tmp_path / "city.csv"),
        *QUICK_FLAGS,
    ]
    assert "latest.json" in subprocess.check_output(run, **options)


def test_the_compose_file_names_real_entry_points_and_settings(monkeypatch):
    services = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())["services"]
    for name, value in services["worker"]["environment"].items():
        if name.startswith("NEXTPOI_"):
            monkeypatch.setenv(name, value or "x")
    settings = load_settings()
    assert settings.tracking.ui_url == f"http://{services['mlflow']['ports'][0].rpartition(':')[0]}"
    assert "AWS_SESSION_TOKEN" in services["gpu-worker"]["environment"]
    assert services["gpu-worker"]["shm_size"] == "2gb"
    lines = {
        name: command(*service["command"], settings, "0.0.0.0", Path())
        for name, service in services.items()
        if "build" in service and name != "migrate"
    }
    assert settings.airflow.train_queue in lines["gpu-worker"]
    assert all(
        port.startswith("127.0.0.1:") for s in services.values() for port in s.get("ports", [])
    )


def test_the_dockerfile_copies_what_exists():
    copies = re.findall(r"^COPY (.+) \S+$", (ROOT / "infra/Dockerfile").read_text(), re.M)
    assert {name for line in copies for name in line.split() if (ROOT / name).exists()} == {
        *PACKAGES,
        "infra",
        "requirements.txt",
        "pyproject.toml",
        "README.md",
    }


def test_set_up_without_java_says_what_to_install(tmp_path):
    variables = {**os.environ, "JAVA_HOME": str(tmp_path)}
    done = subprocess.run(
        ["sh", ROOT / "infra/setup.sh"], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "openjdk-17-jre-headless" in done.stderr
