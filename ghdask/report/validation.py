"""The account of how far the model can be trusted: its checks against the record, its sensitivity, and the backtest."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ghdask.names import TOTAL
from ghdask.numerics import Floats
from ghdask.records.record import PERIODS_A_YEAR
from ghdask.report.blocks import Block, Row
from ghdask.report.capital_charts import tail_marks
from ghdask.report.charts import (
    AMBER,
    BLUE,
    COLOURS,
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
    Mark,
    Text,
    across,
    bar,
    colour,
    column,
    short,
    upright,
)
from ghdask.report.text import Number, as_level, figure, percent
from ghdask.results import Run, manifest_of, rows_of
from ghdask.results.csv_files import columns_of
from ghdask.results.rows import (
    LARGE_MOVE,
    UNCHANGED,
    UPPER_TAIL,
    BacktestRow,
    BacktestTestRow,
    RiskRow,
    SensitivityRow,
    TailCheckRow,
    ValidationRow,
    YearRow,
)

_PLOTTED_MODELS = 4
_MEANINGS = {
    "mean": "mean year",
    "worst-year": "worst year",
    "largest-loss": "largest loss",
    "trend": "yearly factor on counts",
    "amount-trend": "yearly factor on amounts",
    "clustering": "correlation of neighbouring counts",
    "count-variance": "variance of yearly counts",
}
# By the start of a change's name.
_CAUSES = {
    "without-largest": "The tail rests on the very largest losses, so check their amounts and whether they can recur.",
    "largest-doubled": "One loss steers the tail, so a revision of its amount would move capital a long way.",
    "threshold": (
        "The small losses and the large ones point to different tails. The large ones are the better guide, and the "
        "less certain one."
    ),
    "end": "The latest years differ from the earlier ones, through a large loss or a change in the business.",
    "family": (
        "Families that agree over the recorded losses part beyond them, where capital lies. That family is fitted "
        "whether or not it suits the losses, so this measures the choice of family, not an error."
    ),
}
_VERDICT_COLOURS = {"pass": GREY, "warning": AMBER, "alarm": RED}


def _years_plots(years: Sequence[YearRow], totals: Sequence[RiskRow], draws: Mapping[str, Floats]) -> list[Chart]:
    amounts = np.array([row.total for row in years])
    top = max(row.level for row in totals)
    starts = Axis(names=[row.start.removesuffix("-01") for row in years])
    in_time = Chart("The recorded years", starts, Axis(including=[0]), width=HALF)
    in_time.marks += [column(place, 0, amount, GREY) for place, amount in enumerate(amounts)]
    loss = Axis("loss", log=bool(amounts.min() > 0))
    on_law = Chart(
        "The years (black) on the model; its dots are VaRs", loss, Axis("chance of more", log=True), width=HALF
    )
    for i, name in enumerate(dict.fromkeys(row.dependence for row in totals)):
        own = [row for row in totals if row.dependence == name]
        var = max(own, key=lambda row: row.level).var.estimate
        in_time.marks.append(across(var, colour(i), f"VaR {percent(top)}: {short(name, 20)}"))
        on_law.marks += tail_marks(np.sort(draws.get(name, [])), colour(i), own, down_to=0.99)
    on_law.marks.append(
        Dots(np.sort(amounts), np.arange(amounts.size, 0, -1) / (amounts.size + 1), "black", radius=2.5)
    )
    return [in_time, on_law]


def _checks_plot(rows: Sequence[ValidationRow]) -> Chart:
    checks = list(dict.fromkeys(row.check for row in rows))
    marks: list[Mark] = [
        Dots(
            max(row.p, 1e-8),
            checks.index(row.check),
            _VERDICT_COLOURS[row.verdict],
            radius=5 if row.cell == TOTAL else 2.5,
        )
        for row in rows
    ]
    title = "Each check's p-value: large dots for the total, and colour for a flag"
    names = Axis(names=[_MEANINGS.get(check, check) for check in checks])
    return Chart(title, Axis(log=True, including=[0.001, 1]), names, marks, width=WIDE)


def validation_blocks(run: Run, totals: Sequence[RiskRow], draws: Mapping[str, Floats]) -> Iterator[Block]:
    """`draws` are each dependence model's simulated totals."""
    rows = rows_of(run, ValidationRow)
    if not rows:
        return
    flagged = sum(row.verdict != "pass" for row in rows)
    text = (
        f"{flagged} of {len(rows)} checks are flagged. Here are the total's and any flagged cell's, in the units "
        "of the losses. The model's worst year and largest loss are its medians for a record of this length, and p "
        "is the chance of a record at least this far from the model."
    )
    shown: list[Row] = [
        {
            "cell": f"{row.cell} ({row.dependence})" if row.dependence else row.cell,
            "test": _MEANINGS.get(row.check, row.check),
            "observed": row.observed,
            "model": row.model,
            "p": Number(row.p, 2),
            "verdict": row.verdict,
        }
        for row in rows
        if row.cell == TOTAL or row.verdict != "pass"
    ]
    yield Block(text=text, rows=shown)
    data = manifest_of(run).inputs["data"]
    years = rows_of(run, YearRow)
    if years and manifest_of(run).model["periods"] == PERIODS_A_YEAR[data.period]:
        yield Block(charts=_years_plots(years, totals, draws))
    yield Block(charts=[_checks_plot(rows)])


