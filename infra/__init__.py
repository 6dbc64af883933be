"""Set-up, the local services, and deployment files. Used from a checkout, not installed."""
