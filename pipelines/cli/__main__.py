"""`python -m pipelines.cli` is the same as the `nextpoi` command."""

import sys

from pipelines.cli import main

sys.exit(main())
