"""A seeded synthetic city, with habits, days of the week, geography and long tails."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from models.data.histories import DAY, HOUR, is_weekend

CENTRE = (35.68, 139.70)
UTC_OFFSET_HOURS = 9
CATEGORIES = ["Café", "Office", "Restaurant", "Gym", "Bar", "Park", "Shop", "Home"]
HOME, WORK, ANYWHERE = range(3)
# The columns of ROUTINES. The hour is local, and loyalty is the chance of going to a favourite.
_IS_FOR_WEEKEND, _CATEGORY, _DISTRICT, _HOUR, _HOW_OFTEN, _LOYALTY = range(6)
ROUTINES = np.array([
    (0, 0, HOME, 7.7, 2, 0.8), (0, 1, WORK, 9, 3, 0.97), (0, 2, WORK, 12.5, 2.5, 0.6),
    (0, 3, HOME, 18, 1, 0.95), (0, 4, WORK, 20, 1, 0.5), (0, 7, HOME, 22, 1.5, 1),
    (1, 0, HOME, 10, 2, 0.7), (1, 5, HOME, 12, 2, 0.7), (1, 6, ANYWHERE, 15, 2, 0.4),
    (1, 2, ANYWHERE, 19, 2, 0.4), (1, 7, HOME, 22.5, 1, 1),
])  # fmt: skip
PLACES_PER_DISTRICT = 120
# A place's name is a colour, a thing and its category, such as "Amber Crane Café".
COLOURS = "Amber Azure Copper Crimson Golden Indigo Ivory Jade Olive Scarlet Silver Violet Coral"
THINGS = (
    "Crane Maple Lamp Heron Willow River Fox Bridge Plum Moon Pine Gate Kite Reed Owl Bell Fern"
)


@dataclass(frozen=True)
class City:
    """The parameters of a synthetic city. The same values always give the same check-ins."""

    users: int = 300
    pois: int = 1200
    checkins: int = 20_000
    days: int = 90
    end: date = date(2024, 6, 1)
    seed: int = 0

    def table(self) -> pa.Table:
        """Generate the check-ins of the `days` days before `end`, sorted by time."""
        random = np.random.default_rng(self.seed)
        districts = max(1, self.pois // PLACES_PER_DISTRICT)
        kinds = len(CATEGORIES)
        # Place p is of kind p % kinds, in district p // kinds % districts. Low numbers are popular.
        depth = max(1, self.pois // (districts * kinds))
        centres = CENTRE + random.normal(0, min(0.012 * districts**0.5, 0.5), (districts, 2))
        spots = np.tile(centres.repeat(kinds, 0), (depth, 1))
        spots = (spots + random.normal(0, 0.005, spots.shape)).round(5)

        activity = random.lognormal(0, 1, self.users)
        user = random.choice(self.users, self.checkins, p=activity / activity.sum())
        day = (
            self.end.toordinal()
            - date(1970, 1, 1).toordinal()
            - 1
            - random.integers(self.days, size=len(user))
        )
        routine = np.zeros(len(user), int)
        for weekend in (False, True):
            weight = np.where(ROUTINES[:, _IS_FOR_WEEKEND] == weekend, ROUTINES[:, _HOW_OFTEN], 0)
            rows = is_weekend(day * DAY) == weekend
            routine[rows] = random.choice(len(ROUTINES), rows.sum(), p=weight / weight.sum())
        kind = ROUTINES[routine, _CATEGORY]
        where = ROUTINES[routine, _DISTRICT]
        hour = ROUTINES[routine, _HOUR]
        loyalty = ROUTINES[routine, _LOYALTY]

        haunts = (districts * random.random((self.users, 3)) ** 1.5).astype(int)
        is_favourite = random.random(len(user)) < loyalty
        district = haunts[user, where.astype(int)]
        strays = ~is_favourite & ((where == ANYWHERE) | (random.random(len(user)) < 0.2))
        district[strays] = districts * random.random(strays.sum()) ** 1.5
        favourites = random.random((self.users, kinds, 2))
        which = (random.random(len(user)) < 1 - loyalty).astype(int)
        draw = np.where(
            is_favourite, favourites[user, kind.astype(int), which], random.random(len(user))
        )
        rank = np.where(loyalty == 1, depth * draw, (depth + 1) ** draw - 1).astype(int)
        place = (rank * districts + district) * kinds + kind.astype(int)

        hours = np.clip(hour + random.normal(0, 0.6, len(user)), 0, 23.99) - UTC_OFFSET_HOURS
        time = day * DAY + (hours * HOUR).astype(int)
        return pa.table(
            {
                "user_id": pa.array([f"user-{n:05}" for n in range(self.users)]).take(user),
                "poi_id": pa.array([f"poi-{n:05}" for n in random.permutation(len(spots))]).take(
                    place
                ),
                "timestamp": pa.array(time, pa.timestamp("s", "UTC")),
                "latitude": spots[place, 0],
                "longitude": spots[place, 1],
                "category": pa.array(CATEGORIES).take(place % kinds),
                "name": pa.array([_name(number) for number in range(len(spots))]).take(place),
            }
        ).sort_by("timestamp")

    def write(self, path: Path) -> Path:
        """Write the check-ins to `path` as CSV, and return the path."""
        path.parent.mkdir(parents=True, exist_ok=True)
        pyarrow.csv.write_csv(self.table(), path)
        return path


def _name(place: int) -> str:
    colours = COLOURS.split()
    things = THINGS.split()
    kind = CATEGORIES[place % len(CATEGORIES)]
    return f"{colours[place % len(colours)]} {things[place % len(things)]} {kind}"
