"""Checking a guess at the user's and the place's columns against their values."""

import re

import numpy as np
import pyarrow as pa

from models.data.geography import distance_km, points_km
from pipelines.reading.column_names import plain
from pipelines.reading.columns.guessing import Guesser
from pipelines.reading.columns.layouts import LOCATION_ROLES, Wanted
from pipelines.reading.questions import Question
from pipelines.reading.values.coordinates import is_known, read_location
from pipelines.reading.values.sample import FEWEST_ROWS, Sample

SAME_PLACE_KM = 1.0
_OF_A_USER = (
    r"user|customer|member|visitor|person|account|device|client|guest|shopper|profile|login"
)
_OF_A_PLACE = (
    r"poi|venue|place|spot|store|shop|branch|merchant|site|outlet|restaurant|business|locationid"
)
# Names that often mean something else: a row's own id, a product, a city.
_VAGUE = ("uid", "pid", "vid", "lid", "item", "itemid", "loc", "location")


def check_ids(
    columns: dict[str, int], sample: Sample, own: int, wanted: Wanted, has_header: bool
) -> list[str]:
    """Raise a question if another column may be the user or the place. Returns warnings.

    Only the first `own` columns of the sample are the file's. The others come from its folders.
    """
    user = columns["user_id"]
    place = columns["poi_id"]
    free = [at for at in range(own) if at not in columns.values() and sample.could_be_id(at)]
    points = _points(columns, sample)

    def named(pattern: str) -> list[int]:
        names = {at: plain(sample.names[at]) for at in free}
        not_an_id = r"(name|type|category|city|country|state|zone|address|status|agent|tier|level)$"
        return [
            at for at, n in names.items() if re.search(pattern, n) and not re.search(not_an_id, n)
        ]

    is_scattered = _is_scattered(sample.columns[place], points)
    if not wanted.given.user_id and sample.is_unique(user):
        is_vague = plain(sample.names[user]) in _VAGUE
        rivals = named(f"{_OF_A_USER}|id$" if is_vague else _OF_A_USER)
        if not has_header and (is_scattered or sample.counts_up(user)):
            rivals = [*free, place]
        if rivals := [at for at in rivals if not sample.is_unique(at) and sample.distinct(at) > 1]:
            doubt = (
                f"No value of {sample.names[user]} occurs twice, so it may be each row's own id."
            )
            guess = Guesser(sample, rivals).user()
            raise wanted.question("user_id", doubt, sample, sorted([user, *rivals]), guess)
    if wanted.given.poi_id or place >= own:
        return []

    name = sample.names[place]
    is_vague = plain(sample.names[place]) in _VAGUE
    guesser = Guesser(sample, free, wanted.share_known)
    is_unlisted = wanted.share_known and not wanted.share_known(set(sample.columns[place]) - {""})
    if is_unlisted and (listed := list(filter(guesser.is_known, free))):
        doubt = f"No value of {name} is in the file of places."
        raise wanted.question("poi_id", doubt, sample, sorted([place, *listed]), guesser.place())
    if is_scattered:
        doubt = f"The rows with one value of {name} lie all over the map."
        rivals = [at for at in [*free, user] if _is_scattered(sample.columns[at], points) is False]
        if user in rivals and not has_header:
            raise Question(
                f"{doubt} The user and the place seem swapped: {sample.offer([user, place])}. Add "
                f"--set ingest.columns.poi_id={user + 1} --set ingest.columns.user_id={place + 1}, "
                f"or confirm with --set ingest.columns.poi_id={place + 1}.",
                wanted.settings_for(sample, {"user_id": place, "poi_id": user}),
            )
        rivals = [at for at in rivals if at != user]
        if rivals or is_vague:
            guess = Guesser(sample, rivals or [place], wanted.share_known).place()
            raise wanted.question("poi_id", doubt, sample, sorted([place, *rivals]), guess)
        return [f"the rows of one place ({name}) lie far apart. Check that it is the place's id."]
    pairs = {
        at: len(set(zip(sample.columns[place], sample.columns[at], strict=True))) for at in free
    }
    rivals = [
        at
        for at in named(_OF_A_PLACE)
        if not _is_scattered(sample.columns[at], points)
        and not pairs[at] == sample.distinct(at) == sample.distinct(place)  # the same, renamed
    ]
    if rivals and (
        is_vague or (sample.is_unique(place) and not all(map(sample.is_unique, rivals)))
    ):
        doubt = f"The column {name} may not be the place."
        guess = Guesser(sample, rivals, wanted.share_known).place()
        raise wanted.question("poi_id", doubt, sample, sorted([place, *rivals]), guess)
    return []


def _points(columns: dict[str, int], sample: Sample) -> np.ndarray:
    """[row, 3]: each row's location as a point in space, or NaN."""
    fields = {
        r: pa.array(sample.columns[columns[r]], "utf8") for r in LOCATION_ROLES & set(columns)
    }
    latitude, longitude, _ = read_location(fields, len(sample))
    known = is_known(latitude, longitude)
    return points_km(np.where(known, latitude, np.nan), np.where(known, longitude, np.nan))


def _is_scattered(ids: list[str], points: np.ndarray) -> bool | None:
    """Whether most repeats of an id lie far from its first row. None if too few repeat."""
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    km = distance_km(points, points[first[group]])
    km = km[(first[group] != np.arange(len(ids))) & ~np.isnan(km) & (np.array(ids) != "")]
    return bool((km > SAME_PLACE_KM).mean() > 0.5) if len(km) >= FEWEST_ROWS / 2 else None
