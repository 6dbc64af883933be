"""What is known of each model version, and the one rule for what a version may do.

Nothing here needs Spark, PyTorch or MLflow.
"""
