"""Raw rows become ordered, filtered and split histories, with Spark."""
