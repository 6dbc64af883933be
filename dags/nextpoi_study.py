"""
### The paper's experiments on your data

Trains every chosen model and variant, logs each to MLflow, and writes one report, which the
`report` task links to. Trigger it again to go on where it stopped.
"""

from datetime import timedelta

from airflow.sdk import DAG

from dags.deployment import current_deployment
from dags.operators import StudyPlan, StudyReport, StudyTrial, form_of

deployment = current_deployment()

with DAG(
    "nextpoi_study",
    schedule=None,
    max_active_runs=1,
    default_args={"retries": 1, "execution_timeout": timedelta(hours=deployment.train_hours)},
    params=form_of(deployment, "nextpoi_study"),
    doc_md=__doc__,
    tags=["nextpoi"],
) as dag:
    plan = StudyPlan(task_id="plan")
    # A low priority lets the nightly training have the pool first.
    trial = StudyTrial.partial(
        task_id="trial",
        pool=deployment.train_pool,
        queue=deployment.train_queue,
        priority_weight=-100,
    )
    trial.expand_kwargs(plan.output) >> StudyReport(task_id="report")
