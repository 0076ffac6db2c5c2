"""Charts of the total's distribution, of its estimation error, and of each cell's share in it."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from ghdask.numerics import Floats
from ghdask.records.rows import CELL_JOIN
from ghdask.report.blocks import Block
from ghdask.report.charts import (
    DARK,
    EDGE,
    HALF,
    RED,
    Axis,
    Box,
    Chart,
    Dots,
    Line,
    Mark,
    Text,
    bar,
    colour,
    shade,
    short,
    steps,
    upright,
)
from ghdask.report.text import figure, percent
from ghdask.results.rows import AllocationRow, RiskRow, measure_title
from ghdask.risk.quantiles import var_rank

_MOST_BARS = 25
# In percent, by cell.
Shares = Mapping[str, float]


def _body(ordered: Floats, own_colour: str, name: str) -> Line:
    low = ordered[ordered.size // 1000]
    high = ordered[int(0.98 * ordered.size)]
    if high == low:  # Nearly every draw is the same, as where losses are rare.
        high = ordered[-1] if ordered[-1] > low else low + 1
    edges = np.linspace(low, high, 70)
    density = np.diff(np.searchsorted(ordered, edges)) / ordered.size / (edges[1] - edges[0])
    return steps(edges, density, own_colour, short(name, 24))


def tail_marks(ordered: Floats, own_colour: str, rows: Sequence[RiskRow], down_to: float = 0.5) -> list[Mark]:
    """The share of the draws beyond each amount, with the tables' own VaRs as dots."""
    dots = Dots([row.var.estimate for row in rows], [1 - row.level for row in rows], own_colour)
    if not ordered.size:
        return [dots]
    beyond = np.unique(np.geomspace(1, max(int(down_to * ordered.size), 1), 150).astype(int))
    return [Line(ordered[-beyond], beyond / ordered.size, own_colour), dots]


def _convergence(draws: Floats, own_colour: str, final: RiskRow) -> list[Mark]:
    fewest = min(5 / (1 - final.level), draws.size)
    sizes = np.unique(np.geomspace(fewest, draws.size, 12).astype(int)).tolist()
    path = []
    for size in sizes:
        position = var_rank(size, final.level) - 1
        path.append(np.partition(draws[:size], position)[position])
    band = Box([-EDGE, EDGE], [final.var.low, final.var.high], own_colour, opacity=0.18)
    return [Line(sizes, path, own_colour), band]


def distribution(draws: Mapping[str, Floats], totals: Sequence[RiskRow]) -> list[Chart]:
    """The body, the tail, and VaR as the draws accumulate."""
    top = max(row.level for row in totals)
    body = Chart("The total, to its 98th percentile", Axis("loss"), Axis(hidden=True, including=[0]))
    is_positive = all(row.var.estimate > 0 for row in totals)
    tail = Chart(
        "Its tail; dots are the reported VaRs", Axis("loss", log=is_positive), Axis("chance of more", log=True)
    )
    convergence = Chart(
        f"VaR at {percent(top)} as draws accumulate; the band is the reported interval", Axis("draws", log=True)
    )
    for i, (name, x) in enumerate(draws.items()):
        own = [row for row in totals if row.dependence == name]
        ordered = np.sort(x)
        body.marks.append(_body(ordered, colour(i), name))
        tail.marks += tail_marks(ordered, colour(i), own)
        convergence.marks += _convergence(x, colour(i), max(own, key=lambda row: row.level))
    return [body, tail, convergence]


