"""What a note may advise: only what the job does not do already."""

from collections.abc import Sequence
from dataclasses import dataclass

from ghdask.fitting.auto.fit import AUTO
from ghdask.fitting.calibration import Calibration
from ghdask.job.schema import CellFit, Data, Job
from ghdask.names import TOTAL


def one_of(options: Sequence[str | bool]) -> str:
    """The options that apply, as "a, b, or c"."""
    *others, last = [option for option in options if isinstance(option, str)]
    return f"{', '.join(others)}, or {last}" if others else last


@dataclass(frozen=True)
class Remedies:
    """For one cell or the total. A setting counts as in use where each of the fitted cells concerned has it."""

    cells: Sequence[CellFit]
    data: Data
    period: str

    @classmethod
    def of(cls, job: Job, calibration: Calibration, cell: str) -> "Remedies":
        assert job.data and calibration.record
        fitted = calibration.specification.cell_specifications
        return cls([own for name, own in fitted.items() if cell in (name, TOTAL)], job.data, calibration.record.period)

    def _another_severity(self) -> str:
        if not self.cells:
            return "check the declared law"
        if any(cell.severity != AUTO for cell in self.cells):
            return 'try severity = "auto"'
        if any(cell.tail_start != "auto" for cell in self.cells):
            return 'try tail_start = "auto"'
        return "give a higher `tail_start` (see tail_starts.csv)"

    def _cap(self) -> str | bool:
        if self.cells and all(cell.model == "totals" for cell in self.cells):  # They take no cap.
            return False
        if self.cells and all(cell.cap is not None for cell in self.cells):
            return "lower the `cap`"
        return "give the most that a loss can be as `cap`"

    def _yearly_negative_binomial(self) -> str | bool:
        keys = []
        if any(cell.frequency != "negbin" for cell in self.cells):
            keys.append('frequency = "negbin"')
        if self.cells and self.period != "year":
            keys.append('period = "year"')
        return bool(keys) and f"try {' with '.join(keys)}"

    def for_too_heavy_a_tail(self) -> str:
        return one_of([self._cap(), self._another_severity()])

    def for_too_light_a_tail(self) -> str:
        scenario = "add a scenario for such losses"
        return one_of(["check the largest losses and the threshold", self._another_severity(), scenario])

    def for_a_bad_year(self) -> str:
        crisis = "declare a shock or a scenario for a crisis that strikes many losses at once"
        return one_of([self._yearly_negative_binomial(), crisis, "look for dependence between cells"])

    def for_exceeded_capital(self) -> str:
        trend = any(cell.trend for cell in self.cells) and "remove a `trend` that lowers it"
        return one_of(["check those losses", trend, "add a scenario or a shock for such an event"])

    def for_a_trend_in_counts(self) -> str:
        trend = any(not cell.trend for cell in self.cells) and "set fit.trend = true"
        exposure = "check data.exposure" if self.data.exposure else "give data.exposure"
        return one_of([trend, exposure, "fit recent years alone with a later data.start"])

    def for_a_trend_in_amounts(self) -> str:
        inflation = "give data.inflation" if self.data.inflation is None else "check the size of data.inflation"
        return one_of([inflation, "check whether the threshold or the business changed"])

    def for_scattered_counts(self) -> str:
        return one_of([self._yearly_negative_binomial(), "look for a trend or a break in the record"])

    def for_even_counts(self) -> str:
        poisson = any(cell.frequency != "poisson" for cell in self.cells) and 'try frequency = "poisson"'
        return one_of([poisson, "check that the record is not a sample or a quota"])

    def for_a_wide_range(self) -> str:
        external = self.data.external is None and "external losses"
        cap = any(cell.cap is None and cell.model != "totals" for cell in self.cells) and "a `cap` on single losses"
        return one_of(["more years", external, "a scenario that is blended in", cap])
