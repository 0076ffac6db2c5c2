"""The reports of runs whose result is their tables: a study, a sweep, `ghdask fit` and `ghdask scale`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from ghdask.names import TOTAL
from ghdask.report.blocks import OPEN_ROWS, SCREEN_ROWS, Block, Chapter, Opening, Report, Row, warning_chapter
from ghdask.report.charts import (
    BLUE,
    COLOURS,
    GREY,
    NARROW,
    RED,
    Axis,
    Box,
    Chart,
    Dots,
    Line,
    Text,
    colour,
    column,
    shade,
    short,
)
from ghdask.report.fits import parameters_text, pooling_block, refit_columns
from ghdask.report.text import Number, Unit, figure, money, percent
from ghdask.results import Run, manifest_of, rows_of
from ghdask.results.csv_files import Columns
from ghdask.results.manifest import Plot
from ghdask.results.outputs import NOTES
from ghdask.results.rows import BootstrapRow, ComparisonRow, ParameterRow, PoolingRow, PredictionRow, ScalingRow
from ghdask.results.run import untyped_rows_of

_MOST_PANELS = 24
_ACTIVITIES = ("sampling", "writing", "reducing", "scheduling")
_HIDDEN_IN_A_SWEEP = {
    "point", "note", "method", "cell", "car", "es_sample", "sample_sd", "sample_skewness", "sample_kurtosis",
}  # fmt: skip


def _groups(rows: Sequence[Columns], columns: Sequence[str]) -> dict[str, list[Columns]]:
    groups: dict[str, list[Columns]] = {}
    for row in rows:
        parts = []
        for name in columns:
            value = row[name]
            if isinstance(value, str):
                parts.append(value)
            elif not math.isnan(value):
                parts.append(f"{name.split('.')[-1]} {value:g}")
        groups.setdefault(", ".join(parts), []).append(row)
    return groups


def _lines(title: str, plot: Plot, rows: Sequence[Columns]) -> Chart:
    # Levels crowd towards 1 and names have no scale, so both are spaced evenly.
    named = plot.x == "level" or isinstance(rows[0][plot.x], str)
    places = list(dict.fromkeys(row[plot.x] for row in rows))
    names = [percent(place) if plot.x == "level" else short(place, 14) for place in places] if named else None
    x_axis = Axis(short(plot.x, 44), log="x" in plot.log and not named, names=names)
    chart = Chart(title, x_axis, Axis(plot.y.replace("_", " "), log="y" in plot.log), height=270)
    for i, (name, own) in enumerate(_groups(rows, plot.series).items()):
        x = [places.index(row[plot.x]) if named else row[plot.x] for row in own]
        y = [row[plot.y] if math.isfinite(row[plot.y]) else math.nan for row in own]
        is_joined = plot.x == "level" or not named
        if is_joined:
            # Dashes tell the series apart once the colours repeat.
            chart.marks.append(Line(x, y, colour(i), short(name), dashed=i >= len(COLOURS)))
        if len(own) < 30 or not is_joined:
            chart.marks.append(Dots(x, y, colour(i), "" if is_joined else short(name), radius=2.2))
    return chart


def _map(title: str, plot: Plot, rows: Sequence[Columns]) -> Chart:
    xs = sorted({row[plot.x] for row in rows})
    ys = sorted({row[plot.y] for row in rows}, reverse=True)
    x_axis = Axis(plot.x, names=[f"{x:g}" for x in xs])
    y_axis = Axis(plot.y, names=[f"{y:g}" for y in ys])
    chart = Chart(title, x_axis, y_axis, width=max(NARROW, 80 + 44 * len(xs)))
    shown = [row for row in rows if math.isfinite(row[plot.z])]
    darkest = 1.8 * max((abs(row[plot.z]) for row in shown), default=0.0) or 1.0
    for row in shown:
        across, down, value = xs.index(row[plot.x]), ys.index(row[plot.y]), float(row[plot.z])
        fill = shade(abs(value) / darkest, BLUE if value > 0 else RED)
        chart.marks += [
            Box([across - 0.5, across + 0.5], [down - 0.5, down + 0.5], fill),
            Text(across, down, "black", text=figure(value, 2)),
        ]
    return chart


def _plot_charts(plot: Plot, rows: Sequence[Columns]) -> list[Chart]:
    """One for each panel; none where the table has no rows for this plot."""
    chosen = [row for row in rows if all(row[key] == value for key, value in plot.where.items())]
    panels = list(_groups(chosen, plot.panels).items())[:_MOST_PANELS]
    return [(_map if plot.z else _lines)(short(title, 44), plot, own) for title, own in panels]


class TablesReport(Report):
    """Every CSV file as it is, after any plots that the manifest asks for."""

    def opening(self) -> Opening:
        title = self.manifest.title or self.manifest.headline.capitalize()
        return Opening(title, headline=self.manifest.question, remarks=self.manifest.findings)

    @cached_property
    def _plots(self) -> dict[str, Block]:
        charts = [(plot, _plot_charts(plot, untyped_rows_of(self.run, plot.table))) for plot in self.manifest.plots]
        return {plot.name: Block(plot.title, charts=own) for plot, own in charts if own}

    def pictures(self) -> dict[str, Block]:
        return self._plots

    def main_charts(self) -> list[Chart]:
        return next((list(block.charts) for block in self._plots.values()), [])

    def _rows(self, table: str) -> list[Row]:
        rows = untyped_rows_of(self.run, table)
        # Four digits would show 0.99995 as 1.
        return [row | {"level": Number(row["level"], 10, "short")} if "level" in row else row for row in rows]

    def _chapters(self) -> Iterator[Chapter]:
        yield warning_chapter(self.run)
        yield Chapter("Plots", list(self._plots.values()))
        for table in (name for name in self.run.tables if f"{name}.csv" != NOTES):
            rows = self._rows(table)
            is_long = len(rows) > OPEN_ROWS
            yield Chapter(
                f"{table}.csv", [Block(f"{len(rows):,} rows" if is_long else "", rows=rows, is_folded=is_long)]
            )


def _setting(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _sweep_findings(run: Run) -> list[str]:
    """The question, and then what was found."""
    rows = untyped_rows_of(run, "sweep")
    # The keys that are swept come before the point's folder.
    keys = list(rows[0])[: list(rows[0]).index("point")]
    lines = [f"How do the figures change with {' and '.join(keys)}?"]
    totals = [row for row in rows if row.get("cell") == TOTAL and not math.isnan(row.get("var", math.nan))]
    if not totals:
        return lines
    level = max(row["level"] for row in totals)
    # As in a single run, a point's figure is that of its highest dependence model.
    rising = sorted((row for row in totals if row["level"] == level), key=lambda row: row["var"])
    ranked = sorted({row["point"]: row for row in rising}.values(), key=lambda row: row["var"])
    if len(ranked) < 2:
        return lines
    for word, row in (("lowest", ranked[0]), ("highest", ranked[-1])):
        place = ", ".join(f"{key} = {_setting(row[key])}" for key in keys)
        model = f", under {row['dependence']}" if len(rising) > len(ranked) else ""
        amount = money(row["var"], manifest_of(run).unit)
        lines.append(f"The total's VaR at {percent(level)} is {word} at {place}{model}: {amount}.")
    return lines


class SweepReport(TablesReport):
    def opening(self) -> Opening:
        question, *findings = _sweep_findings(self.run)
        return replace(super().opening(), headline=question, remarks=findings)

    def brief(self) -> list[Block]:
        """Of sweep.csv, the totals' main columns."""
        totals = [
            {name: value for name, value in row.items() if name not in _HIDDEN_IN_A_SWEEP}
            for row in self._rows("sweep")
            if row.get("cell", TOTAL) == TOTAL
        ]
        others = [block for block in super().brief() if not block.title.startswith("sweep.csv")]
        return [Block("sweep.csv", rows=totals).cut(SCREEN_ROWS), *others]


