"""The routes that serve a run's pages, where nextpoi is installed in Airflow's own environment."""

import os
from typing import Any

from dags.standalone.nextpoi_pages import Pages


class LazyApp(Pages):
    """The standalone plugin's app, with this Python and these settings."""

    @property
    def setup(self) -> dict[str, Any]:
        from pipelines.config.loading import load_settings
        from pipelines.tasks.setup import process_setup

        path = {name: value for name, value in os.environ.items() if name == "PYTHONPATH"}
        return process_setup(load_settings(), path)
