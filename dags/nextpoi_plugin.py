"""Our pages inside Airflow's UI, behind its login. Installing the package registers this."""

from airflow.plugins_manager import AirflowPlugin

from dags.links import PREFIX, QualityLink, RecommendationsLink, page_url
from dags.pages import LazyApp


class NextpoiPlugin(AirflowPlugin):
    name = "nextpoi"
    fastapi_apps = [{"app": LazyApp(), "url_prefix": PREFIX, "name": "nextpoi"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": link.name,
            "href": page_url("{DAG_ID}", "{RUN_ID}", link.page),
            "destination": "dag_run",
            "url_route": "nextpoi-" + link.page.removesuffix(".html"),
        }
        for link in (QualityLink, RecommendationsLink)
    ]
