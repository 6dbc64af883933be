"""The promote stage decides which model serves tonight."""
