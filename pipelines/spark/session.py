"""The Spark session, its way to S3, and the store's paths as Spark reads them."""

import os
import re
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from pipelines.config.loading import parse_assignments
from pipelines.config.settings import Settings, SparkSettings
from pipelines.errors import ServiceError, UserError
from pipelines.io import locate
from pipelines.io.locations import Location
from pipelines.spark import jvm
from pipelines.spark.jvm import ClassArchive

SMALL_BYTES = 12_000_000  # of raw Parquet
BYTES_PER_PARTITION = 16_000_000
ROW_GROUP_ROWS = 50_000
JAVA_OPTIONS = (
    "-XX:+UseParallelGC "
    # Or loading Spark's classes would set off several full collections of the garbage.
    "-XX:MetaspaceSize=256m "
    # With only the quick compiler the default is 48 MB, which Spark's compiled code overflows.
    "-XX:ReservedCodeCacheSize=240m "
    # Far above the usual counts, so that the optimising compiler spends its time on the code
    # that handles rows, and not on Spark's planner.
    "-XX:Tier4InvocationThreshold=100000 -XX:Tier4MinInvocationThreshold=20000 "
    "-XX:Tier4CompileThreshold=200000 -XX:Tier4BackEdgeThreshold=400000"
)
INSTALL_JAVA = (
    "Spark needs Java 17 or 21. Install it (`apt-get install openjdk-17-jre-headless`, "
    "`brew install openjdk@17`), or point JAVA_HOME at it."
)
_holders = 0
_checkpoints: Location | None = None
_archive: ClassArchive | None = None
_own_session: SparkSession | None = None


@contextmanager
def spark_session(settings: Settings) -> Iterator[SparkSession]:
    """Yield the active Spark session, or start one.

    Raises:
        UserError: If Java is missing or too old, or an S3 store has no s3a connector.
        ServiceError: If Spark does not start.
    """
    with kept_open():
        session = SparkSession.getActiveSession() or _start(settings)
        _give_checkpoint_folder(session.sparkContext, settings)
        yield session


@contextmanager
def kept_open() -> Iterator[None]:
    """Keep any Spark session that starts in this block alive until the outermost block ends."""
    global _holders
    _holders += 1
    try:
        yield
    finally:
        _holders -= 1
        if not _holders:
            _stop()


def spark_path(location: Location) -> str:
    """The location as a URL that Spark can write to."""
    url = location.url
    return url.replace("s3://", "s3a://", 1) if url.startswith("s3://") else f"file://{url}"


def spark_glob(location: Location) -> str:
    """The location as a URL for Spark to read, with Hadoop's glob characters escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", spark_path(location))


def _give_checkpoint_folder(context: SparkContext, settings: Settings) -> None:
    """On a cluster. It holds check-ins, so it lies where `forget` and retention look."""
    global _checkpoints
    if _checkpoints is None and not re.match(r"local(\[|$)", context.master or ""):
        _checkpoints = locate(settings.store) / f"checkpoints/spark-{uuid.uuid4().hex}"
        context.setCheckpointDir(spark_path(_checkpoints))


def _start(settings: Settings) -> SparkSession:
    global _archive, _own_session
    _archive = ClassArchive(java_version())
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if settings.spark.master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    options = _options(settings, _archive)
    try:
        jvm.launch(options)
        if not jvm.is_ours():
            options = _unless_submitted(options, settings)
        session = SparkSession.builder.config(map=dict(options)).getOrCreate()
    except Exception as error:
        raise ServiceError(
            f"Spark did not start on {settings.spark.master}: {str(error)[:300]}. "
            "Check spark.master, spark.memory and spark.options."
        ) from None
    _own_session = session
    session.sparkContext.setLogLevel("ERROR")
    if locate(settings.store).url.startswith("s3://"):
        connect_s3a(session)
    return session


def _options(settings: Settings, archive: ClassArchive) -> dict[str, str]:
    size = sum(entry.size for entry in (locate(settings.store) / "raw/checkins").files())
    # An even number, so that the last round of tasks leaves neither of two cores idle.
    partitions = 2 * (1 + size // (2 * BYTES_PER_PARTITION))
    options = {
        "spark.app.name": "nextpoi",
        "spark.master": settings.spark.master,
        "spark.driver.memory": settings.spark.memory,
        "spark.driver.extraJavaOptions": f"{JAVA_OPTIONS} {archive.java_options()}",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.log.level": "ERROR",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
        # These plans do not need adaptive execution, which makes the files depend on the cores.
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.inMemoryColumnarStorage.compressed": "false",
        "spark.sql.broadcastTimeout": "-1",  # it would include the scan that numbers the ids
        "spark.sql.shuffle.partitions": str(partitions),
        # These save planning time, of which a small run mostly consists. With isolation, the
        # driver and its own executor would each compile the generated code.
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.sql.codegen.cache.maxEntries": "1000",
        "spark.sql.constraintPropagation.enabled": "false",
        "spark.sql.ui.explainMode": "simple",
        # The statistics of millions of places come back from the executors in one piece.
        "spark.driver.maxResultSize": "0",
        # Small row groups let one group of users be read without the others.
        "spark.hadoop.parquet.block.row.count.limit": str(ROW_GROUP_ROWS),
        "spark.hadoop.mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
    }
    if size < SMALL_BYTES:
        # A small run is over before the optimising compiler can pay for itself.
        options["spark.driver.extraJavaOptions"] += " -XX:TieredStopAtLevel=1"
    else:
        # Or the heap would grow in steps, each with a full collection. `spark.memory` caps this.
        options["spark.driver.extraJavaOptions"] += " -XX:InitialRAMPercentage=15"
    return options | parse_assignments(settings.spark.options)


def _unless_submitted(options: dict[str, str], settings: Settings) -> dict[str, str]:
    """What `spark-submit` was given overrides our defaults, but not what the settings name."""
    named = set(parse_assignments(settings.spark.options))
    if settings.spark.master != SparkSettings().master:
        named.add("spark.master")
    submitted = SparkConf()
    return {k: v for k, v in options.items() if k in named or not submitted.contains(k)}


def _stop() -> None:
    """Stop what we have started. A caller's own session stays, as does `spark-submit`'s JVM."""
    global _checkpoints, _own_session
    if _own_session:
        _own_session.stop()
        _own_session = None
    if jvm.is_ours() and jvm.shut_down() == 0 and _archive:
        _archive.keep()
    if folder := _checkpoints:
        _checkpoints = None
        folder.delete()


def java_version() -> str:
    """What `java -version` prints. Raise a UserError if there is no Java that Spark can use."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=f"{home}/bin" if home else None)
    banner = (
        subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    )
    version = re.search(r'version "(\d+)', banner)
    if not version or int(version[1]) < 17:
        raise UserError(INSTALL_JAVA)
    return banner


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
