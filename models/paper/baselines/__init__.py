"""The paper's baselines other than the recurrent ones. They are measured, never published."""
