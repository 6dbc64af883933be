"""The PyTorch layers: the recurrent cells, embedding tables and the ranker."""
