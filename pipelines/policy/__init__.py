"""What may be trained on, serve or be reported. Nothing here needs Spark, PyTorch or MLflow."""
