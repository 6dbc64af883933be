"""Turning a model and check-in histories into the rows of the published tables."""
