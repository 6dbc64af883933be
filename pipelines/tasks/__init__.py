"""What Airflow asks of nextpoi, as plain values. It imports no Airflow, so it can run apart."""
