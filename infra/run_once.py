"""`make run`: one run of the nightly DAG through Airflow, with no server."""

import logging
import os
import sys
from contextlib import redirect_stdout

from infra.environment import migrate_airflow, state_folder, synthetic_city_file, use_local_airflow
from pipelines.cli import guarded, show_progress
from pipelines.cli.printing import closing_words
from pipelines.errors import UserError
from pipelines.spark.session import kept_open
from pipelines.store.layout import Run


def main() -> None:
    home = state_folder() / "airflow-once"
    settings = use_local_airflow(home, None, {})
    log = home / "airflow.log"
    os.environ["AIRFLOW__LOGGING__COLORED_CONSOLE_LOG"] = "false"
    print(f"Running nextpoi_nightly on {', '.join(settings.input)}", file=sys.stderr)
    print(f"Airflow's own log is {log}", file=sys.stderr)
    migrate_airflow(settings, log)
    with log.open("a") as file, redirect_stdout(file), kept_open():
        from dags.nextpoi_nightly import dag

        for task in dag.tasks:
            task.retries = 0  # someone is watching
        show_progress()
        dag_run = dag.test(logical_date=None)
        logging.getLogger().handlers.clear()
    run = Run.open(settings, dag_run.run_id)
    if dag_run.state != "success":
        stage, cause = run.progress.failure or ("report", f"See {log}.")
        raise UserError(
            f"The run stopped at {stage}. {cause}\nReport: {run.folder / 'quality.html'}"
        )
    is_synthetic = settings.input == [str(synthetic_city_file(None))]
    print(f"\n{closing_words(run, with_samples=is_synthetic or sys.stdout.isatty())}")


if __name__ == "__main__":
    sys.exit(guarded(main))
