"""Choosing the places at which a user gets a list of their own in `after`.

They are those where the user is most likely to be: the places of their recent check-ins, and the
places that they are expected to move to, which may be new to them.
"""

import numpy as np
import pandas as pd

from models.data.histories import DAY
from models.recommenders.heuristics import DECAY
from pipelines.scoring.lists import Lists
from pipelines.scoring.users import UserBatch

SILENT_DAYS = 60  # After this long without a check-in, a user has only the list for anywhere else.
HALF_DAYS = 14  # A silence of this length halves the chance of each place.
LEAST_CHANCE = 0.003  # A list that is less likely to be asked for is not worth its rows.


def likely_origins(
    batch: UserBatch, user: np.ndarray, elsewhere: Lists
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a user and a place, sorted by user, and each user's likeliest place first.

    Args:
        user: User indices, in ascending order.
        elsewhere: Their lists for "anywhere else".
    """
    histories = batch.histories
    last = batch.last_row
    row = np.arange(histories.start[last[user[0]]], last[user[-1]] + 1)
    row = row[np.isin(histories.user[row], user)]
    whose = histories.user[row]
    weight = DECAY ** (last[whose] - row)
    # One more check-in stands for all the places that the user has not been to.
    share = weight / (np.bincount(whose, weight)[whose] + 1)
    visited = pd.DataFrame({"user": whose, "place": histories.place[row], "chance": share})

    at, rank = np.nonzero(elsewhere.place >= 0)
    expected = pd.DataFrame(
        {"user": user[at], "place": elsewhere.place[at, rank], "chance": elsewhere.score[at, rank]}
    )
    pairs = pd.concat([visited, expected]).groupby(["user", "place"], as_index=False).sum()

    # It is counted up to the newest check-in, since a pause in the dumps is nobody's silence.
    silent_days = (batch.catalogue.place_stats.end - histories.time[last[pairs["user"]]]) / DAY
    pairs["chance"] /= 1 + silent_days / HALF_DAYS
    is_wanted = (silent_days < SILENT_DAYS) & (pairs["chance"] >= LEAST_CHANCE)
    pairs = pairs[is_wanted & ~batch.catalogue.is_closed[pairs["place"]]]
    pairs = pairs.sort_values(["user", "chance"], ascending=[True, False], kind="stable")
    pairs = pairs.groupby("user").head(batch.catalogue.rules.after_places)
    return pairs["user"].to_numpy(np.int64), pairs["place"].to_numpy(np.int64)
