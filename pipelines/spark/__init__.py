"""Starting Spark, and reading the store's tables with it."""
