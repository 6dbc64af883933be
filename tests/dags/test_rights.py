"""Airflow's stock roles, on a real API server."""

import json
import os
import subprocess
import sys

import pytest
import requests

from infra.components import answers, free_ports, serving
from infra.environment import airflow

pytestmark = pytest.mark.stack
# One run of the nightly DAG, and one of somebody's own DAG, under the same id.
ADD_RUNS = """
import sys
from airflow.models import DagRun
from airflow.utils.session import create_session
with create_session() as session:
    for dag_id in ("nextpoi_nightly", "nextpoi_mine"):
        session.add(DagRun(dag_id, sys.argv[1], run_type="manual", state="success"))
"""


def test_a_viewer_sees_totals_and_only_who_may_trigger_sees_people(night, tmp_path):
    (port,) = free_ports(1)
    url, roles = f"http://127.0.0.1:{port}", ("viewer", "user")
    (tmp_path / "logins.json").write_text(json.dumps(dict.fromkeys(roles, "a-login")))
    variables = os.environ | {
        "AIRFLOW_HOME": str(tmp_path / "airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": ",".join(f"{role}:{role}" for role in roles),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(tmp_path / "logins.json"),
        "NEXTPOI_STORE": night.store.root.url,
    }
    for command in ([airflow(), "db", "migrate"], [sys.executable, "-c", ADD_RUNS, night.id]):
        subprocess.run(command, env=variables, check=True)

    def get(role, page, dag_id="nextpoi_nightly"):
        login = requests.post(f"{url}/auth/token", json={"username": role, "password": "a-login"})
        headers = {"Authorization": f"Bearer {login.json()['access_token']}"}
        return requests.get(f"{url}/nextpoi/{dag_id}/{night.id}/{page}", headers=headers)

    server = [airflow(), "api-server", "--host=127.0.0.1", f"--port={port}"]
    with serving(server, tmp_path / "api.log", env=variables) as api:
        api.wait_until(lambda: answers(f"{url}/api/v2/monitor/health"))
        lookup = "lookup.json?user=user-00007"
        assert get("user", lookup).json()["history"]
        assert get("viewer", lookup).status_code == 403
        assert get("user", lookup, "nextpoi_mine").status_code == 404
        for page, words in {"quality": "From rows read", "recommendations": "The gate"}.items():
            text = get("viewer", f"{page}.html").text
            assert words in text and "user-0" not in text
        assert "Look up" in get("user", "recommendations.html").text
