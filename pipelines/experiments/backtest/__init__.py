"""Replaying past nights, to see what the pipeline would have published."""
