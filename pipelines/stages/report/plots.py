"""Plots as data URIs, so that a page needs no other file."""

import base64
import io
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pipelines.store.comparison import Comparison
from pipelines.store.manifests import TableRow

BLUE = "#2563a8"
ORANGE = "#d9730d"
GREY = "#9aa5b1"
ByNight = Mapping[datetime, Comparison]
Series = Mapping[str, Sequence[tuple[Any, float]]]


def volume(days: list[list[float]]) -> str:
    """A bar chart of check-ins per day, from pairs of a day since 1970 and a count."""
    day, count = np.transpose(days)
    axes = _axes("", "check-ins a day (UTC)", (10, 2.6))
    axes.bar(day.astype(int).astype("M8[D]"), count, 1, color=BLUE, edgecolor=BLUE, linewidth=0.3)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    return _uri(axes)


def histogram(bins: list[list[float]], label: str, logarithmic: bool = True) -> str:
    """A histogram from pairs of a bin's lower edge and a count.

    Logarithmic bins are half a decade wide, and their edges are given as powers of ten.
    """
    axes = _axes(label, "check-ins", (3.4, 2.6))
    if bins:
        axes.bar(*np.transpose(bins), 0.45 if logarithmic else 0.9, color=BLUE, align="edge")
    if logarithmic:
        axes.xaxis.set_major_locator(ticker.MultipleLocator(2, 1))
        axes.xaxis.set_major_formatter(lambda power, _: f"{'≤' * int(power <= -3)}{10**power:g}")
    return _uri(axes)


def lines(series: Series, x_label: str, y_label: str, doubling: bool = False) -> str:
    """A line chart of named series of (x, y). With `doubling`, the x axis is in powers of 2."""
    axes = _axes(x_label, y_label, (5, 2.8))
    for (name, points), colour in zip(
        series.items(), [BLUE, ORANGE, GREY, "k"] * len(series), strict=False
    ):
        axes.plot(
            *zip(*points, strict=True), "o-", label=name.replace("$", r"\$"), color=colour, ms=4
        )
    every = sorted({x for points in series.values() for x, _ in points})
    if doubling:
        axes.set_xscale("log", base=2)
        axes.set_xticks(every, map(str, every))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)
    return _uri(axes)


def trend(table: str, published: ByNight, gate: ByNight) -> str | None:
    """A table's ratio to its baseline by night, or None if no night has enough cases."""
    axes = _axes("", "ratio to the baseline", (3.6, 2.7))
    nights: list[datetime] = []
    for label, rows, colour in (("gate", gate, ORANGE), ("published", published, BLUE)):
        if known := {night: row for night, row in rows.items() if row.can_judge}:
            axes.errorbar(
                list(known),
                [row.ratio for row in known.values()],
                yerr=[row.margin for row in known.values()],
                fmt="o-",
                label=label,
                color=colour,
                ms=4,
                lw=1.2,
                elinewidth=0.6,
                capsize=2,
            )
            nights += known
    if not nights:
        return None
    nights = sorted(set(nights))
    axes.axhline(1, color=GREY, linestyle="--")
    axes.set_xlim(nights[0] - timedelta(days=1), nights[-1] + timedelta(days=1))
    axes.set_xticks(nights[:: 1 + len(nights) // 5])
    axes.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
    axes.set_title(table, loc="left", family="monospace")
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return _uri(axes)


def ranges(names: list[str], means: list[float], spans: list[list[float]], label: str) -> str:
    """A dot for each name's mean, on a bar from the low to the high end of its span."""
    axes = _axes(label, "", (6, 0.8 + 0.27 * len(names)))
    axes.hlines(names, *np.transpose(spans), color=GREY, linewidth=3)
    axes.plot(means, names, "o", color=BLUE)
    axes.invert_yaxis()
    axes.margins(y=0.6 / len(names))
    return _uri(axes)


def density_map(cells: list[list[float]]) -> str:
    """A map of check-ins, from rows of latitude, longitude and count, busiest first."""
    north, east, count = np.transpose(cells[::-1])
    axes = _map(north, (8, 5.5))
    dots = axes.scatter(
        _unwrapped(east), north, 7, count, marker="s", norm=LogNorm(), cmap="viridis_r", lw=0
    )
    axes.figure.colorbar(dots, label="check-ins", shrink=0.7)
    return _uri(axes)


def user_map(history: list[list[float]], listed: list[TableRow]) -> str | None:
    """A map of a user's check-ins and listed places, or None if no check-in has a location.

    Args:
        history: Pairs of latitude and longitude, oldest first.
        listed: The user's rows of a published table.
    """
    listed = [row for row in listed if row["latitude"] is not None]
    if not history:
        return None
    north, east = np.transpose(history + [[row["latitude"], row["longitude"]] for row in listed])
    axes = _map(north, (4.6, 4.2))
    east = _unwrapped(east)
    past = len(history)
    axes.scatter(east[:past], north[:past], 14, GREY, alpha=0.5, lw=0, label="history")
    axes.scatter(east[past:], north[past:], 70, "none", edgecolors=BLUE, label="listed")
    axes.scatter(east[past - 1], north[past - 1], 70, ORANGE, marker="*", label="last check-in")
    for row, x, y in list(zip(listed, east[past:], north[past:], strict=True))[:5]:
        axes.annotate(row["rank"], (x, y), (5, 5), textcoords="offset points", color=BLUE)
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return _uri(axes)


def _unwrapped(east: np.ndarray) -> np.ndarray:
    """Longitudes from 0 to 360, if that keeps points near the 180° meridian together."""
    return east % 360 if np.ptp(east % 360) < np.ptp(east) - 1 else east


def _map(north: np.ndarray, size: tuple[float, float]) -> Any:
    axes = _axes("longitude", "latitude", size)
    axes.set_aspect(1 / max(np.cos(np.radians(np.median(north))), 0.1), "datalim")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    return axes


def _axes(x_label: str, y_label: str, size: tuple[float, float]) -> Any:
    axes = Figure(size, layout="constrained").add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _uri(axes: Any) -> str:
    image = io.BytesIO()
    axes.figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
