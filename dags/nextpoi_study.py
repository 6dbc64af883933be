"""
### The paper's experiments on your data

Trains every chosen model and variant, logs each to MLflow, and writes one report, which the
`report` task links to. Trigger it again to go on where it stopped.
"""

from datetime import timedelta
from typing import Any

from airflow.sdk import DAG, task

from dags.form import form
from dags.operators import StudyReport, in_task, settings_of
from pipelines.config.loading import load_settings

deployment = load_settings().airflow

with DAG(
    "nextpoi_study",
    schedule=None,
    max_active_runs=1,
    default_args={"retries": 1, "execution_timeout": timedelta(hours=deployment.train_hours)},
    params=form("input", "pois", "datasets", "store", "experiments", "models", "epochs"),
    doc_md=__doc__,
    tags=["nextpoi"],
) as dag:

    @task
    def plan(dag_run: Any = None) -> list[dict[str, str]]:
        from pipelines.experiments.study import trials

        with in_task():
            planned = trials.plan(settings_of(dag_run))
        return [{"dataset": dataset, "variant": variant} for dataset, variant in planned]

    # A low priority lets the nightly training have the pool first.
    @task(pool=deployment.train_pool, queue=deployment.train_queue, priority_weight=-100)
    def trial(dataset: str, variant: str, dag_run: Any = None) -> None:
        from pipelines.experiments.study import trials

        with in_task():
            trials.run_trial(settings_of(dag_run), dataset, variant)

    trial.expand_kwargs(plan()) >> StudyReport(task_id="report")
