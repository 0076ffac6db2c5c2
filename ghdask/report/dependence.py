"""The account of how the cells are joined: the copulas, diversification, and the bounds over all dependence."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ghdask.copulas.copula import uniforms_of
from ghdask.copulas.pairs import Pair, Uniforms
from ghdask.copulas.vine import Vine
from ghdask.names import TOTAL
from ghdask.numerics import Floats
from ghdask.report.blocks import OPEN_ROWS, Block, Row
from ghdask.report.charts import (
    BLUE,
    DARK,
    EDGE,
    GREY,
    HALF,
    RED,
    WIDE,
    Axis,
    Box,
    Chart,
    Dots,
    Line,
    Mark,
    Text,
    short,
    upright,
)
from ghdask.report.text import Number, Unit, as_level, compact, figure, percent
from ghdask.results import Run, manifest_of, rows_of
from ghdask.results.csv_files import columns_of
from ghdask.results.rows import BoundsRow, CopulaTestRow, DiversificationRow, PairRow, RiskRow

_MOST_PAIRS = 60
_MOST_TREES, _MOST_CONTOURS = 3, 12
_PLOTTED_LEVELS, _PLOTTED_MODELS = 4, 12


def _pair_name(pair: Pair | PairRow) -> str:
    return f"{pair.family} {pair.rotation}°" if pair.rotation else pair.family


def _layout(edges: list[tuple[Any, Any]]) -> dict[Any, tuple[float, float]]:
    """A tree from its best-connected node down: leaves side by side, and each parent over its children."""
    neighbours: dict[Any, list[Any]] = {}
    for a, b in edges:
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    places: dict[Any, tuple[float, float]] = {}
    leaves = iter(range(len(neighbours)))

    def place(node: Any, parent: Any, depth: int) -> float:
        below = [place(child, node, depth + 1) for child in neighbours[node] if child != parent]
        places[node] = (depth, sum(below) / len(below) if below else next(leaves))
        return places[node][1]

    place(max(neighbours, key=lambda node: len(neighbours[node])), None, 0)
    return places


def _edge_marks(pair: Pair, start: tuple[float, float], end: tuple[float, float]) -> list[Mark]:
    xs, ys = zip(start, end, strict=True)
    if not pair.parameters:
        return [Line(xs, ys, GREY, dashed=True)]
    text = f"{_pair_name(pair)}\nτ {pair.strength()[0]:.2f}"
    return [Line(xs, ys, GREY), Text(np.mean(xs), np.mean(ys), DARK, text=text)]


def _node_marks(vine: Vine, cells: frozenset[int], place: tuple[float, float]) -> Text:
    name = ",".join(str(cell + 1) for cell in sorted(cells))
    if len(cells) == 1:
        name += f" {short(vine.names[min(cells)], 22)}"
    return Text(*place, BLUE, text=name)


def _vine_trees(vine: Vine) -> list[Chart]:
    first, *higher = vine.trees[:_MOST_TREES]
    charts = []
    for tree in [first, *(tree for tree in higher if any(edge.pair.parameters for edge in tree))]:
        places = _layout([(edge.given | {edge.first}, edge.given | {edge.second}) for edge in tree])
        marks = []
        for edge in tree:
            marks += _edge_marks(edge.pair, places[edge.given | {edge.first}], places[edge.given | {edge.second}])
        marks += [_node_marks(vine, cells, place) for cells, place in places.items()]
        depth, leaves = np.max(list(places.values()), axis=0).tolist()
        x, y = (Axis(hidden=True, including=[-0.3, last + 0.3]) for last in (depth, leaves))
        charts.append(Chart(f"Tree {len(tree[0].given) + 1}", x, y, marks, width=WIDE, height=int(110 + 50 * leaves)))
    return charts


def _density(pair: Pair, x: Floats, y: Floats) -> Floats:
    """Of normal scores: the first one's density, times the slope of the h-function in the second."""
    step = 1e-3

    def h(target: Floats) -> Floats:
        given, value = (Uniforms(scores.ravel(), as_scores=True) for scores in (x, target))
        return uniforms_of(pair.conditional(given, value, given_first=True).values())

    above, below = h(y + step), h(y - step)
    return (above - below).reshape(x.shape) / (2 * step) * np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _pair_contours(vine: Vine) -> list[Chart]:
    """The strongest edges' densities, with standard normal margins."""
    from contourpy import contour_generator

    edges = [edge for tree in vine.trees for edge in tree if edge.pair.parameters]
    x, y = np.meshgrid(*[np.linspace(-3, 3, 41)] * 2)
    axis = Axis(hidden=True, including=[-3, 3])
    charts = []
    for edge in sorted(edges, key=lambda edge: -abs(edge.pair.strength()[0]))[:_MOST_CONTOURS]:
        contours = contour_generator(x, y, _density(edge.pair, x, y))
        lines = [np.array(line) for height in (0.01, 0.025, 0.05, 0.1, 0.15, 0.2) for line in contours.lines(height)]
        given = " | " + ",".join(str(cell + 1) for cell in sorted(edge.given)) if edge.given else ""
        title = f"{edge.first + 1},{edge.second + 1}{given}: {edge.pair.family}"
        charts.append(
            Chart(title, axis, axis, [Line(line[:, 0], line[:, 1], width=0.8) for line in lines], width=165, height=165)
        )
    return charts


