"""Starting and ending Spark's JVM, without the notices that it prints at every start."""

import os
import re
import threading
from contextlib import suppress
from typing import Any

from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway

# Java and Spark print these before any log level applies. All other lines are passed on.
_NOTICES = re.compile(
    rb"WARNING: Using incubator modules|Using Spark's default log4j profile|Setting default log"
    rb"|To adjust logging level|Setting Spark log level|.* WARN NativeCodeLoader: Unable to load"
)
_own_gateway: Any = None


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
