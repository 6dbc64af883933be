"""The routes that serve a run's pages from its store."""

import re
from functools import cached_property
from typing import Any

_PAGES = re.compile(r"(quality|recommendations|data_docs/[\w-]+)\.html|quality\.json")
# MLflow refuses to be shown in the frame that Airflow puts our pages in. The task has its button.
_MLFLOW_LINK = re.compile(rb'<a href="[^"]*">MLflow</a>')
# The pages hold users' data, so they may load nothing and run nothing.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}


class LazyApp:
    """An ASGI app that builds its routes on the first request.

    Every Airflow process loads the plugins, but only the API server should import FastAPI for them.
    """

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        await self._app(scope, receive, send)

    @cached_property
    def _app(self) -> Any:
        from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
        from airflow.api_fastapi.core_api.security import requires_access_dag
        from fastapi import Depends, FastAPI

        may_read = Depends(requires_access_dag("GET", DagAccessEntity.RUN))
        app = FastAPI(openapi_url=None, dependencies=[may_read])
        app.get("/{dag_id}/{run_id}/{page:path}")(_serve)
        return app


def _serve(dag_id: str, run_id: str, page: str) -> Any:
    from airflow.models import DagRun
    from fastapi.responses import PlainTextResponse, RedirectResponse, Response

    from dags.form import settings_from
    from pipelines.errors import ServiceError, UserError, explain
    from pipelines.io.locations import locate
    from pipelines.store.layout import backtest_location, safe_run_id

    runs = DagRun.find(dag_id=dag_id, run_id=run_id)
    try:
        if runs and dag_id.startswith("nextpoi"):
            settings = settings_from(runs[0].conf or {})
            store = locate(settings.store)
            folder = store / "runs" / safe_run_id(run_id)
            reports = {
                "study.html": store / "study/report.html",
                "backtest.html": backtest_location(settings) / f"{safe_run_id(run_id)}.html",
            }
            if page == "mlflow":
                summary = (folder / "summary.json").read_json() or {}
                if address := summary.get("train", {}).get("mlflow_page"):
                    return RedirectResponse(address)
            is_page = page in reports or _PAGES.fullmatch(page)
            if is_page and (found := reports.get(page, folder / page).read_version()):
                kind = "application/json" if page.endswith(".json") else "text/html"
                return Response(_MLFLOW_LINK.sub(b"", found[0]), headers=_HEADERS, media_type=kind)
        cause = (
            "This run has no such page. A DAG's last task writes its pages, "
            "and the MLflow link needs a server as tracking.uri."
        )
    except (UserError, ServiceError) as error:
        cause = explain(error)
    return PlainTextResponse(cause, 404, _HEADERS)
