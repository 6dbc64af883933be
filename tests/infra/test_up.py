"""`make up` with its real servers, driven from a browser."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import pandas as pd
import psutil
import pyarrow.parquet as pq
import pytest
import requests
from playwright.sync_api import expect
from pyarrow.fs import S3FileSystem
from pyiceberg.catalog import load_catalog

from infra.components import free_ports, serving
from tests.browser import chromium, needs_chromium
from tests.made import FIRST_NIGHT, QUICK, ROOT, SMALL_CITY, needs_s3_server

pytestmark = pytest.mark.stack
UP = [sys.executable, "-m", "infra.up"]


def variables(ports, **more):
    names = [f"services.{name}_port" for name in ("airflow", "mlflow", "s3")]
    # A schedule that never comes round during a test.
    settings = {
        **QUICK,
        **dict(zip(names, ports, strict=True)),
        "airflow.schedule": "0 0 29 2 *",
        **more,
    }
    own = {
        "NEXTPOI_" + key.upper().replace(".", "__"): str(value) for key, value in settings.items()
    }
    return {**os.environ, **own, "PYTHONPATH": str(ROOT)}


@contextmanager
def services(database):
    # Not pytest's own folder: PostgreSQL's user could not enter that.
    with tempfile.TemporaryDirectory() as name:
        folder, ports = Path(name), free_ports(3)
        folder.chmod(0o755)
        env = variables(ports, **{"services.database": database})
        with serving(UP, folder / "up.log", cwd=folder, env=env) as server:
            server.wait_until(lambda: "Ready" in server.log.read_text())
            secret = json.loads((folder / ".nextpoi/credentials.json").read_text())
            url = f"http://127.0.0.1:{ports[0]}"
            token = requests.post(
                f"{url}/auth/token", json={"username": "admin", "password": secret["login"]}
            )
            api = requests.Session()
            api.headers["Authorization"] = f"Bearer {token.json()['access_token']}"
            server.wait_until(lambda: api.get(f"{url}/api/v2/dags").json()["total_entries"] == 5)
            yield SimpleNamespace(folder=folder, url=url, ports=ports, secret=secret, api=api)

            family = psutil.Process(server.process.pid).children(recursive=True)
            sockets = [
                each
                for member in family
                if member.is_running()
                for each in member.net_connections()
            ]
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
            server.process.terminate()
            assert server.process.wait(120) == 0
            assert not [p for p in family if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]
            for log in folder.glob(".nextpoi/services-*/**/*.log"):
                assert not [
                    name
                    for name, value in secret.items()
                    if name != "s3_key" and value.encode() in log.read_bytes()
                ], log


def finished(up, dag_id):
    """The DAG's newest run, once it has ended."""
    for _ in range(900):
        runs = up.api.get(f"{up.url}/api/v2/dags/{dag_id}/dagRuns").json()["dag_runs"]
        if runs and runs[-1]["state"] in ("success", "failed"):
            logs = sorted(up.folder.glob(f"**/dag_id={dag_id}/**/*.log"), key=os.path.getmtime)
            assert runs[-1]["state"] == "success", [log.read_text()[-3000:] for log in logs[-2:]]
            return runs[-1]["dag_run_id"]
        time.sleep(1)
    pytest.fail(f"{dag_id} did not end")


