"""A capital run's answer in a few sentences. The page, the terminal and a notebook all open with it."""

import math

from ghdask.interval import Interval
from ghdask.names import TOTAL
from ghdask.notes import Severity, merged
from ghdask.records.record import PERIODS_A_YEAR
from ghdask.report.blocks import Opening
from ghdask.report.charts import BLUE, DARK, EDGE, HALF, Axis, Chart, Dots, Mark, Text, bar, shade, short
from ghdask.report.text import Unit, compact, counted, figure, money, percent, unit_for
from ghdask.results import Run, manifest_of, notes_of, rows_of
from ghdask.results.headline import contributions_to, headline_of, shares_of
from ghdask.results.rows import (
    NET,
    AllocationRow,
    BaselRow,
    BootstrapRow,
    GoodnessRow,
    NetRow,
    RiskRow,
    TailCheckRow,
    ValidationRow,
)

_NAMED_CELLS = 3
_NAMED_MODELS = 4
_OPENING_ALARMS = 4
# A smaller share of capital is not worth a sentence.
_LEAST_SHARE = 0.005


class Answer:
    """The headline is the highest level, under the dependence model that gives the most capital."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._manifest = manifest = manifest_of(run)
        self.label = manifest.unit
        self._risk = rows_of(run, RiskRow)
        self.total = headline_of(self._risk)
        self.level = self.total.level
        self.totals = [row for row in self._risk if row.cell == TOTAL and row.level == self.level]
        self.unit: Unit = unit_for([row.var.estimate for row in self._risk if row.cell == TOTAL], self.label)
        self.nets = [row for row in rows_of(run, NetRow) if row.cell == TOTAL and row.level == self.level]
        self._data = manifest.data
        self._allocation = rows_of(run, AllocationRow)
        self._verdicts = [row.verdict for row in rows_of(run, ValidationRow)]
        self._verdicts += [row.verdict for row in rows_of(run, TailCheckRow)]
        self._notes = merged(notes_of(run))
        self._ranges = {
            (row.dependence, row.measure): row.interval
            for row in rows_of(run, BootstrapRow)
            if row.cell == TOTAL and row.level == self.level
        }

    def _money(self, amount: float) -> str:
        return money(amount, self.label)

    def estimation_range(self, total: RiskRow) -> Interval | None:
        return self._ranges.get((total.dependence, NET + "var" if isinstance(total, NetRow) else "var"))

    @property
    def horizon(self) -> str:
        periods = self._manifest.model["periods"]
        if not self._data:
            return "one period" if periods == 1 else counted(periods, "period")
        return "one year" if periods == PERIODS_A_YEAR[self._data.period] else counted(periods, self._data.period)

    def _scope(self) -> str:
        cells = counted(len(self._manifest.model["cells"]), "cell")
        unit = f"Amounts in {self.label}." if self.label else "Amounts in the job's own units; `unit` names them."
        if not self._data:
            return f"A declared model of {cells}, with no loss record. {unit}"
        years = self._manifest.job.data and self._manifest.job.data.years
        span = f"from {self._data.span}" if self._data.span else f"over {years:g} year{'' if years == 1 else 's'}"
        return f"{cells}, with {counted(self._data.used, 'loss')} recorded {span}. {unit}"

    def _capital(self) -> str:
        if math.isnan(self.total.var.estimate):
            return "This method gives no total of the cells."
        text = f"Capital at {percent(self.level)} is {self._money(self.total.var.estimate)}"
        if self.nets:
            text += " gross"
        text += self._range_text(self.total)
        for net in self.nets:
            if net.dependence == self.total.dependence and not math.isnan(net.var.estimate):
                text += f", and {self._money(net.var.estimate)} net of covers{self._range_text(net)}"
        return f"{text}."

    def _range_text(self, total: RiskRow) -> str:
        ends = self.estimation_range(total)
        return f" (the data allow {self._money(ends.low)} to {self._money(ends.high)})" if ends else ""

    def _meaning(self, subject: str) -> str:
        return (
            f"{subject} is VaR: the loss over {self.horizon} that is exceeded with a chance of "
            f"{100 - 100 * self.level:.6g}%. The mean loss beyond it (ES) is {self._money(self.total.es.estimate)}, "
            f"and the mean of all is {self._money(self.total.mean)}."
        )

    def _errors(self) -> str:
        ends, var = self.estimation_range(self.total), self.total.var
        if ends:
            factor = f", and spans a factor of {figure(ends.high / ends.low, 2)}" if ends.low > 0 else ""
            text = f"The range is a 95% interval for estimation error{factor}."
        elif BootstrapRow.table in self._run.tables:
            text = f"The bootstrap ran at other levels; run the job at {percent(self.level)} for an estimation range."
        elif self._data:
            text = "Estimation error, usually far the larger, was not measured: add a [bootstrap] table to the job."
        else:
            text = "The model is taken as given, so there is no estimation range."
        if math.isfinite(var.width) and var.estimate:
            share = var.width / 2 / abs(var.estimate)
            text += (
                f" The calculation's own error is {f'±{figure(100 * share, 2)}%' if share >= 1e-4 else 'under 0.01%'}."
            )
        elif var.width == math.inf:
            text += " There are too few draws to bound the calculation's own error."
        return text

    def _beside_the_record(self) -> str:
        grounds = self._manifest.grounds
        if grounds is None or not grounds.worst[0].total > 0:
            return ""
        worst = grounds.worst[0]
        multiple = self.total.var.estimate / worst.total
        if worst.start:
            what = f"the worst {grounds.horizon} on record, which lost {self._money(worst.total)} from {worst.start}"
        else:
            what = f"the record's mean {grounds.horizon}, {self._money(worst.total)}"
        if multiple < 1:
            return f"Capital is below {what}. It covers {math.floor(100 * multiple)}% of that."
        return f"Capital is {figure(multiple, 2)} times {what}."

    def _single_loss(self) -> str:
        grounds = self._manifest.grounds
        if grounds is None or grounds.single_loss is None:
            return ""
        return (
            f"The single loss that is as rare as the capital is {self._money(grounds.single_loss)}; the largest on "
            f"record is {self._money(grounds.largest_loss)}."
        )

    def _assumed(self) -> str:
        grounds = self._manifest.grounds
        if grounds is None or grounds.assumed_share < _LEAST_SHARE:
            return ""
        capital = "it" if grounds.shares_at == self.level else f"the VaR at {percent(grounds.shares_at)}"
        text = f"{grounds.assumed_share:.0%} of {capital} comes from experts' scenarios or declared cells"
        if not self.estimation_range(self.total):
            return f"{text}."
        if grounds.certain_share < _LEAST_SHARE:
            return f"{text}, and the range includes their `uncertainty`."
        part = "them" if grounds.certain_share == grounds.assumed_share else f"{grounds.certain_share:.0%}"
        return f"{text}. The range takes {part} as certain, and leaves that doubt out{self._range_of_the_fitted()}."

    def _range_of_the_fitted(self) -> str:
        fitted = {row.cell for row in rows_of(self._run, GoodnessRow)}
        largest = next((cell for cell in self.shares() if cell in fitted), None)
        for row in rows_of(self._run, BootstrapRow):
            place = row.dependence, row.cell, row.measure, row.level
            if place == (self.total.dependence, largest, "var", self.level) and row.spread.low > 0:
                factor = figure(row.spread.high / row.spread.low, 2)
                return f"; that of the largest fitted cell, {short(row.cell, 48)}, spans a factor of {factor}"
        return ""

    def _dependence(self) -> str:
        others = [row for row in self.totals if row is not self.total and not math.isnan(row.var.estimate)]
        if not others:
            return ""
        others.sort(key=lambda row: -row.var.estimate)
        listed = [f"{short(row.dependence)} gives {self._money(row.var.estimate)}" for row in others[:_NAMED_MODELS]]
        if len(others) > len(listed):
            listed.append("and the rest less")
        return (
            f"It is under {short(self.total.dependence)}, the highest of {len(others) + 1} dependence models; "
            f"{', '.join(listed)}."
        )

    def shares(self) -> dict[str, float]:
        """Of the capital, largest first."""
        weights = {name: cell.get("weight", 1.0) for name, cell in self._manifest.model["cells"].items()}
        return shares_of(self.total, self._risk, self._allocation, weights)

    @property
    def share_name(self) -> str:
        return "share of capital" if contributions_to(self.total, self._allocation) else "share of the cells' VaRs"

    def _drivers(self) -> str:
        shares = self.shares()
        if len(shares) < 2 or not all(map(math.isfinite, shares.values())):
            return ""
        listed = [f"{short(cell, 48)} {share:.0%}" for cell, share in list(shares.items())[:_NAMED_CELLS]]
        return f"The largest cells, by {self.share_name}: {'; '.join(listed)}."

    def _basel(self) -> str:
        rows = rows_of(self._run, BaselRow)
        return f"Basel's standardised approach gives {self._money(rows[0].capital)}." if rows else ""

    def _record(self) -> str:
        if not self._verdicts:
            return "The model was not checked against a record."
        if flagged := sum(verdict != "pass" for verdict in self._verdicts):
            return f"{flagged} of {len(self._verdicts)} checks of the model against its record are flagged."
        return f"All {len(self._verdicts)} checks of the model against its record pass."

    def _verdict(self, alarms: int) -> tuple[str, str]:
        """Its grade, and its words."""
        if alarms:
            return "alarm", f"Do not use these figures: {counted(alarms, 'alarm')}."
        if warnings := sum(note.severity == Severity.WARNING for note in self._notes):
            return "warning", f"No alarm, and {counted(warnings, 'warning')} to read."
        is_complete = self._verdicts and self.estimation_range(self.total)
        return "pass" if is_complete else "unchecked", "No alarm and no warning."

    def ranges_chart(self) -> Chart:
        """Each total's VaR on its estimation range."""
        totals = [*self.totals[:_NAMED_MODELS], *self.nets[:_NAMED_MODELS]]
        marks: list[Mark] = []
        lowest = math.inf
        for place, total in enumerate(totals):
            ends = self.estimation_range(total) or total.var
            lowest = min(lowest, ends.low)
            marks += [
                bar(place, ends.low, ends.high, shade(0.35), "what the data allow"),
                bar(place, total.var.low, total.var.high, BLUE, "calculation error"),
                Dots(total.var.estimate, place, BLUE),
                Text(EDGE, place, DARK, text=compact(total.var.estimate, 3), is_beside=True),
            ]
        names = [short(total.dependence, 18) + (", net" if isinstance(total, NetRow) else "") for total in totals]
        return Chart(f"VaR at {percent(self.level)}", Axis(self.label, log=lowest > 0), Axis(names=names), marks, HALF)

    def opening(self) -> Opening:
        var = self.total.var.estimate
        meaning = []
        if not math.isnan(var):
            grounds = f"{self._beside_the_record()} {self._single_loss()}".strip()
            if self._manifest.grounds and var < self._manifest.grounds.worst[0].total:
                meaning = [grounds, self._meaning("Capital")]
            else:
                meaning = [self._meaning("That"), grounds]
            meaning += [self._errors(), self._assumed()]
        alarms = [str(note) for note in self._notes if note.severity == Severity.ALARM]
        grade, verdict = self._verdict(len(alarms))
        return Opening(
            title=self._manifest.title or "Capital report",
            scope=self._scope(),
            headline=self._capital(),
            remarks=[text for text in (*meaning, self._dependence(), self._drivers(), self._basel()) if text],
            grade=grade,
            verdict=f"{verdict} {self._record()}",
            alarms=alarms[:_OPENING_ALARMS],
            chart=self.ranges_chart() if math.isfinite(var) and BootstrapRow.table in self._run.tables else None,
        )
