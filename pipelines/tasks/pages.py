"""The answers to a browser's requests for a run's pages."""

import json
import re
from collections.abc import Mapping
from typing import TypedDict

from pipelines.errors import UserError
from pipelines.io.locations import locate
from pipelines.lookup.index import RunIndex
from pipelines.lookup.page import with_lookup
from pipelines.store.layout import backtest_location, safe_run_id
from pipelines.tasks.actions import DagRun

_PAGES = re.compile(r"(quality|recommendations|data_docs/[\w-]+)\.html|quality\.json")
# MLflow refuses to be shown in the frame that Airflow puts our pages in. The task has its button.
_MLFLOW_LINK = re.compile(r'<a href="[^"]*">MLflow</a>')
# The pages hold users' data, so they may load nothing and run nothing. The lookup adds to this.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Response(TypedDict, total=False):
    """The arguments of FastAPI's `Response`."""

    content: str
    status_code: int
    headers: dict[str, str]
    media_type: str


def serve(dag_run: DagRun, page: str, query: Mapping[str, str]) -> Response:
    """The answer to a request for a page.

    Raises:
        UserError: If the run has no such page.
    """
    settings = dag_run.settings()
    run_id = safe_run_id(dag_run.run_id)
    store = locate(settings.store)
    folder = store / "runs" / run_id
    reports = {
        "study.html": store / "study/report.html",
        "backtest.html": backtest_location(settings) / f"{run_id}.html",
    }
    if page == "lookup.json":
        return _response(page, json.dumps(RunIndex.of(store, folder).answer(query), default=str))
    if page == "mlflow":
        summary = (folder / "summary.json").read_json() or {}
        if address := summary.get("train", {}).get("mlflow_page"):
            return {"status_code": 307, "headers": {"Location": address}}
    is_page = page in reports or _PAGES.fullmatch(page)
    if is_page and (found := reports.get(page, folder / page).read_version()):
        text = _MLFLOW_LINK.sub("", found[0].decode(errors="replace"))
        if page == "recommendations.html":
            return _response(page, *with_lookup(text, _POLICY, settings.airflow))
        return _response(page, text)
    raise UserError(
        "This run has no such page. A DAG's last task writes its pages, "
        "and the MLflow link needs a server as tracking.uri."
    )


def _response(page: str, content: str, policy: str = _POLICY) -> Response:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    kind = "application/json" if page.endswith(".json") else "text/html"
    return {"content": content, "headers": headers, "media_type": kind}
