"""The answers to a browser's requests for a run's pages."""

import json
import re
from collections.abc import Mapping
from typing import TypedDict

from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.io.locations import locate
from pipelines.lookup.index import RunIndex
from pipelines.lookup.page import with_lookup
from pipelines.store.layout import backtest_location, safe_run_id
from pipelines.tasks.actions import DagRun

_PAGES = re.compile(r"(quality|recommendations|data_docs/[\w-]+)\.html|quality\.json")
# MLflow refuses to be shown in the frame that Airflow puts our pages in. The task has its button.
_MLFLOW_LINK = re.compile(r'<a href="[^"]*">MLflow</a>')
_OTHER_LINKS = re.compile(r'<a href="[^"]*">(MLflow|Data Docs)</a>')
_DAG_OF = {"backtest.html": "nextpoi_backtest", "study.html": "nextpoi_study"}
_NO_PAGE = (
    "This run has no such page. A DAG's last task writes its pages, "
    "and the MLflow link needs a server as tracking.uri."
)
_WHO_SEES_PEOPLE = (
    "Single users and their rows are shown only to those who may trigger this DAG. If you may, "
    "run `nextpoi airflow` again, and restart the API server."
)
# The pages hold users' data, so they may load nothing and run nothing. The lookup adds to this.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Response(TypedDict, total=False):
    """The arguments of FastAPI's `Response`."""

    content: str
    status_code: int
    headers: dict[str, str]
    media_type: str


def serve(
    dag_run: DagRun, dag_id: str | None, page: str, query: Mapping[str, str], sees_people: bool
) -> Response:
    """The answer to a request for a page.

    Args:
        dag_id: None from a plugin file that is older than the check of rights.
        sees_people: Whether the reader may see users' ids, rows and lists, and not only totals.

    Raises:
        UserError: If the run has no such page.
    """
    if dag_id not in (None, _DAG_OF.get(page, "nextpoi_nightly")):
        raise UserError("A run of this DAG has no such page.")
    settings = dag_run.settings()
    run_id = safe_run_id(dag_run.run_id)
    store = locate(settings.store)
    folder = store / "runs" / run_id
    reports = {
        "study.html": store / "study/report.html",
        "backtest.html": backtest_location(settings) / f"{run_id}.html",
    }
    if not sees_people and page not in (*reports, "mlflow"):
        return _totals_only(folder, page)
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
    raise UserError(_NO_PAGE)


def _totals_only(folder: Location, page: str) -> Response:
    """A page of a night without anything about single users, or a refusal if it is all that."""
    if page in ("quality.html", "quality.json"):
        from pipelines.stages.report import quality

        if (found := (folder / "quality.json").read_json()) is None:
            raise UserError(_NO_PAGE)
        totals = quality.without_people(found)
        if page == "quality.json":
            return _response(page, json.dumps(totals))
        return _response(page, _with_notice(quality.page(totals, {}).decode()))
    if page == "recommendations.html":
        if (stored := (folder / page).read_bytes()) is None:
            raise UserError(_NO_PAGE)
        before, is_found, _ = stored.decode(errors="replace").partition("<h2>Sample users</h2>")
        if is_found:
            return _response(page, _with_notice(_OTHER_LINKS.sub("", before)))
    return {**_response(page, _WHO_SEES_PEOPLE), "status_code": 403, "media_type": "text/plain"}


def _with_notice(page: str) -> str:
    return page.replace("<h2>", f'<p class="quiet">{_WHO_SEES_PEOPLE}</p><h2>', 1)


def _response(page: str, content: str, policy: str = _POLICY) -> Response:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    kind = "application/json" if page.endswith(".json") else "text/html"
    return {"content": content, "headers": headers, "media_type": kind}
