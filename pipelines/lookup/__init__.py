"""Looking up any user or place of a run, on the Recommendations tab in Airflow."""