def tail_check_blocks(run: Run) -> Iterator[Block]:
    shown: list[Row] = [
        {
            "cell": row.cell,
            "amount": row.amount,
            "losses beyond it": row.observed,
            "expected": Number(row.expected, 3),
            "p": Number(row.p, 2),
            "verdict": row.verdict,
        }
        for row in rows_of(run, TailCheckRow)
        if row.cell == TOTAL or row.verdict != "pass"
    ]
    if shown:
        text = (
            "How many recorded losses lie beyond a few of the largest, and how many the model expects. Too many "
            "expected means too heavy a tail. Here are all the cells together, and any flagged cell."
        )
        yield Block("The largest losses", text, shown)


def tornado(rows: Sequence[SensitivityRow]) -> Chart:
    """One total's positive ratios, the largest move on top. On a log scale a halving is as long as a doubling."""
    ordered = sorted(rows, key=lambda row: -abs(math.log(row.ratio)))
    farthest = max(2.0, ordered[0].ratio, 1 / ordered[0].ratio)
    marks: list[Mark] = [upright(1), upright(0.5, dashed=True), upright(2, dashed=True)]
    for place, row in enumerate(ordered):
        marks.append(bar(place, 1, row.ratio, RED if row.ratio > 1 else BLUE))
        marks.append(Text(max(row.ratio, 1), place, DARK, text=figure(row.ratio, 3), is_beside=True))
    title = f"{short(rows[0].dependence)}: the total's VaR at {percent(rows[0].level)} after each change"
    x = Axis("ratio to the unchanged VaR", log=True, including=[1 / farthest, farthest])
    return Chart(title, x, Axis(names=[row.change for row in ordered]), marks, width=WIDE)


def _explanation(row: SensitivityRow) -> str:
    cause = next(cause for kind, cause in _CAUSES.items() if row.change.startswith(kind))
    move = (
        f"multiplies VaR by {figure(row.ratio, 2)}" if row.ratio > 1 else f"divides VaR by {figure(1 / row.ratio, 2)}"
    )
    return f"{row.change} {move} under {row.dependence}. {cause}"


def sensitivity_blocks(run: Run) -> Iterator[Block]:
    rows = rows_of(run, SensitivityRow)
    if not rows:
        return
    top = max(row.level for row in rows)
    totals = [row for row in rows if row.cell == TOTAL and row.level == top]
    changed = [row for row in totals if row.change != UNCHANGED]
    for dependence in list(dict.fromkeys(row.dependence for row in changed))[:_PLOTTED_MODELS]:
        if plotted := [row for row in changed if row.dependence == dependence and 0 < row.ratio < math.inf]:
            yield Block(charts=[tornado(plotted)])
    text = (
        "The total's VaR when the whole model is fitted again after one change, as a ratio to the unchanged VaR. "
        "At a higher threshold, the mean sum of the losses that fall away is added back. A change that could not be "
        "fitted is blank. sensitivity.csv has each cell and level."
    )
    table: dict[str, Row] = {}
    for row in totals:
        shown = table.setdefault(row.change, {"change": row.change, "level": as_level(top)})
        shown[f"ratio: {row.dependence}"] = row.ratio
    yield Block(text=text, rows=list(table.values()))
    # Each change is explained once, under the dependence model that it moves most.
    large = [row for row in changed if row.ratio > LARGE_MOVE or 0 < row.ratio < 1 / LARGE_MOVE]
    large.sort(key=lambda row: abs(math.log(row.ratio)))
    if largest := {row.change: row for row in large}:
        yield Block("Moves of more than twofold", items=[_explanation(row) for row in reversed(largest.values())])


def _transforms_over_time(rows: Sequence[BacktestRow]) -> Chart:
    starts = list(dict.fromkeys(row.start for row in rows))
    marks: list[Mark] = [Box([-EDGE, EDGE], [UPPER_TAIL, 1], GREY, opacity=0.3), across(0.5, dashed=True)]
    for name, own_colour in zip(dict.fromkeys(row.dependence for row in rows), COLOURS, strict=False):
        transforms = [row.transform for row in rows if row.dependence == name]
        marks.append(Dots(range(len(transforms)), transforms, own_colour, short(name), radius=2.5))
    title = "Each period's total under the fit to earlier years"
    return Chart(title, Axis(names=starts), Axis("PIT", including=[0, 1]), marks, width=WIDE)


def backtest_blocks(run: Run) -> Iterator[Block]:
    rows = rows_of(run, BacktestRow)
    if not rows:
        return
    text = (
        "The probability integral transform (PIT) is the probability of a smaller total than the one observed. Under a "
        f"sound model the dots are spread evenly, with no drift, and {percent(1 - UPPER_TAIL)} of them lie in the band."
    )
    yield Block(text=text, charts=[_transforms_over_time(rows)])
    text = "A p-value under 0.01 speaks against the model. So few periods cannot confirm a VaR far in the tail."
    yield Block(text=text, rows=[columns_of(row) for row in rows_of(run, BacktestTestRow)])
