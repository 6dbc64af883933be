"""The lift: what the users with the model's lists did next, beside those of the control arm."""

from dataclasses import replace

import numpy as np
import pandas as pd

from models.data.histories import Histories
from pipelines.store.comparison import FEWEST_CASES, Z_95, Comparison, mean_or_none

WINDOW_DAYS = 30
# No count is taken as higher than this quantile of those above 0, in both arms together. Otherwise
# the arm that happens to have the most active person would win.
CAP_QUANTILE = 0.99


def deeds(histories: Histories, night: float, known_until: float, end: float) -> pd.DataFrame:
    """What each user who was known on a night did from then until `end`, by their index.

    All three are epoch seconds. Someone who never came back has a row of zeros.
    """
    users = histories.user[histories.is_first & (histories.time < known_until)]
    is_later = (night <= histories.time) & (histories.time < end)

    def count(rows: np.ndarray) -> np.ndarray:
        return np.bincount(histories.user[rows], minlength=users.max(initial=0) + 1)[users]

    visits = count(is_later)
    new_places = count(is_later & (histories.visit_number == 1))
    return pd.DataFrame({"visits": visits, "new places": new_places, "active": visits > 0}, users)


def lift(counts: np.ndarray, is_control: np.ndarray) -> Comparison:
    """The arms' mean counts [user], their ratio, and its 95% margin over users.

    There is no ratio unless each arm has `FEWEST_CASES` users with a count above 0.
    """
    counts = counts.astype(float)
    if counts.any():
        counts = counts.clip(max=np.quantile(counts[counts > 0], CAP_QUANTILE, method="higher"))
    arms = counts[~is_control], counts[is_control]
    model, control = map(mean_or_none, arms)
    found = Comparison(cases=len(counts), model=model, baseline=control)
    if min(map(np.count_nonzero, arms)) < FEWEST_CASES:
        return found
    # The spread of both arms together. A small arm's own is too low whenever its mean is.
    error = counts.std(ddof=1) * np.sqrt(sum(1 / len(arm) for arm in arms))
    ratio = arms[0].mean() / arms[1].mean()
    return replace(found, ratio=float(ratio), margin=float(Z_95 * error / arms[1].mean()))