def bootstrap_histogram(title: str, x: Floats, estimate: float) -> Chart:
    finite = x[np.isfinite(x)]
    wide = bool(finite.size and finite.max() > 10 * finite.min() > 0)
    # Refits that all sit on one atom differ only by rounding, which leaves no room for bins.
    is_one_amount = bool(finite.size and np.ptp(finite) <= 1e-9 * np.abs(finite).max())
    if wide:
        counts, edges = np.histogram(finite, np.geomspace(finite.min(), finite.max(), 25))
    elif is_one_amount:
        reach = abs(finite[0]) / 100 or 0.5
        counts, edges = np.histogram(finite, 23, (finite[0] - reach, finite[0] + reach))
    else:
        counts, edges = np.histogram(finite, 24)
    remark = f"{x.size - finite.size} of {x.size} are infinite" if finite.size < x.size else ""
    marks: list[Mark] = [steps(edges, counts)]
    if math.isfinite(estimate):
        marks.append(upright(estimate, RED))
    return Chart(title, Axis(remark, log=wide), Axis(hidden=True, including=[0]), marks, height=190)


def _grid(title: str, shares: Shares, lines: Sequence[str], types: Sequence[str]) -> Chart:
    """Business lines down, and event types across."""
    x = Axis(names=[textwrap.fill(short(kind, 24), 12) for kind in types])
    chart = Chart(title, x, Axis(names=[short(line, 24) for line in lines]), width=190 + 84 * len(types))
    for (i, line), (j, kind) in itertools.product(enumerate(lines), enumerate(types)):
        if (share := shares.get(line + CELL_JOIN + kind)) is not None:
            strength = share / max(shares.values())
            chart.marks.append(Box([j - 0.49, j + 0.49], [i - 0.47, i + 0.47], shade(strength)))
            chart.marks.append(Text(j, i, "white" if strength > 0.6 else "black", text=f"{share:.1f}%"))
    return chart


def _bars(panels: Mapping[str, Shares]) -> list[Chart]:
    """On one scale, with the cells in the order of the first panel."""
    first = next(iter(panels.values()))
    ranked = sorted(first, key=lambda name: -first[name])
    groups = [(name, [name]) for name in ranked]
    if len(ranked) > _MOST_BARS:
        others = ranked[_MOST_BARS - 1 :]
        groups = [*groups[: _MOST_BARS - 1], (f"{len(others)} other cells", others)]
    lengths = {title: [sum(shares[name] for name in names) for _, names in groups] for title, shares in panels.items()}
    x = Axis(hidden=True, including=[0, *itertools.chain(*lengths.values())])
    y = Axis(names=[short(label, 28) for label, _ in groups])
    charts = []
    for title, own in lengths.items():
        marks: list[Mark] = [bar(place, 0, share) for place, share in enumerate(own)]
        marks += [
            Text(max(share, 0), place, DARK, text=f"{share:.1f}%", is_beside=True) for place, share in enumerate(own)
        ]
        charts.append(Chart(title, x, y, marks, width=HALF))
    return charts


def _picture(panels: Mapping[str, Shares], cells: Sequence[str]) -> list[Chart]:
    """As grids where every cell has two parts to its name."""
    parts = [name.split(CELL_JOIN) for name in cells]
    if all(len(own) == 2 for own in parts):
        lines = list(dict.fromkeys(line for line, _ in parts))
        types = list(dict.fromkeys(kind for _, kind in parts))
        if len(types) <= 12 and len(cells) <= 300:
            return [_grid(title, shares, lines, types) for title, shares in panels.items()]
    return _bars(panels)


def share_block(total: RiskRow, rows: Sequence[AllocationRow]) -> Block:
    """`rows` are the contributions to that total."""
    panels = {}
    remarks = []
    for measure in rows[0].measures:
        name, whole = measure_title(measure), total.measures[measure].estimate
        parts = {row.cell: row.measures[measure].estimate for row in rows}
        if not (math.isfinite(whole) and whole > 0):
            remarks.append(f"Under {total.dependence}, {name} is {figure(whole)}, so it has no shares to plot.")
        elif all(map(math.isfinite, parts.values())):  # A run may have been stored without contributions to VaR.
            title = f"Share of {name} at {percent(total.level)}: {short(total.dependence)}"
            panels[title] = {cell: 100 * part / whole for cell, part in parts.items()}
    return Block(text=" ".join(remarks), charts=_picture(panels, [row.cell for row in rows]) if panels else [])
