"""Dumps as people have them become `raw/checkins/` and `raw/rejected/`."""
