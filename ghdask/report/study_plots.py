"""Draw the plots that a study or a sweep declares, from its tidy tables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ghdask.report.canvas import COLOURS, canvas, short
from ghdask.report.text import figure, percent
from ghdask.studies.study import Plot
from ghdask.workflows.tables import Row

_MOST_PANELS = 24


def _groups(rows: Sequence[Row], columns: Sequence[str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        values = [(name, row[name]) for name in columns if row[name] == row[name]]
        parts = [value if isinstance(value, str) else f"{name.split('.')[-1]} {value:g}" for name, value in values]
        groups.setdefault(", ".join(parts), []).append(row)
    return groups


def _lines(axes: Any, plot: Plot, rows: Sequence[Row]) -> None:
    # Levels crowd towards 1 and names have no scale, so both are spaced evenly.
    named = plot.x == "level" or isinstance(rows[0][plot.x], str)
    places = list(dict.fromkeys(row[plot.x] for row in rows))
    for i, (name, own) in enumerate(_groups(rows, plot.series).items()):
        x, y = (
            [places.index(row[plot.x]) if named else row[plot.x] for row in own],
            np.array([row[plot.y] for row in own]),
        )
        style = ("-" if i < len(COLOURS) else "--") * (plot.x == "level" or not named) + "o" * (len(own) < 30)
        axes.plot(x, np.where(np.isfinite(y), y, np.nan), style or ".", markersize=3, label=short(name))
    if named:
        labels = [percent(place) if plot.x == "level" else short(place, 14) for place in places]
        axes.set_xticks(range(len(places)), labels, rotation=45 * (len(places) > 5))
    axes.set(**{f"{axis}scale": "log" for axis in plot.log}, xlabel=short(plot.x, 44), ylabel=plot.y.replace("_", " "))


def _map(axes: Any, plot: Plot, rows: Sequence[Row]) -> None:
    xs, ys = (sorted({row[key] for row in rows}) for key in (plot.x, plot.y))
    values = np.full((len(ys), len(xs)), np.nan)
    for row in rows:
        values[ys.index(row[plot.y]), xs.index(row[plot.x])] = row[plot.z]
        axes.text(
            xs.index(row[plot.x]),
            ys.index(row[plot.y]),
            figure(float(row[plot.z]), 2),
            ha="center",
            va="center",
            size=7,
        )
    reach = 1.8 * np.nanmax(np.abs(np.append(values, 1e-300)))
    axes.pcolormesh(range(len(xs)), range(len(ys)), values, cmap="RdBu", vmin=-reach, vmax=reach, shading="nearest")
    axes.set_xticks(range(len(xs)), [f"{x:g}" for x in xs])
    axes.set_yticks(range(len(ys)), [f"{y:g}" for y in ys])
    axes.set(xlabel=plot.x, ylabel=plot.y)


def draw(plot: Plot, rows: Sequence[Row]) -> bytes:
    """A PNG file, or nothing where the table has no rows for this plot."""
    chosen = [row for row in rows if all(row[key] == value for key, value in plot.where.items())]
    panels = list(_groups(chosen, plot.panels).items())[:_MOST_PANELS]
    if not panels:
        return b""
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    lines = math.ceil(len(panels) / columns)
    with canvas(lines, columns, 10, 0.6 + 2.8 * lines, "png") as drawn:
        for axes, (title, own) in zip(drawn.axes, panels, strict=False):
            (_map if plot.z else _lines)(axes, plot, own)
            axes.set_title(short(title, 44))
        for axes in drawn.axes[len(panels) :]:
            axes.set_axis_off()
        if plot.series:
            # An empty panel is the best place for the legend.
            home = drawn.axes[-1 if len(drawn.axes) > len(panels) else 0]
            home.legend(*drawn.axes[0].get_legend_handles_labels())
        drawn.figure.suptitle(plot.title, x=0.01, ha="left")
    return drawn.image
