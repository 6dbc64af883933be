"""
### From check-in dumps to next places

Takes in new dumps, checks them, trains a model and publishes where each user will go next.

**Trigger** it to use your own input or settings. A field left empty keeps the deployment's value.
Different data sets need different stores.

Each run has the tabs **Data quality** and **Recommendations**, and its `report` task links to the
MLflow run. If a run fails, the data-quality page says why and what to do, and readers keep the
last whole night.
"""

from datetime import timedelta

from airflow.sdk import DAG, Asset, CronTriggerTimetable, TriggerRule, chain

from dags.deployment import current_deployment
from dags.operators import Report, Stage, form_of

deployment = current_deployment()

with DAG(
    "nextpoi_nightly",
    schedule=CronTriggerTimetable(deployment.schedule, timezone="UTC"),
    catchup=False,
    max_active_runs=1,
    default_args={
        "retries": 2,
        "max_active_tis_per_dag": 1,  # A backfill ignores `max_active_runs`.
        "retry_delay": timedelta(minutes=2),
        "execution_timeout": timedelta(hours=deployment.task_hours),
    },
    params=form_of(deployment, "nextpoi_nightly"),
    doc_md=__doc__,
    tags=["nextpoi"],
) as dag:
    chain(
        Stage(task_id="ingest"),
        Stage(task_id="prepare"),
        Stage(task_id="validate"),
        Stage(
            task_id="train",
            pool=deployment.train_pool,
            queue=deployment.train_queue,
            execution_timeout=timedelta(hours=deployment.train_hours),
        ),
        Stage(task_id="promote"),
        Stage(task_id="recommend"),
        Stage(task_id="publish", outlets=[Asset("nextpoi_recommendations")]),
        Report(task_id="report", trigger_rule=TriggerRule.ALL_DONE),
    )
