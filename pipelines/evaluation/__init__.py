"""The one evaluation of tables, for the gate, the scorecard, the backtest and tuning.

A table's specification in `pipelines.config.tables` names its cases, its metric and its window.
`outcomes.py` finds the cases, `metrics.py` scores any table's rows on them, and `nights.py` does
that for a table and its baseline.
"""
