"""The answers to a browser's requests for a run's pages."""

import json
import re
from collections.abc import Mapping
from typing import TypedDict
from urllib.parse import quote

from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import Location
from pipelines.lookup import RunIndex, with_lookup
from pipelines.operations.forget import is_in_vain, who_was_found
from pipelines.stages.report import render
from pipelines.store.formats import check_format
from pipelines.store.layout import backtest_location, receipt_location, safe_run_id
from pipelines.store.summaries import Progress, TrainSummary
from pipelines.tasks.form import DagRun

_PAGES = re.compile(r"(quality|recommendations|data_docs/[\w-]+)\.html|quality\.json")
# MLflow refuses to be shown in the frame that Airflow puts our pages in. The task has its button.
_MLFLOW_LINK = re.compile(r'<a href="[^"]*">MLflow</a>')
_OTHER_LINKS = re.compile(r'<a href="[^"]*">(MLflow|Data Docs)</a>')
_TABS = ("quality.html", "recommendations.html")  # Airflow shows them for the runs of every DAG.
_ONLY_PAGE = {
    "nextpoi_backtest": "backtest.html",
    "nextpoi_study": "study.html",
    "nextpoi_forget": "receipt.html",
}
_NO_PAGE = "This run has no such page. The MLflow link needs a server as tracking.uri."
_UNDER_WAY = ("queued", "running")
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
    """The answer to a request for a page. One that is not written yet, or never was, says why.

    Args:
        dag_id: None from a plugin file that is older than the check of rights.
        sees_people: Whether the reader may see users' ids, rows and lists, and not only totals.

    Raises:
        UserError: If no run of this DAG has such a page.
    """
    dag_id = dag_id or {v: k for k, v in _ONLY_PAGE.items()}.get(page, "nextpoi_nightly")
    if dag_id == "nextpoi_nightly":
        return _of_a_night(dag_run, page, query, sees_people)
    if dag_id not in _ONLY_PAGE or page not in (*_TABS, _ONLY_PAGE[dag_id]):
        raise UserError("A run of this DAG has no such page.")
    content = _only_page(dag_run, dag_id)
    return _response(page, content.decode(errors="replace")) if content else _why(dag_run, dag_id)


def _only_page(dag_run: DagRun, dag_id: str) -> bytes | None:
    if dag_id == "nextpoi_forget":
        file = receipt_location(dag_run.without_request().settings(), dag_run.run_id)
        if (receipt := file.read_json()) is None:
            return None
        words = {"who_was_found": who_was_found(receipt), "is_in_vain": is_in_vain(receipt)}
        return render("receipt.html", **check_format(receipt, file), **words)
    settings = dag_run.settings()
    if dag_id == "nextpoi_study":
        return (locate(settings.store) / "study/report.html").read_bytes()
    return (backtest_location(settings) / f"{safe_run_id(dag_run.run_id)}.html").read_bytes()


def _of_a_night(
    dag_run: DagRun, page: str, query: Mapping[str, str], sees_people: bool
) -> Response:
    settings = dag_run.settings()
    store = locate(settings.store)
    folder = store / "runs" / safe_run_id(dag_run.run_id)
    if page == "lookup.json" and sees_people:
        return _response(page, json.dumps(RunIndex.of(store, folder).answer(query), default=str))
    stored = (folder / "summary.json").read_json()
    progress = Progress(stored) if stored else None
    # A run that was cleared still has the pages of its earlier try.
    is_again = dag_run.state in _UNDER_WAY and progress and progress.status == "running"
    if page in _TABS and (is_again or (folder / page).stat() is None):
        return _why(dag_run, "nextpoi_nightly", progress, (folder / _TABS[0]).stat() is not None)
    trained = progress.result(TrainSummary) if progress and page == "mlflow" else None
    if trained and trained.mlflow_page:
        return {"status_code": 307, "headers": {"Location": trained.mlflow_page}}
    if not sees_people and page != "mlflow":
        return _totals_only(folder, page)
    if _PAGES.fullmatch(page) and (found := (folder / page).read_bytes()):
        text = _MLFLOW_LINK.sub("", found.decode(errors="replace"))
        if page == "recommendations.html":
            return _response(page, *with_lookup(text, _POLICY, settings.airflow))
        return _response(page, text)
    raise UserError(_NO_PAGE)


def _why(
    dag_run: DagRun, dag_id: str, progress: Progress | None = None, has_report: bool = False
) -> Response:
    """Why a page is missing. It quotes no cause, since that may name people."""
    stopped = progress.failure if progress else None
    at = f" at `{stopped[0]}`" if stopped else ""
    # A plugin file of an earlier release does not send the state.
    state = dag_run.state or (progress.status if progress else "running")
    link = None
    if state in _UNDER_WAY:
        heading = "Still running"
        why = f"This run is {'' if state == 'running' else 'queued, and '}not finished. "
        why += f"It is{at}. " if at else ""
        why += "This page appears by itself when the run ends."
    elif state == "failed":
        heading = "The run failed"
        why = f"It stopped{at}, before this page could be written."
        task = f"/tasks/{stopped[0]}" if stopped else ""
        in_airflow = f"../../../dags/{dag_id}/runs/{quote(dag_run.run_id, safe='')}{task}"
        link = ("See the cause", _TABS[0]) if has_report else ("See the task's log", in_airflow)
    else:
        heading = "No longer kept"
        why = "This run's pages are gone. Retention removes them, and so does moving the store."
    values = {"heading": heading, "why": why, "link": link, "is_running": state in _UNDER_WAY}
    return {**_response("", render("no_page.html", **values).decode()), "status_code": 404}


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
