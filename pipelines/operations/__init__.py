"""What an operator does between runs: checking, rolling back, erasing, and downloading."""
