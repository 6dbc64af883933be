"""Airflow DAGs and the UI plugin. Wiring only: parsing them imports neither torch nor Spark."""
