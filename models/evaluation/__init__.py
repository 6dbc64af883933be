"""Which check-ins are held out for a test, and the metrics computed on them."""
