"""A Java class-data archive of Spark's classes, which makes each JVM start seconds sooner.

Like numba's compiled kernels, it is kept in the user's cache folder. If that is read-only, Spark
starts without it.
"""

import os
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pyspark

from models.cache import cache_folder
from pipelines.store.digests import digest

FOLDER = cache_folder("java") or Path(os.devnull)
KEPT = 3  # Several installations share the folder, and each has an archive of its own.
# These put folders on the class path, which Java cannot archive.
OWN_CLASS_PATH = ("SPARK_HOME", "SPARK_CONF_DIR", "HADOOP_CONF_DIR", "YARN_CONF_DIR")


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
