"""
### An example consumer

Runs whenever a night is published, and reads its `next` table. Copy it to load the tables into
your own systems.
"""

from typing import Any

from airflow.sdk import DAG, Asset, task

from dags.operators import in_task
from pipelines.reader import latest

recommendations = Asset("nextpoi_recommendations")

with DAG("nextpoi_consumer", schedule=[recommendations], doc_md=__doc__, tags=["nextpoi"]) as dag:

    @task
    def count_users(triggering_asset_events: Any = None) -> dict[str, int]:
        locations = {event.extra["location"] for event in triggering_asset_events[recommendations]}
        with in_task():  # It applies `airflow.s3_connection`.
            nights = {location: latest(location) for location in locations}
            return {
                location: len(night.read("next")["user_id"].unique())
                for location, night in nights.items()
                if "next" in night.manifest["tables"]
            }

    count_users()
