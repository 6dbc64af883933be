"""Only for stored models of format 1. The stage is `pipelines.stages.recommend`."""
