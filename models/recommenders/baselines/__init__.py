"""The paper's baselines that are not a plain recurrent cell. They are measured, never published."""
