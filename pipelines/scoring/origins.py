"""Choosing the places at which a user gets a list of their own in `after`.

A list is worth its rows if it is likely to be asked for, and says more than the sum of the other
lists. So the user must be active, be likely to be there, and best have moved on from there before.
The constants were chosen on earlier nights of five cities.
"""

import numpy as np
import pandas as pd

from models.data.histories import DAY
from models.recommenders.heuristics import DECAY
from pipelines.scoring.lists import Lists
from pipelines.scoring.users import UserBatch

HALF_DAYS = 14  # A silence of this length halves the chance of each place.
RATE_DAYS = 14  # A user's moves a week are counted over about this many days.
MOST_MOVES_A_WEEK = 10
LONE_CHECKIN = 0.04  # of a move: what any check-in adds to that rate
WITHOUT_MOVES = 0.1  # what a list is worth, as a share, where the user has never moved on from
LEAST_WORTH = 0.012  # in moves a week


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
    moves_on = weight * histories.is_move.take(row + 1, mode="wrap")  # No first row is a move.
    visited = pd.DataFrame(
        {"user": whose, "place": histories.place[row], "chance": share, "moves": moves_on}
    )

    at, rank = np.nonzero(elsewhere.place >= 0)
    expected = pd.DataFrame(
        {"user": user[at], "place": elsewhere.place[at, rank], "chance": elsewhere.score[at, rank]}
    )
    pairs = pd.concat([visited, expected]).groupby(["user", "place"], as_index=False).sum()

    # Days count up to the newest check-in, since a pause in the dumps is nobody's silence.
    end = batch.catalogue.place_stats.end
    lately = np.exp((histories.time[row] - end) / DAY / RATE_DAYS) * 7 / RATE_DAYS
    rate = np.bincount(whose, lately * (histories.is_move[row] + LONE_CHECKIN))[pairs["user"]]
    silent_days = (end - histories.time[last[pairs["user"]]]) / DAY
    asked = pairs["chance"] * rate.clip(max=MOST_MOVES_A_WEEK) / (1 + silent_days / HALF_DAYS)
    pairs["worth"] = asked * (pairs["moves"] + WITHOUT_MOVES) / (pairs["moves"] + 1)
    is_wanted = pairs["worth"] >= LEAST_WORTH
    pairs = pairs[is_wanted & ~batch.catalogue.is_closed[pairs["place"]]]
    pairs = pairs.sort_values(["user", "worth"], ascending=[True, False], kind="stable")
    pairs = pairs.groupby("user").head(batch.catalogue.rules.after_places)
    return pairs["user"].to_numpy(np.int64), pairs["place"].to_numpy(np.int64)