def _description(spec: dict[str, Any], pairs: list[PairRow]) -> str:
    if spec["family"] == "independent":
        return "The cells are independent, but for any shocks."
    if spec["family"] == "comonotone":
        return "The cells move exactly together."
    numbers = [f"{key} {figure(value, 3)}" for key, value in spec.items() if isinstance(value, int | float)]
    text = f"A {spec['family']} copula{' with ' if numbers else ''}{' and '.join(numbers)}."
    text += f" It joins the cells' {spec.get('join', 'totals')} of each {spec.get('over', 'period')}."
    if pairs:
        low, high = (f"{end(pair.tau for pair in pairs):.2f}" for end in (min, max))
        text += f" Kendall's tau, a correlation of ranks, is {low if low == high else f'from {low} to {high}'}."
    return text


def _pairs_block(name: str, pairs: list[PairRow]) -> Block:
    strongest = sorted(pairs, key=lambda pair: -abs(pair.tau))[:_MOST_PAIRS]
    rows: list[Row] = [
        {
            "first": pair.first,
            "second": f"{pair.second} (given {pair.given})" if pair.given else pair.second,
            "family": _pair_name(pair),
            "parameters": ", ".join(figure(float(value), 3) for value in pair.parameters.split()),
            "tau": Number(pair.tau, 3, "decimals"),
            "upper tail": Number(pair.upper_tail, 3, "decimals"),
        }
        for pair in strongest
    ]
    text = "The strongest first. The upper tail is the chance that one cell is extreme when the other is."
    if len(pairs) > len(rows):
        text += f" dependence.csv has all {len(pairs):,}."
    return Block(f"Pairs: {name}", text, rows, is_folded=len(rows) > OPEN_ROWS // 2)


def _model_blocks(run: Run) -> Iterator[Block]:
    model, all_pairs = manifest_of(run).model, rows_of(run, PairRow)
    for name, spec in model["dependence"].items():
        pairs = [pair for pair in all_pairs if pair.dependence == name]
        yield Block(f"Model: {name}", _description(spec, pairs))
        if pairs:
            yield _pairs_block(name, pairs)
        if spec["family"] == "vine":
            vine = Vine([cell for cell in model["cells"] if cell not in spec.get("apart", ())], spec["edges"])
            text = "Dotted edges are independent. The contours are the strongest pairs' densities, with normal margins."
            charts = [*_vine_trees(vine), *_pair_contours(vine)]
            yield Block(f"Vine: {name}", text, charts=charts, is_folded=True)


def _bounds_chart(bounds: BoundsRow, totals: Sequence[RiskRow]) -> Chart:
    totals = [total for total in totals if total.level == bounds.level][:_PLOTTED_MODELS]
    marks: list[Mark] = [
        Box([bounds.best, bounds.worst], [-EDGE, EDGE], opacity=0.13),
        upright(bounds.comonotone, DARK, dashed=True),
    ]
    for place, total in enumerate(totals):
        marks += [Line([total.var.low, total.var.high], place, RED), Dots(total.var.estimate, place, RED)]
        marks.append(Text(total.var.estimate, place, DARK, text=compact(total.var.estimate), is_beside=True))
    title = (
        f"VaR at {percent(bounds.level)}: best {compact(bounds.best)}, "
        f"comonotone {compact(bounds.comonotone)} (dashed), worst {compact(bounds.worst)}"
    )
    return Chart(title, y=Axis(names=[short(total.dependence, 24) for total in totals]), marks=marks, width=HALF)


def _bounds_blocks(run: Run, unit: Unit) -> Iterator[Block]:
    rows = [row for row in rows_of(run, BoundsRow) if math.isfinite(row.worst)]
    if not rows:
        return
    text = (
        f"{unit.caption} The cells' own laws allow the total any VaR from the best to the worst, and only the "
        "dependence says which. Cells that move together (comonotone) are not the worst case."
    )
    table: list[Row] = [
        {
            "level": as_level(row.level),
            "best": unit.amount(row.best),
            "comonotone": unit.amount(row.comonotone),
            "worst": unit.amount(row.worst),
        }
        for row in rows
    ]
    yield Block("Bounds over all dependence", text, table)
    highest = sorted(rows, key=lambda row: row.level)[-_PLOTTED_LEVELS:]
    totals = [row for row in rows_of(run, RiskRow) if row.cell == TOTAL]
    text = "The band runs from the best VaR to the worst. The dots are the dependence models, with their intervals."
    yield Block(text=text, charts=[_bounds_chart(row, totals) for row in highest])


def dependence_blocks(run: Run, unit: Unit) -> Iterator[Block]:
    if len(manifest_of(run).model["cells"]) > 1:
        yield from _model_blocks(run)
    if tests := rows_of(run, CopulaTestRow):
        yield Block("Tests of fit", "A p-value under 0.05 speaks against the copula.", list(map(columns_of, tests)))
    benefits: list[Row] = [
        {
            "dependence": row.dependence,
            "level": as_level(row.level),
            "sum of VaR": unit.amount(row.sum_of_var),
            "VaR": unit.amount(row.var),
            "benefit": unit.amount(row.benefit),
        }
        for row in rows_of(run, DiversificationRow)
    ]
    if benefits:
        text = "The benefit is the cells' weighted VaRs added up, less the total's. It can be negative."
        yield Block("Diversification", f"{unit.caption} {text}", benefits)
    yield from _bounds_blocks(run, unit)
