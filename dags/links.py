"""Buttons on a task's page that open its run's reports."""

from typing import Any
from urllib.parse import quote, urlsplit

from airflow.configuration import conf
from airflow.sdk import BaseOperatorLink

PREFIX = "/nextpoi"


def page_url(dag_id: str, run_id: str, page: str, absolute: bool = False) -> str:
    """The URL at which the plugin serves a run's page. It names the host only if `absolute`."""
    base = conf.get("api", "base_url", fallback="").rstrip("/")
    root = base if absolute else urlsplit(base).path
    return f"{root}{PREFIX}/{dag_id}/{quote(run_id, safe='{}')}/{page}"


class _PageLink(BaseOperatorLink):
    page = ""

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return page_url(ti_key.dag_id, ti_key.run_id, self.page)


class QualityLink(_PageLink):
    name = "Data quality"
    page = "quality.html"


class RecommendationsLink(_PageLink):
    name = "Recommendations"
    page = "recommendations.html"


class MlflowLink(_PageLink):
    name = "MLflow run"
    page = "mlflow"


class BacktestLink(_PageLink):
    name = "Backtest report"
    page = "backtest.html"


class StudyLink(_PageLink):
    name = "Study report"
    page = "study.html"