@needs_chromium
@needs_s3_server
def test_a_user_triggers_a_run_in_the_browser_and_opens_its_reports():
    with services("sqlite") as up, chromium() as browser:
        page = browser.new_page(viewport={"width": 1500, "height": 1100}, locale="en-US")
        page.set_default_timeout(90_000)
        expect.set_options(timeout=60_000)
        page.goto(f"{up.url}/dags/nextpoi_nightly")
        page.fill("input[name=username]", "admin")
        page.fill("input[name=password]", up.secret["login"])
        page.click("button[type=submit]")
        page.get_by_role("button", name="Trigger").first.click()
        city = pd.read_csv(SMALL_CITY.write(up.folder / "my city.csv"))
        city.assign(name=city["name"] + " <img src=x>").to_csv(
            up.folder / "my city.csv", index=False
        )
        page.fill("[name=element_input]", str(up.folder / "my city.csv"))
        page.fill("[name=element_k]", "7")
        page.locator("[name=element_input]").click()
        page.get_by_role("dialog").get_by_role("button", name="Trigger", exact=True).click()
        page.wait_for_url("**/runs/**")
        run_page = page.url
        page.goto("about:blank")  # its polling would take a core from the run
        run_id = finished(up, "nextpoi_nightly")

        hosts = set()
        page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
        page.goto(run_page)
        for tab, words in {
            "Data quality": "From rows read",
            "Recommendations": "Published: lists",
        }.items():
            page.get_by_role("link", name=tab).first.click()
            expect(page.frame_locator("iframe").locator("body")).to_contain_text(words)
        frame = page.frame_locator("iframe")
        frame.locator("#query").fill("user-00007")
        frame.locator("#query").press("Enter")
        expect(frame.locator("#subject")).to_contain_text("user-00007")
        expect(frame.locator("#map .listed")).to_have_count(7)
        at_any_time = frame.locator("#rows").text_content()
        frame.locator("#origin select").select_option(label="19:00")
        expect(frame.locator("#rows")).not_to_have_text(at_any_time)
        expect(frame.locator("#origin option:checked")).to_have_text("19:00")
        frame.locator("#rows button").first.hover()
        expect(frame.locator(".leaflet-tooltip")).to_contain_text("<img src=x>")
        frame.locator("#rows button").first.click()
        expect(frame.locator("#subject")).to_contain_text("<img src=x>")
        assert frame.locator("#lookup img").count() == 0
        assert hosts - {""} == {urlsplit(up.url).netloc}  # A data URL has no host.
        page.goto(f"{run_page.rstrip('/')}/tasks/report/details")
        link = page.get_by_role("link", name="MLflow run").get_attribute("href")
        browser.close()

        assert requests.get(up.url + link, allow_redirects=False).status_code == 401
        assert (
            f":{up.ports[1]}/#/experiments/"
            in up.api.get(up.url + link, allow_redirects=False).headers["Location"]
        )
        assert up.api.get(up.url + link.replace("mlflow", "summary.json")).status_code == 404
        models = f"http://127.0.0.1:{up.ports[1]}/api/2.0/mlflow/registered-models/search"
        logins = None, ("admin", up.secret["login"])
        assert [requests.get(models, auth=login).status_code for login in logins] == [401, 200]
        finished(up, "nextpoi_consumer")
        s3 = S3FileSystem(
            access_key=up.secret["s3_key"],
            secret_key=up.secret["s3_secret"],
            region="us-east-1",
            endpoint_override=f"http://127.0.0.1:{up.ports[2]}",
        )
        root = f"nextpoi/{next(up.folder.glob('.nextpoi/stores/my-city-*')).name}"
        manifest = json.load(s3.open_input_stream(f"{root}/latest.json"))
        table = pq.read_table(
            f"{root}/{manifest['tables']['next']['files'][0]['path']}", filesystem=s3
        )
        assert manifest["run_id"][:18] == run_id[:18]
        assert max(table["rank"].to_pylist()) == 7

        request = {"users": ["user-00007"], "input": [str(up.folder / "my city.csv")]}
        runs = f"{up.url}/api/v2/dags/nextpoi_forget/dagRuns"
        up.api.post(runs, json={"logical_date": None, "conf": request}).raise_for_status()
        receipt = f"{up.url}/nextpoi/nextpoi_forget/{finished(up, 'nextpoi_forget')}/quality.html"
        assert "1 user was named, who had check-ins" in up.api.get(receipt).text
        manifest = json.load(s3.open_input_stream(f"{root}/latest.json"))
        assert manifest["tables"]["next"]["rows"] == len(table) - 7
        (database,) = up.folder.glob(".nextpoi/services-sqlite/catalogs/my-city-*.db")
        access = {
            "s3.access-key-id": up.secret["s3_key"],
            "s3.secret-access-key": up.secret["s3_secret"],
        }
        access |= {"s3.endpoint": f"http://127.0.0.1:{up.ports[2]}", "s3.region": "us-east-1"}
        catalog = load_catalog("nextpoi", uri=f"sqlite:///{database}", **access)
        assert len(catalog.load_table("nextpoi.next").scan().to_arrow()) == len(table) - 7


@pytest.mark.slow
@needs_s3_server
def test_the_dags_run_on_postgres():
    with services("postgres") as up:
        dump = [str(SMALL_CITY.write(up.folder / "city.csv"))]
        study = {"experiments": ["models"], "models": ["gru", "counting"]}
        backtest, runs = {"nights": [FIRST_NIGHT]}, {}
        dags = {"nextpoi_nightly": {}, "nextpoi_study": study, "nextpoi_backtest": backtest}
        for dag_id, conf in dags.items():
            body = {"logical_date": None, "conf": {"input": dump, **conf}}
            up.api.post(f"{up.url}/api/v2/dags/{dag_id}/dagRuns", json=body).raise_for_status()
            runs[dag_id] = f"{up.url}/nextpoi/{dag_id}/{finished(up, dag_id)}"
        assert "gru" in up.api.get(f"{runs['nextpoi_study']}/study.html").text
        assert "ndcg@10" in up.api.get(f"{runs['nextpoi_backtest']}/backtest.html").text.lower()
        # A backtest keeps its models apart, in an SQLite database of its own.
        assert not [db for db in up.folder.glob("**/*flow.db") if "-backtest/" not in str(db)]


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run(
            UP, cwd=tmp_path, env=variables([*free_ports(2), port]), capture_output=True, text=True
        )
    assert done.returncode == 1
    assert f"Port {port} is taken" in done.stderr
    assert "NEXTPOI_SERVICES__S3_PORT" in done.stderr
