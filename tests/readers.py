"""A consumer that keeps reading while a test does its worst."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from pipelines.reader import latest


@contextmanager
def polling(where):
    """Fails unless every read, the last after the block, gives a whole night."""
    done = threading.Event()

    def poll():
        while True:
            was_done, night = done.wait(0.2), latest(where)
            for name, table in night.manifest["tables"].items():
                assert len(night.read(name)) == table["rows"]
            if was_done:
                return

    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(poll)
        try:
            yield
        finally:
            done.set()
        reader.result()
