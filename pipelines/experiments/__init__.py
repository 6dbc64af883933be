"""Work that measures models and publishes nothing, and the synthetic data to try it on."""
