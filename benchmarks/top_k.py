"""Time and peak memory of exact top-k lists for 10,000 users over 200,000 places."""

import argparse
import resource
import time

from measuring import show, synthetic_histories

from models.catalog import build
from models.data.queries import Kind, Queries, Task
from models.features.corpus import Vocabulary
from models.settings import ModelSettings
from pipelines.config.settings import RecommendSettings
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import top_lists
from pipelines.scoring.users import UserBatch

USERS = 10_000
POIS = 200_000
CHECKINS = 700_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="st-clstm-head")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    histories = synthetic_histories(USERS, POIS, CHECKINS)
    # Untrained: the weights' values change nothing of the cost.
    model = build(
        ModelSettings(name=options.model), Vocabulary.of(histories), Task.nightly(0)
    ).eval()
    catalogue = Catalogue.of(histories, RecommendSettings(min_visitors=1, exact=True))
    batch = UserBatch(catalogue, histories, histories.user[histories.is_last])
    started = time.perf_counter()
    lists = top_lists(
        model, batch, Queries.of(Kind.AFTER, batch.last_row, batch.catalogue.place_stats.end)
    )
    figures = {
        "rows": int(lists.from_model.sum()),
        "seconds": time.perf_counter() - started,
        "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10,
    }
    show(figures, options.json)


if __name__ == "__main__":
    main()
