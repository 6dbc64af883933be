"""`nextpoi show`: finding one published list."""

from argparse import Namespace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.cli import printing
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.locations import to_json
from pipelines.reader import Night, latest
from pipelines.store.layout import Store, published_location
from pipelines.store.manifests import PLACE_TABLES, TABLES, TableRow


def shown(settings: Settings, arguments: Namespace) -> str:
    """The list that the command's arguments ask for, as text or as JSON."""
    night = latest(published_location(settings).url)
    table = arguments.table
    key = arguments.user
    where = arguments.where and arguments.where.split(",")
    missing = f"The table {table or 'next'} has no list for {key!r}"
    listed = printing.user_list
    advice = "for someone new, use --table popular"
    if key is None and table != "popular":
        raise UserError("Name the user or the place whose list is wanted.")
    if arguments.at is not None:
        if table not in (None, "after"):
            raise UserError("--at reads the tables for moves. Leave --table out.")
        where = where or _location(settings, arguments.at)
        found = night.after(key, arguments.at, when=arguments.when, where=where)
        found = found.drop_columns([] if arguments.json else "from_poi_id")
        missing = f"There is no list for {key!r}, and none for anyone at {arguments.at!r}"
    elif table == "popular":
        found = _popular(night, key, where)
        advice = "no place has enough visitors to be shown to strangers"
    elif arguments.when or where:
        raise UserError("--when and --where describe a check-in. Name its place with --at.")
    elif table in PLACE_TABLES:
        found = night.read(table, **{TABLES[table][0]: key})
        advice = "a closed, dormant, private or sensitive place has no list"
        if TABLES[table] == ("poi_id",):  # Its columns describe the place that has the list.
            listed = printing.place_list
    else:
        found = night.read(table or "next", key)
    if not (rows := found.to_pylist()):
        raise UserError(f"{missing}. Ids are exactly as in the dumps; {advice}.")
    if arguments.json:
        return to_json(rows)

    if table == "by_time":
        zone = _zone(settings, rows)
        for row in rows:
            row["slot_start"] = f"{row['slot_start'].astimezone(zone):%a %Y-%m-%d %H:%M %Z}"
    entry = night.manifest["tables"].get(table)
    note = [entry["note"]] if entry and "note" in entry else []
    return "\n".join([printing.night_heading(night), listed(rows), *note])


def _popular(night: Night, area: str | None, where: list[str] | None) -> pa.Table:
    """The list of that area, or else of the one around the location, or else of everywhere."""
    from pipelines.store.move_lookup import CheckIn, areas_of

    rows = night.read("popular")
    areas = [area or "", *areas_of([CheckIn.of("", "", None, where)])[0], "all"]
    return next(filter(len, (rows.filter(pc.field("area") == each) for each in areas)), rows)


def _location(settings: Settings, poi_id: str) -> Any:
    """A place's latitude and longitude in the latest prepared night, if the store has them."""
    from pipelines.store.prepared import latest_places

    if (store := Store.find(settings)) is None:
        return None
    places = latest_places(store, ["latitude", "longitude"]).dropna()
    return tuple(places.loc[poi_id]) if poi_id in places.index else None


def _zone(settings: Settings, rows: list[TableRow]) -> ZoneInfo:
    """The zone of the listed place that is nearest to the user's last check-in."""
    from pipelines.zones import zones_at

    if settings.prepare.timezone != "local":
        return ZoneInfo(settings.prepare.timezone)
    located = [row for row in rows if row["distance_km"] is not None]
    near = min(located, key=lambda row: row["distance_km"], default=None)
    name = near and zones_at(np.array([near["latitude"]]), np.array([near["longitude"]]))[0]
    return ZoneInfo(name or settings.ingest.named_zone)
