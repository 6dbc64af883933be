"""nextpoi's pages inside Airflow's UI, behind its login.

A process of nextpoi's own environment makes the pages. It starts with the first request, and ends
with the API server. Installing the package registers this plugin.

Whoever may read a DAG's runs sees their totals. Only whoever may trigger it sees people.
"""

import asyncio
import json
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import Annotated, Any
from urllib.parse import urlsplit

from airflow.configuration import conf
from airflow.plugins_manager import AirflowPlugin

from dags.deployment import current_deployment

WAIT_SECONDS = 30  # A request is then told to try again, while the work on its page goes on.
DAG_IDS = ("nextpoi_nightly", "nextpoi_backtest", "nextpoi_study", "nextpoi_forget")
HUNG_SECONDS = 600  # A process that has not answered by then is replaced.


class Pages:
    """An ASGI app that builds its routes on the first request.

    Every Airflow process loads the plugins, but only the API server should import FastAPI for them.
    Whatever may block runs in one thread of ours. The server's own threads also carry the
    heartbeats of every DAG's tasks, so no request ever waits in one of them.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._thread = ThreadPoolExecutor(1, "nextpoi-pages")

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        await self._app(scope, receive, send)

    @cached_property
    def _app(self) -> Any:
        from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
        from airflow.api_fastapi.core_api.security import GetUserDep, requires_access_dag
        from fastapi import Depends, FastAPI, HTTPException, Request, Response

        may_read = Depends(requires_access_dag("GET", DagAccessEntity.RUN))
        app = FastAPI(openapi_url=None, dependencies=[may_read])

        def may_trigger(request: Request, user: GetUserDep) -> bool:
            try:
                requires_access_dag("POST", DagAccessEntity.RUN)(request, user)
            except HTTPException:
                return False
            return True

        @app.get("/{dag_id}/{run_id}/{page:path}")
        async def serve(
            dag_id: str,
            run_id: str,
            page: str,
            request: Request,
            sees_people: Annotated[bool, Depends(may_trigger)],
        ) -> Response:
            headers = {"X-Content-Type-Options": "nosniff"}
            query = dict(request.query_params)
            asked = {"dag_id": dag_id, "run_id": run_id, "page": page, "query": query}
            work = self._thread.submit(self._page, asked | {"sees_people": sees_people})
            try:
                answer = await asyncio.wait_for(asyncio.wrap_future(work), WAIT_SECONDS)
            except asyncio.TimeoutError:  # noqa: UP041  (Airflow's Python may be 3.10.)
                busy = "nextpoi is still working on a page. Load this one again in a moment."
                return Response(busy, 503, headers | {"Retry-After": "10"}, "text/plain")
            if "error" in answer:
                return Response(answer["error"], 404, headers, "text/plain")
            return Response(**answer["result"])

        return app

    def _page(self, asked: dict[str, Any]) -> dict[str, Any]:
        from airflow.models import DagRun

        is_ours = asked["dag_id"] in DAG_IDS
        runs = DagRun.find(dag_id=asked["dag_id"], run_id=asked["run_id"]) if is_ours else []
        if not runs:
            return {"error": "This run has no page of nextpoi."}
        run = {"conf": runs[0].conf or {}, "state": runs[0].state}
        return self._ask({"task": "page", **run, **asked})

    def _ask(self, request: dict[str, Any]) -> dict[str, Any]:
        deployment = current_deployment()
        name = deployment.connections.get("s3")
        request["connections"] = {"s3": _connection(name)} if name else {}
        with suppress(OSError, ValueError):
            if self._process is None or self._process.poll() is not None:
                self._process = deployment.start_process()
            return json.loads(_exchange(self._process, json.dumps(request)))
        return {
            "error": f"{deployment.command[0]} gave no answer. The API server needs nextpoi's "
            "environment at that path. If it has it, see the server's log."
        }


def _exchange(process: "subprocess.Popen[str]", request: str) -> str:
    """Send a line and return the answer. That is empty if the process has died or was hung."""
    assert process.stdout
    limit = threading.Timer(HUNG_SECONDS, process.kill)
    limit.daemon = True
    limit.start()
    try:
        print(request, file=process.stdin, flush=True)
        answer = process.stdout.readline()
    finally:
        limit.cancel()
    if not answer:
        process.kill()
        process.wait()
    return answer


def _connection(name: str) -> dict[str, Any]:
    from airflow.exceptions import AirflowNotFoundException
    from airflow.models import Connection

    try:
        found = Connection.get_connection_from_secrets(name)
    except AirflowNotFoundException:
        return {"missing": name}
    return {"login": found.login, "password": found.password, "extra": found.extra_dejson}


_ROOT = urlsplit(conf.get("api", "base_url", fallback="")).path.rstrip("/")


class NextpoiPlugin(AirflowPlugin):
    name = "nextpoi"
    fastapi_apps = [{"app": Pages(), "url_prefix": "/nextpoi", "name": "nextpoi"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": name,
            "href": f"{_ROOT}/nextpoi/{{DAG_ID}}/{{RUN_ID}}/{page}.html",
            "destination": "dag_run",
            "url_route": f"nextpoi-{page}",
        }
        for name, page in {"Data quality": "quality", "Recommendations": "recommendations"}.items()
    ]
