"""Our pages inside Airflow's UI, behind its login. Installing the package registers this."""

from dags.links import PREFIX
from dags.pages import LazyApp
from dags.standalone import nextpoi_pages


class NextpoiPlugin(nextpoi_pages.NextpoiPages):
    fastapi_apps = [{"app": LazyApp(), "url_prefix": PREFIX, "name": "nextpoi"}]  # noqa: RUF012
