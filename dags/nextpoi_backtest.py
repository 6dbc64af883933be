"""
### What would nextpoi have given you last month?

Replays past nights of your dumps, and scores the tables against what people really did next. The
task's **Backtest report** button opens the result.

Leave **Nights** empty to replay three recent ones. The production store, its tables and its models
are not touched. Trigger it again to go on where it stopped.
"""

from datetime import timedelta

from airflow.sdk import DAG

from dags.deployment import current_deployment
from dags.operators import Backtest, form_of

deployment = current_deployment()

with DAG(
    "nextpoi_backtest",
    schedule=None,
    max_active_runs=1,
    params=form_of(deployment, "nextpoi_backtest"),
    doc_md=__doc__,
    tags=["nextpoi"],
) as dag:
    # A low priority lets the nightly training have the pool first.
    Backtest(
        task_id="backtest",
        pool=deployment.train_pool,
        queue=deployment.train_queue,
        priority_weight=-100,
        retries=2,
        execution_timeout=timedelta(hours=deployment.train_hours),
    )
