"""The account of the loss file, from its rows and money to those that were fitted, and of each fitted cell."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ghdask.records.rows import FITTED, IN_THE_FILE
from ghdask.report.blocks import OPEN_ROWS, Block, Row
from ghdask.report.charts import BLUE, GREY, HALF, RED, Axis, Chart, Dots, Line, Mark, across, short
from ghdask.report.text import Number, Unit, as_level, figure, money, percent
from ghdask.results import Run, manifest_of, rows_of
from ghdask.results.manifest import PoolingEffect
from ghdask.results.rows import (
    BootstrapRow,
    DifferenceRow,
    GoodnessRow,
    ParameterRow,
    PoolingRow,
    ReconciliationRow,
    RiskRow,
    SelectionRow,
    Sum,
    TailStartRow,
    grouped,
    sums_by_step,
)
from ghdask.results.run import file_of

_FEWEST_PLOTTED = 5
_PLOTTED_CELLS = 4
_READING = (
    "A p-value is the chance that the fitted law itself would give losses that fit this badly, so one under 0.05 "
    "speaks against the law. KS looks at the middle of the losses, Anderson-Darling at their tails, and dispersion at "
    "whether Poisson counts vary too much. A higher log-likelihood and a lower AIC are better. ± is one "
    "standard error."
)


def _shown(total: Sum, prefix: str = "") -> Row:
    return {f"{prefix}rows": total.rows, f"{prefix}amount": Number(total.amount, 2, "decimals")}


def _ends(rows: Sequence[ReconciliationRow], field: str) -> list[Row]:
    table: list[Row] = []
    for name, own in grouped(rows, field).items():
        sums = sums_by_step(own)
        in_file = _shown(sums.get(IN_THE_FILE, Sum()), "file: ")
        table.append({field: name or "none", **in_file, **_shown(sums.get(FITTED, Sum()), "fitted: ")})
    return table


def record_blocks(run: Run) -> Iterator[Block]:
    for source, rows in grouped(rows_of(run, ReconciliationRow), "source").items():
        text = (
            "The steps add up to what was fitted. Amounts are in the file's units, and as written until they are "
            "converted. reconciliation.csv has each step by cell and year."
        )
        yield Block(
            "Own losses" if source == "data" else "External losses",
            text,
            [{"step": step, **_shown(total)} for step, total in sums_by_step(rows).items()],
        )
        for field in ("cell", "year"):
            if len(table := _ends(rows, field)) > 1:
                yield Block(f"By {field}", rows=table, is_folded=True)


def fit_plots(points: Mapping[str, Any]) -> list[Chart]:
    at = {name: np.array(values, dtype=float) for name, values in points.items()}
    ends = [at["observed"].min(), at["observed"].max()]
    hidden = " (negative ones are not shown)" if np.any(at["fitted"] <= 0) else ""
    qq = [Line(ends, ends, GREY), Dots(at["fitted"], at["observed"], radius=1.8)]
    excesses = Dots(at["threshold"], at["mean_excess"], radius=1.8)
    return [
        Chart(
            "Losses against the fit; a good one is on the line",
            Axis(f"fitted{hidden}", log=True),
            Axis("loss", log=True),
            qq,
        ),
        Chart("Mean excess; it rises for a heavy tail", Axis("threshold"), marks=[excesses]),
        Chart(
            "Hill's estimate of 1 / tail index",
            Axis("largest losses used", log=True),
            marks=[Line(at["k"], at["hill"])],
        ),
    ]


def _with_error(row: ParameterRow) -> str:
    text = f"{row.parameter} {figure(row.value)}"
    return f"{text} ± {figure(row.se, 2)}" if row.se > 0 else text


def parameters_text(rows: Sequence[ParameterRow]) -> str:
    return ", ".join(map(_with_error, rows))


def _description(row: GoodnessRow, parameters: Sequence[ParameterRow], period: str) -> str:
    of_law = [one for one in parameters if one.part != "frequency"]
    of_count = [one for one in parameters if one.part == "frequency"]
    text = f"{row.fit.family} by {row.fit.estimator}: {parameters_text(of_law)}."
    if of_count:
        text += f" Losses a {period}, {of_count[0].family}: {parameters_text(of_count)}."
    return text


def _statistics(row: GoodnessRow, parameters: Sequence[ParameterRow]) -> Row:
    shown: Row = {"values": row.fit.losses, "share below the threshold": Number(row.fit.below_threshold, 3, "decimals")}
    numbers = {
        "log-likelihood": Number(row.fit.loglik, 6),
        "AIC": Number(row.fit.aic, 6),
        "KS p": Number(row.fit.ks_p, 2),
        "Anderson-Darling p": Number(row.fit.ad_p, 2),
    }
    # The test is of a Poisson count, and says nothing against a negative binomial.
    if any(one.family == "poisson" for one in parameters):
        numbers["dispersion p"] = Number(row.dispersion_p, 2)
    return shown | {name: number for name, number in numbers.items() if not math.isnan(number.value)}


def refit_columns(row: BootstrapRow | DifferenceRow, unit: Unit) -> Row:
    return {
        "measure": row.measure,
        "level": as_level(row.level),
        "estimate": unit.amount(row.estimate),
        "se": unit.amount(row.spread.se),
        "low": unit.amount(row.spread.low),
        "high": unit.amount(row.spread.high),
    }


def pooling_block(rows: Sequence[PoolingRow]) -> Block:
    text = (
        "The cells were fitted together. Each family's weight is its probability, given all the losses. The last "
        "column is the one loss in 100,000 as fitted, over what the cell's own losses alone would make it. It holds "
        "both the shrinkage towards the other cells and the step up to the percentile at which all cells are set."
    )
    table: list[Row] = [
        {
            "cell": row.cell if row.source == "internal" else f"{row.cell} (external)",
            "losses": row.losses,
            "family": row.family,
            **{family: Number(weight, 0, "percent") for family, weight in row.weights.items()},
            "fitted / alone": Number(row.pull, 2, "decimals"),
        }
        for row in rows
    ]
    return Block("The cells together", text, table, is_folded=len(rows) > OPEN_ROWS)


def _pooling_effect_block(effect: PoolingEffect, label: str) -> Block:
    text = (
        f"With each cell's law from its own losses alone, VaR at {percent(effect.level)} would be "
        f"{money(effect.alone, label)}. Fitted together it is {money(effect.together, label)}, or "
        f"{figure(effect.together / effect.alone, 2)} times that. Both take the cells as independent, without shocks."
    )
    return Block("How far pooling moved the total", text)


def _starts_chart(cell: str, rows: Sequence[TailStartRow], fitted_var: float) -> Chart:
    marks: list[Mark] = [Line([row.start for row in rows], [row.var for row in rows], GREY)]
    for name, colour, is_counted in (("has weight", BLUE, True), ("has no weight", GREY, False)):
        if own := [row for row in rows if (row.weight > 0) == is_counted]:
            marks.append(Dots([row.start for row in own], [row.var for row in own], colour, name, radius=4))
    marks.append(across(fitted_var, RED, "as fitted", dashed=True))
    x = Axis("start of the tail", log=rows[0].start > 0)
    return Chart(short(cell, 44), x, Axis(f"VaR at {percent(rows[0].level)}", log=True), marks, HALF)


def _tail_start_blocks(run: Run, order: Sequence[str]) -> Iterator[Block]:
    rows = sorted(rows_of(run, TailStartRow), key=lambda row: order.index(row.cell))
    if len({(row.cell, row.source) for row in rows}) == len(rows):  # No cell has a choice.
        return
    var = {row.cell: row.var.estimate for row in rows_of(run, RiskRow) if row.level == rows[0].level}
    charts = []
    for cell in order[:_PLOTTED_CELLS]:
        own = [row for row in rows if row.cell == cell and row.source == "internal" and row.var > 0]
        if len(own) > 1:
            charts.append(_starts_chart(cell, own, var.get(cell, math.nan)))
    text = (
        "Each cell's tail is fitted above several starts, and the record's own amounts serve below them. The fitted "
        "law is their weighted average. A start whose fit the record rejects has no weight."
    )
    yield Block("Where the tails start", text, charts=charts)
    table: list[Row] = [
        {
            "cell": row.cell if row.source == "internal" else f"{row.cell} (external)",
            "start": row.start,
            "losses": row.losses,
            "weight": Number(row.weight, 0, "percent"),
            f"VaR {percent(row.level)}": row.var,
        }
        for row in rows
    ]
    yield Block("Each start", "In the units of the losses.", table, is_folded=True)


def fit_blocks(run: Run, order: Sequence[str]) -> Iterator[Block]:
    """With the cells in that order."""
    points = json.loads(file_of(run, "diagnostics.json") or "{}")
    parameters = rows_of(run, ParameterRow)
    selection = rows_of(run, SelectionRow)
    top = max((row.level for row in selection), default=None)
    if pooling := rows_of(run, PoolingRow):
        yield pooling_block(sorted(pooling, key=lambda row: order.index(row.cell)))
    manifest = manifest_of(run)
    if manifest.pooling_effect and manifest.pooling_effect.alone > 0:
        yield _pooling_effect_block(manifest.pooling_effect, manifest.unit)
    yield from _tail_start_blocks(run, order)
    fits = sorted(rows_of(run, GoodnessRow), key=lambda row: order.index(row.cell))
    if fits:
        yield Block(text=_READING)
    for row in fits:
        own = [one for one in parameters if one.cell == row.cell]
        text = _description(row, own, manifest.inputs["data"].period)
        plots = fit_plots(points[row.cell]) if row.fit.losses >= _FEWEST_PLOTTED else []
        yield Block(row.cell, text, [_statistics(row, own)], plots, is_folded=row is not fits[0])
        candidates: list[Row] = [
            {"family": one.family, "AIC": one.aic, "level": as_level(one.level), "VaR": one.var}
            for one in selection
            if one.cell == row.cell and one.level == top
        ]
        if candidates:
            text = "The candidate families; the lowest AIC was chosen. VaR is in the units of the losses."
            yield Block(f"Candidates: {row.cell}", text, candidates, is_folded=True)
