"""The plugin's pages, mounted in a server whose other routes use its shared threads."""

import asyncio
import sys
from types import SimpleNamespace
from typing import Annotated

import anyio
import httpx
import pytest
from fastapi import Depends, FastAPI

pytestmark = pytest.mark.stack
# Stands for nextpoi's process. It never answers for one page.
PROCESS = """
import json, sys, time
for line in sys.stdin:
    if json.loads(line)["page"] == "hangs.html":
        time.sleep(3600)
    print(json.dumps({"result": {"content": "a page"}}), flush=True)
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path))
    from dags import deployment, nextpoi_plugin
    from pipelines.tasks.setup import installed_deployment

    command = {"command": [sys.executable, "-c", PROCESS]}
    monkeypatch.setattr(deployment, "WRITTEN", installed_deployment() | command)
    run = SimpleNamespace(conf={}, state="success")
    monkeypatch.setattr("airflow.models.DagRun.find", lambda **_: [run])
    login = "airflow.api_fastapi.core_api.security.requires_access_dag"
    monkeypatch.setattr(login, lambda *_: lambda request=None, user=None: None)
    monkeypatch.setattr(
        "airflow.api_fastapi.core_api.security.GetUserDep", Annotated[None, Depends(lambda: None)]
    )
    return nextpoi_plugin


def test_a_page_that_hangs_holds_none_of_the_servers_threads(plugin, monkeypatch):
    server, pages = FastAPI(), plugin.Pages()
    server.get("/heartbeat")(lambda: "alive")
    server.mount("/nextpoi", pages)

    async def strain(client):
        def get(page):
            return asyncio.ensure_future(client.get(f"/nextpoi/nextpoi_nightly/r/{page}.html"))

        assert (await get("quality")).text == "a page"
        monkeypatch.setattr(plugin, "WAIT_SECONDS", 3)
        threads = anyio.to_thread.current_default_thread_limiter().total_tokens
        waiting = [get("hangs") for _ in range(threads + 20)]
        await asyncio.sleep(0.5)
        assert (await asyncio.wait_for(client.get("/heartbeat"), 60)).json() == "alive"
        assert {each.status_code for each in await asyncio.gather(*waiting)} == {503}

        pages._process.kill()
        monkeypatch.setattr(plugin, "WAIT_SECONDS", 60)
        assert (await get("quality")).text == "a page"
        monkeypatch.setattr(plugin, "HUNG_SECONDS", 0.2)
        assert "gave no answer" in (await get("hangs")).text
        monkeypatch.setattr(plugin, "HUNG_SECONDS", 60)
        assert (await get("quality")).text == "a page"

    async def main():
        transport = httpx.ASGITransport(server)
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            await strain(client)

    try:
        asyncio.run(main())
    finally:
        pages._process.kill()
