"""The address of an SQL database, for MLflow and for the Iceberg catalog."""

import re


def with_driver(uri: str) -> str:
    """Name the PostgreSQL driver that nextpoi installs, since SQLAlchemy 2.1 expects another.

    >>> with_driver("postgresql://db/lake"), with_driver("sqlite:///lake.db")
    ('postgresql+psycopg2://db/lake', 'sqlite:///lake.db')
    """
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg2://", uri)
