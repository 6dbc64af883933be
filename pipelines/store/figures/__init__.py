"""The stored figures of accuracy: a comparison, the scorecard of all nights, and lasting falls."""
