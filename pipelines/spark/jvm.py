"""Starting Spark's JVM, without the notices that it prints at every start."""

import os
import re
import threading
from contextlib import suppress

from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway

# Java and Spark print these before any log level applies. All other lines are passed on.
_NOTICES = re.compile(
    rb"WARNING: Using incubator modules|Using Spark's default log4j profile|Setting default log"
    rb"|To adjust logging level|Setting Spark log level|.* WARN NativeCodeLoader: Unable to load"
)


def launch(options: dict[str, str]) -> None:
    """Start the JVM that the next session will use, unless there is one."""
    if SparkContext._gateway:
        return
    reading, writing = os.pipe()
    threading.Thread(target=_relay, args=(reading,), daemon=True).start()
    try:
        gateway = launch_gateway(SparkConf().setAll(list(options.items())), {"stderr": writing})
    finally:
        os.close(writing)
    SparkContext._ensure_initialized(gateway=gateway)


def _relay(pipe: int) -> None:
    with open(pipe, "rb") as lines:
        for line in lines:
            if not _NOTICES.match(line):
                with suppress(OSError):  # The JVM would hang if nobody read on.
                    os.write(2, line)
