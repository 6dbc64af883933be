"""
### An example consumer

Runs whenever a night is published, and counts the users in its `next` table. Copy it to load the
tables into your own systems: each event has the `location` that holds `latest.json`.
"""

from typing import Any

from airflow.sdk import DAG, Asset

from dags.operators import Nextpoi

recommendations = Asset("nextpoi_recommendations")


class CountUsers(Nextpoi):
    """Your own task would call `pipelines.reader.latest(location)`, or read the Parquet itself."""

    def execute(self, context: Any) -> dict[str, int]:
        events = context["triggering_asset_events"][recommendations]
        return self.ask(context, locations=sorted({event.extra["location"] for event in events}))


with DAG("nextpoi_consumer", schedule=[recommendations], doc_md=__doc__, tags=["nextpoi"]) as dag:
    CountUsers(task_id="count_users")