def _fit_row(row: ComparisonRow, parameters: Sequence[ParameterRow]) -> Row:
    own = [one for one in parameters if (one.cell, one.family) == (row.cell, row.fit.family)]
    return {
        "cell": row.cell,
        "family": row.fit.family,
        "losses": row.fit.losses,
        "loglik": Number(row.fit.loglik, 7),
        "AIC": Number(row.fit.aic, 7),
        "BIC": Number(row.fit.bic, 7),
        "KS p": Number(row.fit.ks_p, 2),
        "AD p": Number(row.fit.ad_p, 2),
        "F(t)": Number(row.fit.below_threshold, 3, "decimals"),
        **{f"VaR {percent(level)}": quantile for level, quantile in row.var.items()},
        "parameters": parameters_text(own),
    }


class FitReport(TablesReport):
    def brief(self) -> list[Block]:
        """The main columns of the tables, with each fit's parameters beside it."""
        parameters = rows_of(self.run, ParameterRow)
        fits = [_fit_row(row, parameters) for row in rows_of(self.run, ComparisonRow)]
        predictions = self._rows(PredictionRow.table)
        errors: list[Row] = [
            {"cell": row.cell, **refit_columns(row, Unit())} for row in rows_of(self.run, BootstrapRow)
        ]
        blocks = [
            Block("Fits, lowest AIC first (VaR of one recorded loss; ± is one standard error)", rows=fits),
            Block("Losses predicted in the range, over the whole record (95% intervals)", rows=predictions),
            pooling_block(rows_of(self.run, PoolingRow)),
            Block("Estimation error (bootstrap, 95% intervals)", rows=errors),
        ]
        return [block for block in blocks if block.rows]


