"""Whole models: the default one, the paper's models, its baselines, and the heuristics."""
