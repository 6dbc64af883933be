"""Giving Spark the S3 server and the credentials that boto3 has found."""

from pyspark.sql import SparkSession

from pipelines.errors import UserError


def connect_s3a(session: SparkSession) -> None:
    """Set what `spark.options` and Hadoop's own files have left unset.

    The keys go into Hadoop's configuration, since a Spark property would show in the process list.

    Raises:
        UserError: If Spark has no s3a connector.
    """
    hadoop = session._jsc.hadoopConfiguration()
    try:
        hadoop.getClassByName("org.apache.hadoop.fs.s3a.S3AFileSystem")
    except Exception:
        raise UserError(
            "The store is on S3, and Spark has no s3a connector. Name the hadoop-aws jars as "
            "spark.jars in spark.options, or keep the store in a folder and use --publish."
        ) from None
    for name, value in s3a_properties().items():
        source = "".join(hadoop.getPropertySources(name) or [])
        # Spark copies some AWS_* variables itself, but not by boto3's rules of precedence.
        if source in ("", "core-default.xml") or "Set by Spark from AWS_" in source:
            hadoop.set(name, value)


def s3a_properties() -> dict[str, str]:
    """The s3a connector's properties that make it address S3 as boto3 does."""
    from pipelines.io.s3_connection import s3_access

    access = s3_access()
    found = {
        "endpoint": access.endpoint,
        "endpoint.region": access.region,
        "path.style.access": access.endpoint and "true",
    }
    if not access.is_machine_role:
        found |= {
            "access.key": access.key,
            "secret.key": access.secret,
            "session.token": access.token,
        }
    return {f"fs.s3a.{name}": value for name, value in found.items() if value}
