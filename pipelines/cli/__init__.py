"""The `nextpoi` command: parsing its arguments, and printing its results."""

from pipelines.cli.parsing import main

__all__ = ["main"]
