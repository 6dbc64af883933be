"""Checks of the raw data, the prepared data and the tables."""
