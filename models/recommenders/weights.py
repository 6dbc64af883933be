"""Moving weights into a network: from a file, or from the network that a warm start goes on from.

Weights are matched by their stored keys, features by their names, and the rows of embedding
tables by the id of their place or the name of their category. Nothing is matched by position.
"""

import re

import pandas as pd
import torch
from torch import Tensor

from models.moves.network import MoveNetwork
from models.nn import stored_weights
from models.recommenders.network import Network
from models.settings import TrainingError

FeatureNames = dict[str, list[str]]  # by group, in the order of the columns
Stored = Network | MoveNetwork

# Weights that earlier formats lack. With zeros in them, a network scores as it did without them.
_ADDED_KEYS = re.compile(r"own_direct\..*|slot_prior|weekday_prior|near|\w+\.hour\..*")
_CLOCK = "sin_1 sin_2 sin_3 sin_4 cos_1 cos_2 cos_3 cos_4 "
_CLOCK += "monday tuesday wednesday thursday friday saturday sunday"
_SUMS = """
    visits visits_fast visits_medium visits_slow within_1_day within_10_days within_60_days
    days_visited visits_today same_minute_same_day_type same_hour same_hour_same_day_type
    same_hour_medium same_hour_same_weekday same_day_type same_weekday before_here after_here
    after_here_slow after_here_like_gap after_here_same_hour after_same_two two_after_here
    after_same_category after_same_area like_gap after_same_hour first_of_day first_of_day_medium
    first_of_day_same_day_type first_of_day_same_weekday
"""
# Files of format 1 name no features. This is the order that they all have. Never change it.
FORMAT_1_FEATURES: FeatureNames = {
    "step": f"{_CLOCK} visit_number".split(),
    "query": [
        *("asks_after", "asks_at", "asks_slot", "asks_new"),
        *(f"{whose}_{name}" for whose in ("query", "latest") for name in _CLOCK.split()),
        *("hours_waited", "minutes_waited", "latest_gap_hours"),
        *(f"user_{n}" for n in f"{_SUMS} first_visits_medium first_visits_slow places".split()),
    ],
    "revisit": f"""
        {_SUMS} lifetime_visits checkins_since hours_since days_since_first days_per_visit
        km_from_here km_from_home gap_hours same_category hours_off_daily_cycle
        days_off_weekly_cycle visitors
    """.split(),
    "place": [
        "visits", "visitors", "trend_2_days", "trend_10_days", "trend_60_days", "age_days",
        "idle_days", "area_visitors",
    ],
    "explore": [
        "from_last_0.05_km", "from_last_0.5_km", "from_last_5.0_km", "from_home_0.3_km",
        "from_home_3.0_km", "familiar_0.3_km", "familiar_1.2_km", "familiar_5.0_km",
        "familiar_category",
    ],
}  # fmt: skip


def export_weights(network: Stored) -> dict[str, Tensor]:
    """The weights by their stored keys, ready to be saved beside `network.feature_names()`."""
    return {key: weight.detach() for key, weight in stored_weights(network).items()}


@torch.no_grad()
def import_weights(network: Stored, saved: dict[str, Tensor], features: FeatureNames) -> None:
    """Fill a network with saved weights. `features` names the features that they were made for.

    Raises:
        TrainingError: If the saved weights are not those of such a network.
    """
    weights = stored_weights(network)
    for key in filter(_ADDED_KEYS.fullmatch, set(weights) - set(saved)):
        weights.pop(key).zero_()
    if differing := set(weights) ^ set(saved):
        raise TrainingError(
            f"The saved model does not fit {network.settings.name}: only one of them has "
            f"{', '.join(sorted(differing))}. Upgrade nextpoi, or train again."
        )
    for key, weight in weights.items():
        weight.copy_(in_todays_order(network, weight, saved[key], features))


def in_todays_order(
    network: Stored, weight: Tensor, saved: Tensor, features: FeatureNames
) -> Tensor:
    """Rearrange `saved`, an earlier value of `weight`, from the order of `features` to today's.

    A feature that has been added since gets zeros, so it does not change the model's scores.

    Raises:
        TrainingError: If `features` has one that this release does not compute.
    """
    for found in (each for each in network.feature_axes() if each.weight is weight):
        then = features.get(found.group, [])
        now = network.feature_names()[found.group]
        if unknown := set(then) - set(now):
            raise TrainingError(
                f"The saved model reads features that this release lacks: "
                f"{', '.join(sorted(unknown))}. Upgrade nextpoi, or train again."
            )
        saved = saved.movedim(found.axis, 0)
        before, own, after = saved.tensor_split([found.start, found.start + len(then)])
        arranged = own.new_zeros(len(now), *own.shape[1:])
        arranged[[now.index(name) for name in then]] = own
        saved = torch.cat([before, arranged, after]).movedim(0, found.axis)
    return saved


@torch.no_grad()
def inherit(network: Network, parent: Network) -> None:
    """Take over the parent's weights. A place or category that is new keeps its untrained row."""
    network.trees = parent.trees
    network.moves = parent.moves
    inherited = stored_weights(parent)
    labels = {id(w): ids for each in (network, parent) for w, ids in each.vocabulary_rows()}
    for key, weight in stored_weights(network).items():
        old = inherited[key]
        if id(weight) not in labels:
            weight.copy_(old)
            continue
        # Row 0 stands for everything outside the vocabulary.
        row = torch.tensor([0, *(1 + pd.Index(labels[id(old)]).get_indexer(labels[id(weight)]))])
        known = (row > 0) | (torch.arange(len(row)) == 0)
        weight[known] = old[row[known]].to(weight.device)
