"""Airflow DAGs and the UI plugin. Wiring only: parsing them imports neither torch nor Spark.

There is one definition of each. Airflow imports it from this package, or gets it from
`nextpoi airflow`, which joins these files into two that import nothing of ours. So at its top a
file here may import only Airflow, the standard library and its neighbours, and no two may give the
same name to different things.
"""
