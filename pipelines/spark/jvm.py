"""Starting and ending Spark's JVM, without the notices that it prints at every start.

An archive of Spark's classes makes each start seconds sooner. Like numba's compiled kernels, it is
kept in the user's cache folder. If that is read-only, Spark starts without it.
"""

import os
import re
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyspark
from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway

from models.cache import cache_folder
from pipelines.store.formats import digest

# Java and Spark print these before any log level applies. All other lines are passed on.
_NOTICES = re.compile(
    rb"WARNING: Using incubator modules|Using Spark's default log4j profile|Setting default log"
    rb"|To adjust logging level|Setting Spark log level|.* WARN NativeCodeLoader: Unable to load"
)
_own_gateway: Any = None
FOLDER = cache_folder("java") or Path(os.devnull)
KEPT = 3  # Several installations share the folder, and each has an archive of its own.
# These put folders on the class path, which Java cannot archive.
OWN_CLASS_PATH = ("SPARK_HOME", "SPARK_CONF_DIR", "HADOOP_CONF_DIR", "YARN_CONF_DIR")


def launch(options: dict[str, str]) -> None:
    """Start the JVM that the next session will use, unless there is one."""
    global _own_gateway
    if SparkContext._gateway:
        return
    reading, writing = os.pipe()
    threading.Thread(target=_relay, args=(reading,), daemon=True).start()
    try:
        gateway = launch_gateway(SparkConf().setAll(list(options.items())), {"stderr": writing})
    finally:
        os.close(writing)
    SparkContext._ensure_initialized(gateway=gateway)
    # Under `spark-submit` the JVM has started Python, and is no process of ours.
    _own_gateway = gateway if gateway.proc else None


def is_ours() -> bool:
    """Whether a JVM is running that `launch` has started."""
    return _own_gateway is not None


def shut_down() -> int:
    """End our JVM, which PySpark would keep in memory until Python exits. Return its exit code."""
    global _own_gateway
    gateway = _own_gateway
    _own_gateway = None
    gateway.shutdown()
    gateway.proc.stdin.close()
    code = gateway.proc.wait()
    SparkContext._gateway = None
    SparkContext._jvm = None
    return code


def _relay(pipe: int) -> None:
    with open(pipe, "rb") as lines:
        for line in lines:
            if not _NOTICES.match(line):
                with suppress(OSError):  # The JVM would hang if nobody read on.
                    os.write(2, line)


@dataclass(frozen=True)
class ClassArchive:
    """The archive for one version of Java and Spark.

    The first JVM writes it to `draft` as it exits, and `keep` then moves it to `path`.
    """

    java: str  # what `java -version` says
    draft: Path = field(default_factory=lambda: FOLDER / f"{uuid.uuid4().hex}.jsa")

    @property
    def path(self) -> Path:
        jars = Path(pyspark.__file__).with_name("jars")
        return (
            FOLDER / f"{digest(self.java, str(jars), jars.exists() and jars.stat().st_mtime)}.jsa"
        )

    def java_options(self) -> str:
        """The JVM flags that use the archive or create it. Empty if neither is possible."""
        # Without "sharing", this Java lacks the base archive that ours would extend.
        if "sharing" not in self.java or any(name in os.environ for name in OWN_CLASS_PATH):
            return ""
        # Java would write its remarks on the archive to stdout, where `--json` goes.
        if self.path.exists():
            return f'-Xlog:disable "-XX:SharedArchiveFile={self.path}"'
        with suppress(OSError):
            FOLDER.mkdir(exist_ok=True)
        if FOLDER.is_dir() and os.access(FOLDER, os.W_OK):
            return f'-Xlog:disable "-XX:ArchiveClassesAtExit={self.draft}"'
        return ""

    def keep(self) -> None:
        """After a clean exit of the JVM, keep its archive and delete all but the newest others."""
        with suppress(OSError):
            self.draft.replace(self.path)
            others = set(FOLDER.glob("*.jsa")) - {self.path}
            newest_first = sorted(others, key=lambda path: path.stat().st_mtime, reverse=True)
            for other in newest_first[KEPT - 1 :]:
                other.unlink()
