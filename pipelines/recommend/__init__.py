"""From a model and tonight's histories to the four tables."""
