"""The report of a capital run, chapter by chapter."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from ghdask.engine.replications import Replicated, label
from ghdask.names import TOTAL
from ghdask.numerics import Floats
from ghdask.report.answer import Answer
from ghdask.report.blocks import OPEN_ROWS, Block, Chapter, Opening, Report, Row, warning_chapter
from ghdask.report.capital_charts import bootstrap_histogram, distribution, share_block
from ghdask.report.charts import Chart, short
from ghdask.report.dependence import dependence_blocks
from ghdask.report.fits import fit_blocks, record_blocks, refit_columns
from ghdask.report.text import Number, Unit, as_level, counted, percent
from ghdask.report.validation import backtest_blocks, sensitivity_blocks, tail_check_blocks, validation_blocks
from ghdask.results import Run, rows_of
from ghdask.results.rows import (
    NET,
    PREDICTIVE_VAR,
    AllocationRow,
    BaselRow,
    BootstrapRow,
    CoverRow,
    DifferenceRow,
    NetRow,
    RiskRow,
    ScenarioRow,
    measure_title,
)
from ghdask.results.run import stores_of

_PLOTTED_DRAWS = 2**19
_PLOTTED_MODELS = 8


def _net_table(run: Run, unit: Unit) -> list[Row]:
    gross = {(row.dependence, row.level): row for row in rows_of(run, RiskRow) if row.cell == TOTAL}
    refits = {(row.dependence, row.level): row for row in rows_of(run, BootstrapRow) if row.measure == NET + "var"}
    table = []
    for row in (row for row in rows_of(run, NetRow) if row.cell == TOTAL):
        place = row.dependence, row.level
        shown: Row = {"dependence": row.dependence, "level": as_level(row.level)}
        for measure, net in row.measures.items():
            name = measure_title(measure)
            shown[f"gross {name}"] = unit.amount(gross[place].measures[measure].estimate)
            shown[f"net {name}"] = unit.amount(net.estimate)
            shown[f"net {name} interval"] = unit.range(net)
        if place in refits:
            shown["net VaR: estimation error"] = unit.range(refits[place].interval)
        table.append(shown)
    return table


def _covers_table(run: Run, unit: Unit) -> list[Row]:
    return [
        {
            "cover": row.cover,
            "dependence": row.dependence,
            "mean recovery": unit.amount(row.mean_recovery),
            "pure premium": unit.amount(row.premium),
            "years it attaches": Number(row.attachment_probability, 3, "chance"),
            "years it is used up": Number(row.exhaustion_probability, 3, "chance"),
        }
        for row in rows_of(run, CoverRow)
    ]


def _scenarios_table(run: Run, unit: Unit) -> list[Row]:
    return [
        {
            "scenario": row.scenario,
            "amount": unit.amount(row.amount),
            "expert's years": row.years,
            "model's years": row.model_years,
            "dependence": row.dependence,
            f"VaR {percent(row.level)} without": unit.amount(row.var_without),
            "with": unit.amount(row.var_with),
        }
        for row in rows_of(run, ScenarioRow)
    ]


def _cover_blocks(run: Run, unit: Unit) -> Iterator[Block]:
    if net := _net_table(run, unit):
        text = "Net is the loss less recoveries, plus reinstatement premiums. The first premiums are not in it."
        yield Block("Gross and net", f"{unit.caption} {text}", net)
        text = "The pure premium, with any reinstatement premiums, pays for the mean recovery."
        yield Block("Covers", f"{unit.caption} {text}", _covers_table(run, unit))
    if scenarios := _scenarios_table(run, unit):
        text = (
            "One loss exceeds each amount once in so many years. The model's years are those of the scenario's own "
            "law, or of the cell that it is blended into as it was before."
        )
        yield Block("Scenarios", f"{unit.caption} {text}", scenarios)


class CapitalReport(Report):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.risk = rows_of(run, RiskRow)
        self.totals = [row for row in self.risk if row.cell == TOTAL]
        self.answer = Answer(run)
        self.top, self.unit = self.answer.level, self.answer.unit
        self.errors = {(row.dependence, row.cell, row.measure, row.level): row for row in rows_of(run, BootstrapRow)}

    def opening(self) -> Opening:
        return self.answer.opening()

    def brief(self) -> list[Block]:
        return []

    def _chapters(self) -> list[Chapter]:
        parts = {
            "Capital": self._capital(),
            "Covers and scenarios": _cover_blocks(self.run, self.unit),
            "Cells": [*self._cells(), self._every_level()],
            "The record": record_blocks(self.run),
            "Fits": fit_blocks(self.run, list(self.answer.shares())),
            "Dependence": dependence_blocks(self.run, self.unit),
            "The model against its record": [
                *validation_blocks(self.run, self.totals, self._draws),
                *tail_check_blocks(self.run),
            ],
            "Estimation error": self._bootstrap(),
            "Sensitivity": sensitivity_blocks(self.run),
            "Backtest": backtest_blocks(self.run),
            "Method": self._method(),
        }
        return [warning_chapter(self.run), *(Chapter(title, list(blocks)) for title, blocks in parts.items())]

    def _figures(self, row: RiskRow) -> Row:
        shown: Row = {"level": as_level(row.level), "mean": self.unit.amount(row.mean)}
        for measure, figures in row.measures.items():
            name = measure_title(measure)
            shown[name] = self.unit.amount(figures.estimate)
            if self.errors:
                error = self.errors.get((row.dependence, row.cell, measure, row.level))
                shown[f"{name}: estimation error"] = self.unit.range(error.interval) if error else "not estimated"
            shown[f"{name}: calculation error"] = self.unit.range(figures)
        if predictive := self.errors.get((row.dependence, row.cell, PREDICTIVE_VAR, row.level)):
            shown["predictive VaR"] = self.unit.amount(predictive.estimate)
        return shown

    def _basel(self, basel: BaselRow) -> Block:
        row: Row = {
            "business indicator": self.unit.amount(basel.business_indicator),
            "indicator component": self.unit.amount(basel.indicator_component),
            "mean annual loss": self.unit.amount(basel.mean_annual_loss),
            "years": basel.years,
            "multiplier": basel.multiplier,
            "capital": self.unit.amount(basel.capital),
        }
        for total in self.answer.totals:
            row[f"model VaR {percent(self.top)}: {total.dependence}"] = self.unit.amount(total.var.estimate)
        remark = basel.note[:1].upper() + basel.note[1:]
        return Block("Basel standardised approach", f"{self.unit.caption} {remark}", [row])

    def _capital(self) -> Iterator[Block]:
        text = (
            f"{self.unit.caption} VaR is the total loss over {self.answer.horizon} that is exceeded with probability "
            "1 - level, and ES is the mean loss beyond it. Calculation error comes from the draws or the grid alone."
        )
        if self.errors:
            text += " Estimation error spans the models that the data allow. Both are 95% intervals."
        if any(row.measure == PREDICTIVE_VAR for row in self.errors.values()):
            text += " The predictive VaR is exceeded that often on average over all the models that the data allow."
        yield Block(text=text, rows=[{"dependence": row.dependence, **self._figures(row)} for row in self.totals])
        yield from map(self._basel, rows_of(self.run, BaselRow))

    @cached_property
    def _draws(self) -> dict[str, Floats]:
        store = stores_of(self.run)["results"]
        names = store.layout.labels["dependence"][:_PLOTTED_MODELS] if store.layout.size else []
        return {name: store.head("total", (d,), _PLOTTED_DRAWS) for d, name in enumerate(names)}

    def _method(self) -> Iterator[Block]:
        job = self.manifest.job
        stored = stores_of(self.run)["results"].layout.size
        text = f"The figures were computed without draws, by {job.method}."
        if stored:
            text = f"The model was simulated {counted(stored, 'time')}, each a draw of {self.answer.horizon}."
        if job.precision and "precision" in self.run.tables:
            text += f" The totals were then computed to ±{percent(job.precision)}, by FFT or importance sampling."
        yield Block(text=text)
        if verdicts := [check.verdict for check in self.manifest.checks]:
            agreeing = verdicts.count("agrees")
            yield Block(text=f"{agreeing} of {len(verdicts)} simulated cells agree with their computed laws.")
        if self._draws:
            text = f"From the first {_PLOTTED_DRAWS:,} draws." if stored > _PLOTTED_DRAWS else ""
            yield Block("The loss distribution", text, charts=distribution(self._draws, self.totals))

    def _cells(self) -> Iterator[Block]:
        headline, shares = self.answer.total, self.answer.shares()
        allocation = [row for row in rows_of(self.run, AllocationRow) if row.level == self.top]
        for total in sorted(self.answer.totals, key=lambda total: total is not headline):
            own = [row for row in allocation if row.dependence == total.dependence]
            if len(own) > 1:
                block = share_block(total, own)
                yield block if total is headline else replace(block, title=f"Under {total.dependence}", is_folded=True)
        own_rows = {
            row.cell: row for row in self.risk if (row.dependence, row.level) == (headline.dependence, self.top)
        }
        rows: list[Row] = [
            {"cell": cell, self.answer.share_name: Number(share, 1, "percent"), **self._figures(own_rows[cell])}
            for cell, share in shares.items()
        ]
        text = f"{self.unit.caption} VaR and ES are of each cell alone and unweighted, under {headline.dependence}."
        yield Block("Each cell", text, rows, is_folded=len(rows) > OPEN_ROWS)

    def _every_level(self) -> Block:
        rows: list[Row] = [
            {
                "dependence": row.dependence,
                "cell": f"{row.cell} *" if row.note else row.cell,
                "method": row.method,
                **self._figures(row),
            }
            for row in self.risk
        ]
        remark = " * has a note: see the warnings." if any(row.note for row in self.risk) else ""
        return Block("Every level and dependence model", self.unit.caption + remark, rows, is_folded=True)

    def _bootstrap(self) -> Iterator[Block]:
        store = stores_of(self.run).get("bootstrap")
        if not store:
            return
        replicated = Replicated.read(store, max_failures=1)
        totals = [
            row for row in self.errors.values() if row.cell == TOTAL and row.measure in self.answer.total.measures
        ]
        top = max(row.level for row in totals)
        samples = []
        for row in totals:
            if row.level == top:
                title = f"{short(row.dependence, 16)}: {measure_title(row.measure)}"
                samples.append((title, replicated.values[label(row.measure, row.dependence, TOTAL, top)], row.estimate))
        text = f"The total at {percent(top)} in {replicated.succeeded} refits. The line is the reported figure."
        yield Block(text=text, charts=[bootstrap_histogram(*sample) for sample in samples])
        errors: list[Row] = [
            {"dependence": row.dependence, **refit_columns(row, self.unit)}
            for row in self.errors.values()
            if row.cell == TOTAL
        ]
        yield Block("The totals", f"{self.unit.caption} Low to high is a 95% interval.", errors, is_folded=True)
        differences: list[Row] = [
            {"first": row.first, "second": row.second, **refit_columns(row, self.unit)}
            for row in rows_of(self.run, DifferenceRow)
            if row.level == top
        ]
        if differences:
            text = f"{self.unit.caption} First less second, on the same resamples."
            yield Block("Differences between dependence models", text, differences)

    def main_charts(self) -> list[Chart]:
        shares = [chart for block in self._cells() if not block.is_folded for chart in block.charts]
        tail = distribution(self._draws, self.totals)[:2] if self._draws else []
        return [self.answer.ranges_chart(), *shares[:1], *tail]
