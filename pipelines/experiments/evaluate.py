"""Train one model and score it, on the per-user split or on a file of cases."""

from dataclasses import asdict, dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from models.data.histories import Part
from models.data.queries import Task, next_queries
from models.evaluation import Cases, measure, split_cases
from models.features.place_statistics import PlaceStatistics
from models.fitting import fit, fit_on_split
from models.recommenders.heuristics import Heuristic
from models.settings import HEURISTICS
from models.training.loop import best_epoch
from pipelines.config.settings import CheckinColumns, Settings
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.reading.checkins import CheckinReader
from pipelines.reading.formats.unpacking import unpack
from pipelines.runner import run_stage
from pipelines.spark.session import kept_open
from pipelines.store.formats import iso
from pipelines.store.layout import Run
from pipelines.store.prepared import Prepared
from pipelines.store.summaries import Summary


@dataclass(frozen=True)
class Benchmark:
    """A file of check-ins to predict, and the cutoff before which the model may be trained."""

    cases: str
    train_before: datetime


def evaluate(
    settings: Settings, query_time: bool = False, benchmark: Benchmark | None = None
) -> Summary:
    """Ingest and prepare the input, train one model, and measure it.

    Args:
        query_time: Whether the model is told the time of each target check-in.
        benchmark: Cases to predict in place of the test part of the per-user split.

    Returns:
        The model's metrics and `curve`, with the heuristics' on the same cases under `rules`.

    Raises:
        UserError: If the cases cannot be used, or `model.leak` does not apply.
    """
    if settings.model.leak and (benchmark or not settings.model.family.can_leak):
        raise UserError(
            "model.leak needs one of the paper's recurrent models and the per-user split."
        )
    wanted = _read_cases(benchmark, settings) if benchmark else None
    run = Run.open(settings)
    task = Task(query_time)
    prepare_only(settings, run, benchmark.train_before if benchmark else None)
    prepared = Prepared.load(run.prepared)
    histories = prepared.histories
    model, curve = fit_on_split(settings.model, settings.train, histories, task)
    if wanted is None:
        cases = split_cases(histories, Part.TEST, task)
    else:
        training = histories.select(histories.part != Part.TEST)
        cases = _benchmark_cases(wanted, prepared, PlaceStatistics.of(training), task)
        again = settings.train.model_copy(update={"epochs": best_epoch(curve)})
        model, _ = fit(settings.model, again, training, task)
    return {
        "model": settings.model.name,
        "query_time": query_time,
        "leaking": settings.model.leak,
        **measure(model, cases),
        "rules": {name: measure(Heuristic(name), cases) for name in HEURISTICS},
        "curve": [asdict(epoch) for epoch in curve],
    }


def prepare_only(settings: Settings, run: Run, train_before: datetime | None = None) -> None:
    """Run the stages ingest and prepare, and no others."""
    run_stage("ingest", settings, run)
    with kept_open():
        run_stage("prepare", settings, run, train_before=train_before, hold_out=False)


def _read_cases(benchmark: Benchmark, settings: Settings) -> pd.DataFrame:
    location = locate(benchmark.cases)
    frames = []
    if location.stat() is None:
        raise UserError(f"There is no file {location}. Correct --cases.")
    options = settings.ingest.model_copy(update={"columns": CheckinColumns(), "only": []})
    try:
        with location.reading() as packed:
            for _, path in unpack(packed, "", options.max_unpacked_gb):
                for rows in CheckinReader(path, options, None):
                    for reason, bad in rows.faults.items():
                        if bad.any():
                            line = rows.values["line"].filter(bad)[0]
                            raise UserError(f"Line {line}: {reason}. Mend or remove it.")
                    frames.append(rows.values.to_pandas())
    except UserError as error:
        raise UserError(f"The cases in {location} cannot be read. {error}") from None
    if not sum(map(len, frames)):
        raise UserError(f"{location} holds no cases. Give rows of a user, a place and a time.")
    cases = pd.concat(frames)
    if early := (cases["timestamp"] < benchmark.train_before).sum():
        raise UserError(
            f"{early:,} cases lie before --train-before {iso(benchmark.train_before)}, so the "
            "model would be trained on them. Give an earlier time."
        )
    return cases


def _benchmark_cases(
    wanted: pd.DataFrame, prepared: Prepared, place_stats: PlaceStatistics, task: Task
) -> Cases:
    """Make a query of each case from its user's strictly earlier check-ins.

    A case with no such check-in, or at an unknown place, counts as a miss.
    """
    histories = prepared.histories
    user = pd.Index(prepared.user_ids).get_indexer(wanted["user_id"])
    target = histories.places.ids.get_indexer(wanted["poi_id"])
    time = wanted["timestamp"].to_numpy("M8[s]").astype(np.int64)
    step = np.zeros(len(wanted), np.int64)
    is_revisit = np.zeros(len(wanted), bool)
    for case, (first, end) in enumerate(np.searchsorted(histories.user, [user, user + 1]).T):
        earlier = np.searchsorted(histories.time[first:end], time[case])
        if earlier:
            step[case] = first + earlier - 1
            is_revisit[case] = target[case] in histories.place[first : first + earlier]
        else:
            target[case] = -1
    if (target < 0).all():
        raise UserError(
            "No case has a known place and a user with earlier check-ins. Check the ids."
        )
    queries = next_queries(histories, step, np.maximum(time, histories.time[step]), task)
    # A miss gets an index that no place has. It cannot be -1, which pads the revisit candidates.
    target[target < 0] = len(histories.places)
    return Cases(
        histories, place_stats, queries, target, is_revisit, np.ones(len(histories.places), bool)
    )
