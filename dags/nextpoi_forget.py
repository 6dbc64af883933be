"""
### Erase people on request

Removes their rows from the store and from every published night, and keeps them out of later runs.
**This cannot be undone.** The run's tabs show a receipt. A run that finds nobody fails.

Airflow keeps what you type into this form, and every Viewer can read it. Its Audit Log still has it
after the run is deleted. To keep the ids out of Airflow, put them into a file in the store's
folder, give its path as **File of users**, and delete the file afterwards.
"""

from datetime import timedelta

from airflow.sdk import DAG

from dags.deployment import current_deployment
from dags.operators import Forget, form_of

deployment = current_deployment()
request = form_of(deployment, "nextpoi_forget")

with DAG(
    "nextpoi_forget",
    schedule=None,
    max_active_runs=1,
    params=request,
    doc_md=__doc__,
    tags=["nextpoi"],
) as dag:
    # It may have to wait for a training to end.
    hours = deployment.train_hours + deployment.task_hours
    Forget(task_id="forget", retries=2, execution_timeout=timedelta(hours=hours))
