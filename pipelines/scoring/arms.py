"""The control arm: the users who get the baseline's lists, so that a team can measure the lift."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.scoring.after import MoveLists
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer
from pipelines.scoring.users import UserBatch

_Maker = TypeVar("_Maker", Scorer, MoveLists)


def in_control(user_ids: np.ndarray, share: float) -> np.ndarray:
    """[user] Whether each is in the control arm. Published nights depend on this very rule.

    >>> in_control(np.array(["a", "b", "c", "d"]), 0.6).tolist()
    [True, False, True, False]
    """
    if not share:
        return np.zeros(len(user_ids), bool)
    hashes = (hashlib.sha256(f"nextpoi:{each}".encode()).digest()[:4] for each in user_ids)
    return np.frombuffer(b"".join(hashes), ">u4") < share * 2**32


def personal_tables(scorer: Scorer, batch: UserBatch, users: np.ndarray) -> dict[str, pa.Table]:
    """`Scorer.tables` as they are published."""
    return _by_arm(scorer, batch, users, lambda maker, some: maker.tables(batch, some))


def after_table(moves: MoveLists, batch: UserBatch, users: np.ndarray) -> pa.Table:
    """`MoveLists.after` as it is published."""
    made = _by_arm(moves, batch, users, lambda maker, some: {"after": maker.after(batch, some)})
    return made["after"]


def _by_arm(
    maker: _Maker,
    batch: UserBatch,
    users: np.ndarray,
    make: Callable[[_Maker, np.ndarray], dict[str, pa.Table]],
) -> dict[str, pa.Table]:
    """Each arm's rows from its own maker, with the column `arm`, in the order of the users."""
    if not (share := batch.catalogue.rules.control_share):
        return make(maker, users)
    ids = batch.user_ids[users]
    is_control = in_control(ids, share)
    arms = {
        "model": (maker, users[~is_control]),
        "control": (replace(maker, model=FALLBACK), users[is_control]),
    }
    pieces: dict[str, list[pa.Table]] = {}
    for arm, (theirs, some) in arms.items():
        for name, rows in make(theirs, some).items() if len(some) else ():
            pieces.setdefault(name, []).append(rows.append_column("arm", pa.repeat(arm, len(rows))))
    tables = {name: pa.concat_tables(both) for name, both in pieces.items()}
    return {
        name: rows.take(pc.sort_indices(pc.index_in(rows["user_id"], pa.array(ids, pa.string()))))
        for name, rows in tables.items()
    }
