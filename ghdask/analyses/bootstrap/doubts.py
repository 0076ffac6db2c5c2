"""Warnings that the data leave a total in doubt. One of cell-by-cell fits follows whichever cell is most overfitted."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtr

from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.analyses.bootstrap.intervals import spread
from ghdask.analyses.validation.remedies import Remedies
from ghdask.engine.replications import Replicated, label
from ghdask.fitting.auto.fit import AUTO
from ghdask.fitting.calibration import Calibration
from ghdask.fitting.cells import FittedCell
from ghdask.job.schema import Job
from ghdask.names import TOTAL
from ghdask.notes import Note, warning
from ghdask.results.rows import RiskRow
from ghdask.risk.quantiles import Z_95

# A total rests on a cell whose own weighted VaR is this share of it.
_DOMINANT = 0.5
# A cell is badly determined if the ends of its VaR's 95% interval are this many times apart.
_WIDE = 10
# Refits are one-sided if at most this share lie on the other side, and that is no accident.
_FEW_ACROSS, _BY_CHANCE = 0.25, 0.01
_REMEDY = 'severity = "auto" fits the cells together, weighs several families, and has an interval that covers'


def _separate_cells(calibration: Calibration) -> dict[str, FittedCell]:
    return {
        name: cell for name, cell in calibration.fitted.items() if cell.specification.severity != AUTO and cell.weight
    }


def _width_by_delta_method(cell: FittedCell, periods: int, level: float) -> float:
    """High over low of the single loss behind the cell's VaR; NaN where the fit has no standard errors."""
    count = periods * (cell.frequency.mean if cell.frequency else 1 - cell.empty_share)
    if count <= 1 - level or cell.specification.cap is not None:
        return math.nan
    return math.exp(min(2 * Z_95 * cell.fit.log_quantile_error((1 - level) / count), 700))


def _doubt(cell: FittedCell, row: RiskRow, periods: int, replicated: Replicated | None) -> str:
    """Why the cell is badly determined, if it is."""
    width = _width_by_delta_method(cell, periods, row.level)
    if replicated:
        refits = spread(replicated.values[label("var", row.dependence, row.cell, row.level)])
        width = refits.high / refits.low if refits.low > 0 else math.nan
    if width > 1000:
        return "whose VaR is uncertain by a factor of over 1,000"
    if width > _WIDE:
        return f"whose VaR is uncertain by a factor of {width:.0f}"
    if not replicated and {"fit-at-bound", "support-touches-data"} & {note.code for note in cell.notes()}:
        return "whose fit ran to a bound"
    return ""


def _dominant_cell_notes(
    calibration: Calibration, total: RiskRow, cells: Sequence[RiskRow], replicated: Replicated | None
) -> list[Note]:
    largest = max(cells, key=lambda row: calibration.fitted[row.cell].weight * row.var.estimate)
    cell = calibration.fitted[largest.cell]
    if not cell.weight * largest.var.estimate >= _DOMINANT * total.var.estimate > 0:
        return []
    doubt = _doubt(cell, largest, calibration.model.periods, replicated)
    if not doubt:
        return []
    text = f"the total's VaR at {total.level} rests on this one cell, {doubt}; {_REMEDY}"
    return [warning("rests-on-one-cell", text).on(cell=largest.cell, dependence=total.dependence)]


def _one_sided_notes(
    calibration: Calibration, total: RiskRow, cells: Sequence[RiskRow], replicated: Replicated
) -> list[Note]:
    def shifts(row: RiskRow) -> np.ndarray:
        return replicated.values[label("var", row.dependence, row.cell, row.level)] - row.var.estimate

    above = int(np.sum(shifts(total) > 0))
    below = int(np.sum(shifts(total) < 0))
    across = min(above, below)
    if across > _FEW_ACROSS * (above + below) or 2 * bdtr(across, above + below, 0.5) > _BY_CHANCE:
        return []
    sign, side = (1, "above") if above > below else (-1, "below")

    def push(row: RiskRow) -> float:
        return calibration.fitted[row.cell].weight * float(np.mean(np.fmax(sign * shifts(row), 0)))

    culprit = max(cells, key=push).cell
    text = (
        f"{max(above, below)} of {replicated.succeeded} refits put the total's VaR at {total.level} {side} the "
        f"estimate, most of all through this cell, so the interval is likely to miss the truth; {_REMEDY}"
    )
    return [warning("refits-one-sided", text).on(cell=culprit, dependence=total.dependence)]


def _wide_range_notes(total: RiskRow, replicated: Replicated, remedy: str) -> list[Note]:
    refits = spread(replicated.values[label("var", total.dependence, TOTAL, total.level)])
    if not refits.high > _WIDE * refits.low > 0:
        return []
    factor = f"{refits.high / refits.low:.0f}" if refits.high < 1000 * refits.low else "over 1,000"
    text = (
        f"the data leave VaR at {total.level} uncertain by a factor of {factor}; "
        f"quote its range with it. It would narrow with {remedy}"
    )
    return [warning("wide-estimation-range", text).on(cell=TOTAL, dependence=total.dependence)]


def doubt_notes(
    job: Job, calibration: Calibration, risk: Sequence[RiskRow], replicated: Replicated | None
) -> list[Note]:
    """At the highest level. Each kind is told once, for the first dependence model that shows it."""
    separate = _separate_cells(calibration)
    top = max(row.level for row in risk)
    at_top = [row for row in risk if row.level == top]
    notes: dict[str, Note] = {}
    for total in (row for row in at_top if row.cell == TOTAL):
        cells = [row for row in at_top if row.dependence == total.dependence and row.cell in separate]
        found = []
        if replicated and calibration.record:
            found += _wide_range_notes(total, replicated, Remedies.of(job, calibration, TOTAL).for_a_wide_range())
        if cells:
            found += _dominant_cell_notes(calibration, total, cells, replicated)
        if cells and replicated:
            found += _one_sided_notes(calibration, total, cells, replicated)
        for note in found:
            notes.setdefault(note.code, note)
    return list(notes.values())


class Doubts(Analysis):
    def add_tables(self, run: FilledRun) -> None:
        settings = run.job.bootstrap
        replicated = Replicated.read(run.stores["bootstrap"], settings.max_failures) if settings else None
        run.outputs.notes += doubt_notes(run.job, run.calibration, run.outputs.rows(RiskRow), replicated)
