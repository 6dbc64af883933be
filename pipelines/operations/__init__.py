"""What an operator does between runs: rolling back, and downloading public dumps."""