def _time_split(mode: str, rows: list[ScalingRow]) -> Chart:
    workers = Axis("workers", names=[str(row.workers) for row in rows])
    # The legend needs room above the bars.
    seconds = Axis("seconds", including=[0, 1.6 * max(row.seconds for row in rows)])
    chart = Chart(f"{mode.capitalize()} scaling", workers, seconds, height=320)
    for place, row in enumerate(rows):
        start = 0.0
        for number, activity in enumerate(_ACTIVITIES):
            end = start + getattr(row, activity)
            chart.marks.append(column(place, start, end, colour(number), activity))
            start = end
    return chart


def _against_the_prediction(by_mode: dict[str, list[ScalingRow]]) -> Chart:
    chart = Chart("The whole job", Axis("workers"), Axis("seconds", including=[0]))
    for number, (mode, rows) in enumerate(by_mode.items()):
        workers, measured = [row.workers for row in rows], [row.whole for row in rows]
        chart.marks += [
            Line(workers, [row.predicted for row in rows], colour(number), f"{mode}, predicted", dashed=True),
            Line(workers, measured, colour(number), f"{mode}, measured"),
            Dots(workers, measured, colour(number)),
        ]
    return chart


def scaling_charts(run: Run) -> list[Chart]:
    rows = rows_of(run, ScalingRow)
    by_mode = {mode: [row for row in rows if row.mode == mode] for mode in ("strong", "weak")}
    workers = [row.workers for row in by_mode["strong"]]
    speed = Chart("Speed-up in draws a second", Axis("workers"))
    speed.marks.append(Line(workers, [count / workers[0] for count in workers], GREY, "ideal", dashed=True))
    for number, (mode, own) in enumerate(by_mode.items()):
        speedups = [row.speedup for row in own]
        speed.marks += [Line(workers, speedups, colour(number), mode), Dots(workers, speedups, colour(number))]
    charts = [speed, *(_time_split(mode, own) for mode, own in by_mode.items())]
    # Earlier releases timed only the simulation.
    return charts if math.isnan(rows[0].whole) else [*charts, _against_the_prediction(by_mode)]
