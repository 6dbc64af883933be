"""Check-in histories as arrays, the queries asked of them, and batches for training."""
