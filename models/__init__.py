"""Networks, counting rules, training and metrics. Knows no Spark, Airflow, MLflow or S3."""
