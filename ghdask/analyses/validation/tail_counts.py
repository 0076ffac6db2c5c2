"""tail_checks.csv: how many losses exceed each of a few large amounts, beside the number that the model expects.

Given the n recorded losses, the number above an amount is binomial with mean n S(amount). It is tested as a Poisson
count, which errs towards passing. The amounts are the record's own largest, 5th, 15th and 40th largest losses. The
verdicts hold the family-wise error rate by Bonferroni's correction, as in against_record.py.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import pdtr, pdtrc

from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.analyses.validation.against_record import ALARM, PASS, WARNING
from ghdask.analyses.validation.checks import two_sided
from ghdask.analyses.validation.remedies import Remedies
from ghdask.analyses.verdict import MATERIAL_SHARE, capital_shares
from ghdask.fitting.auto.sample import boundaries
from ghdask.names import TOTAL
from ghdask.notes import Note, alarm, amount_text, chance_text, warning
from ghdask.records.observe import WHOLE_RECORD, ObservedCell
from ghdask.results.rows import TailCheckRow

_RANKS = (1, 5, 15, 40)
# The chance that a sound model is contradicted anywhere.
_FALSE_FLAGS = 0.004
# A count must also be off by this factor. A smaller misfit can be significant, and still leave capital defensible.
_LEAST_FACTOR = 2


def _rows(name: str, cells: Sequence[ObservedCell], allowed: float, verdict: str) -> Iterator[TailCheckRow]:
    """`allowed` is these checks' share of the false flags, and `verdict` that of one which fails."""
    losses = np.sort(np.concatenate([cell.record.amounts[cell.name] for cell in cells]))
    laws = [(cell.record.amounts[cell.name].size, cell.severity_in(WHOLE_RECORD)) for cell in cells]
    middles, _ = boundaries(losses)

    def expected_above(amount: float) -> float:
        return sum(count * float(law.sf(amount)) for count, law in laws)

    for rank in (rank for rank in _RANKS if 2 * rank <= losses.size):
        amount = float(losses[-rank])
        # A tied amount may be rounded, so it stands for all up to halfway to its neighbours.
        low, high = np.nextafter(amount, 0), amount
        if np.sum(losses == amount) > 1:
            low = middles[middles < amount].max(initial=-np.inf) if amount > losses[0] else -np.inf
            high = middles[middles > amount].min() if amount < losses[-1] else 1.5 * amount
        above, reaching = int(np.sum(losses > amount)), int(np.sum(losses >= amount))
        expected_high, expected_low = expected_above(high), expected_above(low)
        as_few, as_many = float(pdtr(above, expected_high)), float(pdtrc(reaching - 1, expected_low))
        observed, expected = (above, expected_high) if as_few < as_many else (reaching, expected_low)
        p = two_sided(as_few, as_many)
        is_far = max(observed, expected) > _LEAST_FACTOR * min(observed, expected)
        fails = is_far and p < allowed / len(_RANKS)
        yield TailCheckRow(name, rank, amount, observed, expected, p, verdict if fails else PASS)


def _note(row: TailCheckRow, remedies: Remedies) -> Note:
    is_too_heavy = row.expected > row.observed
    amount = amount_text(row.amount)
    where = f"above {amount}" if is_too_heavy else f"of {amount} or more"
    expected = f"{row.expected:.3g} ({chance_text(row.p)})"
    fact = f"the record has {row.observed:,} losses {where}, where the model expects {expected}"
    if is_too_heavy:
        text = f"{fact}, so its tail is too heavy and capital too high; {remedies.for_too_heavy_a_tail()}"
    else:
        text = f"{fact}, so its tail is too light and capital too low; {remedies.for_too_light_a_tail()}"
    note = alarm("tail-contradicted", text) if row.verdict == ALARM else warning("cell-tail-contradicted", text)
    return note.on(cell=row.cell)


def tail_checks(cells: Mapping[str, ObservedCell], shares: Mapping[str, float]) -> list[TailCheckRow]:
    """A cell's failure is an alarm only if it has a material share of capital."""
    rows = list(_rows(TOTAL, list(cells.values()), _FALSE_FLAGS / 2, ALARM))
    for name, cell in cells.items() if len(cells) > 1 else ():
        verdict = ALARM if shares.get(name, 0) >= MATERIAL_SHARE else WARNING
        rows += _rows(name, [cell], _FALSE_FLAGS / 2 / len(cells), verdict)
    return rows


class TailCounts(Analysis):
    def add_tables(self, run: FilledRun) -> None:
        record = run.calibration.record
        if record is None:
            return
        observed = run.calibration.observed_model(record).cells
        cells = {
            name: cell
            for name, cell in observed.items()
            if cell.is_compound and cell.cell.weight and record.amounts[name].size
        }
        if not cells:
            return
        rows = tail_checks(cells, capital_shares(run.outputs, run.calibration.model))
        run.outputs.add(rows)
        failed = sorted((row for row in rows if row.verdict != PASS), key=lambda row: -row.p)
        for row in {row.cell: row for row in failed}.values():  # Each cell's worst.
            run.outputs.notes.append(_note(row, Remedies.of(run.job, run.calibration, row.cell)))
