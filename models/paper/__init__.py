"""The models, baselines and protocol of Zhao et al., "Where to Go Next" (2018).

The default model uses none of this folder. It shares only the paper's cell.

| In the paper | Here |
|---|---|
| The equations of ST-LSTM and ST-CLSTM | `models/nn/cells.py` |
| Those two as whole models, and LSTM, GRU and RNN | `recurrent.py` |
| ST-RNN, FPMC-LR, PRME-G and GE | `pairwise.py`, `ge.py` |
| Training on each user's first 70%, and the cold-start users | `k_core.py` |
| The experiments | `pipelines/experiments/study.py` |
"""
