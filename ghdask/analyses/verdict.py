"""Capital beside what it rests on: the worst years and the largest loss on record, the mean, and the experts' share.

These are rules of judgement, not tests of significance. docs/validation.md gives their rates of false alarms.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.analyses.validation.remedies import Remedies
from ghdask.distributions.quadrature import first_reaching
from ghdask.fitting.auto.fit import AutoFit
from ghdask.fitting.calibration import Calibration
from ghdask.model import Model
from ghdask.names import TOTAL
from ghdask.notes import Note, alarm, amount_text, warning
from ghdask.numerics import Floats
from ghdask.records.record import Record
from ghdask.results.headline import headline_of, shares_of
from ghdask.results.manifest import Grounds, Stretch
from ghdask.results.outputs import Outputs
from ghdask.results.rows import AllocationRow, RiskRow, ScenarioRow, ValidationRow

# From this share, a cell drives capital.
MATERIAL_SHARE = 0.25
# The years that count as recent, by the least level. A sound model exceeds its capital in them 1% or 3% of the time.
_RECENT = {0.999: 10, 0.99: 3}
# A model without a trend takes old years to be like next year, so at the first of those levels they count too.
_RECENT_WITHOUT_A_TREND = _RECENT | {0.999: 50}
# From this posterior probability, a mean under `auto` counts as infinite.
_PROBABLY_INFINITE = 0.5
# The modelled mean year may be this many times the record's, from so many losses.
_FAR_ABOVE, _ENOUGH_LOSSES = 3, 50
# Beyond this multiple of the worst year, capital rests on extrapolation alone.
_FAR_MULTIPLE = 50


def capital_shares(outputs: Outputs, model: Model) -> dict[str, float]:
    risk = outputs.rows(RiskRow)
    weights = {name: cell.weight for name, cell in model.cells.items()}
    return shares_of(headline_of(risk), risk, outputs.rows(AllocationRow), weights)


def _horizon(record: Record, model: Model) -> str:
    if model.periods == record.periods_a_year:
        return "year"
    return record.period if model.periods == 1 else f"stretch of {model.periods} {record.period}s"


def _period_totals(record: Record, model: Model) -> Floats:
    """Weighted as in the model. Where the business was larger than next year's, they are scaled down to it."""
    totals = np.zeros(record.coverage.size)
    for name, amounts in record.amounts.items():
        totals += model.cells[name].weight * np.bincount(record.periods_of(name), amounts, totals.size)
    return totals / np.maximum(record.conditions.exposure, 1)


def _worst_stretches(record: Record, model: Model) -> list[Stretch]:
    """Of the runs of periods as long as a draw, each that is worse than all the later ones."""
    totals = _period_totals(record, model)
    if record.periods is None:
        return [Stretch(total=float(totals.sum()) / max(record.length / model.periods, 1), start="", age=0)]
    sums = np.convolve(totals, np.ones(min(model.periods, totals.size)), "valid")
    later = np.append(np.maximum.accumulate(sums[::-1])[-2::-1], -np.inf)
    return [
        Stretch(total=float(sums[first]), start=record.start_of(first), age=(sums.size - 1 - first) / model.periods)
        for first in np.flatnonzero(sums > later).tolist()
    ]


def _single_loss(model: Model, level: float) -> float | None:
    """The amount that some one loss of a draw exceeds with the chance 1 - level; None where losses are too rare."""
    cells = [cell for cell in model.cells.values() if cell.weight]
    parts = [(cell.frequency.mean * model.periods, cell.severity) for cell in cells if cell.frequency and cell.severity]
    count = -math.log(level)
    if sum(rate for rate, _ in parts) <= count:
        return None
    # None of the cells can have more than the whole count above the answer, and one has at least an equal share.
    high = max(float(law.isf(min(count / len(parts) / rate, 1))) for rate, law in parts if rate)
    low = min(law.support()[0] for _, law in parts)

    def fewer_above(x: Floats) -> Floats:
        return -np.sum([rate * law.sf(x) for rate, law in parts], axis=0)

    return float(first_reaching(fewer_above, np.array([-count]), np.array([low]), np.array([high]))[0])


def _record_notes(grounds: Grounds, total: RiskRow) -> list[Note]:
    capital, worst = total.var.estimate, grounds.worst[0]
    by_level = _RECENT if grounds.has_trend else _RECENT_WITHOUT_A_TREND
    years = next((years for level, years in by_level.items() if total.level >= level), None)
    if years is None or not worst.total > 0:
        return []
    recent = next(one for one in grounds.worst if one.age <= years - 1)

    def fact(stretch: Stretch) -> str:
        when = f" from {stretch.start}" if stretch.start else ""
        lost = f"the record lost {amount_text(stretch.total)} in a {grounds.horizon}{when}"
        return f"{lost}, which is more than the capital of {amount_text(capital)}"

    if recent.total > capital:
        return [alarm("capital-exceeded", f"{fact(recent)}; {grounds.remedy_if_low}")]
    if worst.total > capital:
        text = f"{fact(worst)}; be ready to say why that cannot recur, or else {grounds.remedy_if_low}"
        return [warning("capital-once-exceeded", text, effect=math.inf)]
    if capital > _FAR_MULTIPLE * worst.total and grounds.assumed_share < MATERIAL_SHARE:
        text = (
            f"capital is {capital / worst.total:,.0f} times the worst {grounds.horizon} on record, so it rests on "
            f"losses far beyond any that were seen; {grounds.remedy_if_high}"
        )
        return [warning("capital-far-above-record", text)]
    return []


def add_level_verdict(outputs: Outputs, model: Model) -> None:
    """What depends on the highest level, and so is worked out again by a report at other levels."""
    manifest = outputs.manifest
    if manifest.grounds is None:
        return
    total = headline_of(outputs.rows(RiskRow))
    manifest.grounds.single_loss = _single_loss(model, total.level)
    notes = [note.on(cell=TOTAL) for note in _record_notes(manifest.grounds, total)]
    outputs.notes += notes
    manifest.level_notes += map(str, notes)


def _has_infinite_mean(calibration: Calibration, name: str) -> bool:
    cell = calibration.model.cells[name]
    laws = [law for count, law in cell.compounds() if count.mean]
    if all(law.support()[1] < math.inf for law in laws):
        return False
    fitted = calibration.fitted.get(name)
    fits = [fit for fit in (fitted.fit, fitted.external) if isinstance(fit, AutoFit)] if fitted else []
    is_probable = any(fit.posterior.chance_of_infinite_mean >= _PROBABLY_INFINITE for fit in fits)
    return is_probable or any(law.tail_index <= 1 for law in laws)


def _mean_notes(run: FilledRun, shares: Mapping[str, float]) -> list[Note]:
    calibration = run.calibration
    endless = [name for name in shares if _has_infinite_mean(calibration, name)]
    share = math.fsum(shares[name] for name in endless)
    if share >= MATERIAL_SHARE:
        text = (
            f"a tail so heavy that its mean is probably infinite makes {min(share, 1):.0%} of the capital, and nothing "
            f"bounds it; {Remedies.of(run.job, calibration, endless[0]).for_too_heavy_a_tail()}"
        )
        return [alarm("infinite-mean-drives-capital", text).on(cell=name) for name in endless]
    return _far_mean_notes(run, leaving_out=endless)


def _far_mean_notes(run: FilledRun, leaving_out: Collection[str]) -> list[Note]:
    calibration = run.calibration
    # A cap or a blend is the modeller's own word on the tail, and the mean may then follow it.
    blended = {scenario.cell for scenario in calibration.specification.scenarios.values()}
    means = {row.cell: row for row in run.outputs.rows(ValidationRow) if row.check == "mean"}
    excesses = {
        name: cell.weight * (means[name].model - means[name].observed)
        for name, cell in calibration.fitted.items()
        if name in means and name not in blended and cell.specification.cap is None and name not in leaving_out
    }
    losses = sum(calibration.fitted[name].fit.losses.size for name in excesses)
    if losses < _ENOUGH_LOSSES or TOTAL not in means:
        return []
    multiple = 1 + sum(excesses.values()) / means[TOTAL].observed if means[TOTAL].observed else 1
    if not multiple > _FAR_ABOVE:
        return []
    culprit = max(excesses, key=excesses.__getitem__)
    text = (
        f"its tail takes the model's mean year to {multiple:.3g} times the record's, "
        f"and nothing bounds it; {Remedies.of(run.job, calibration, culprit).for_too_heavy_a_tail()}"
    )
    return [alarm("mean-far-above-record", text).on(cell=culprit)]


def _assumed_shares(run: FilledRun, shares: Mapping[str, float]) -> dict[str, float]:
    """Of capital: each cell that is not fitted, and what each blended scenario adds."""
    calibration = run.calibration
    assumed = {name: share for name, share in shares.items() if name not in calibration.fitted}
    dependence = headline_of(run.outputs.rows(RiskRow)).dependence
    for row in run.outputs.rows(ScenarioRow):
        if row.dependence == dependence and row.cell in calibration.fitted and row.var_with > 0:
            assumed[row.scenario] = max(1 - row.var_without / row.var_with, 0.0)
    return {name: share for name, share in assumed.items() if math.isfinite(share)}


def _range_notes(run: FilledRun, certain: Mapping[str, float]) -> list[Note]:
    share = min(math.fsum(certain.values()), 1.0)
    if not run.job.bootstrap or share < MATERIAL_SHARE:
        return []
    is_scenario = not certain.keys().isdisjoint(run.calibration.specification.scenarios)
    remedy = "give each scenario its `uncertainty`" if is_scenario else "try other values with a [sweep]"
    fact = f"at level {max(run.job.levels)}, {share:.0%} of the capital comes from {', '.join(certain)}"
    text = f"{fact}, which its range takes as certain; {remedy}"
    return [warning("range-omits-assumptions", text, effect=share).on(cell=TOTAL)]


def _by_share_of_capital(note: Note, shares: Mapping[str, float]) -> Note:
    """A doubt about one cell can move only its part of the capital."""
    share = shares.get(note.cell, math.nan)
    return note if math.isnan(share) else replace(note, effect=note.effect * max(share, 0.0))


class Verdict(Analysis):
    def add_tables(self, run: FilledRun) -> None:
        calibration, outputs = run.calibration, run.outputs
        model, record = calibration.model, calibration.record
        shares = capital_shares(outputs, model)
        if record is not None:
            assumed = _assumed_shares(run, shares)
            doubted = calibration.specification.uncertain_scenarios
            certain = {name: share for name, share in assumed.items() if name not in doubted}
            remedies = Remedies.of(run.job, calibration, TOTAL)
            outputs.manifest.grounds = Grounds(
                horizon=_horizon(record, model),
                worst=_worst_stretches(record, model),
                has_trend=any(cell.specification.trend for cell in calibration.fitted.values()),
                largest_loss=max(float(amounts.max(initial=0)) for amounts in record.amounts.values()),
                shares_at=max(run.job.levels),
                assumed_share=min(math.fsum(assumed.values()), 1.0),
                certain_share=min(math.fsum(certain.values()), 1.0),
                remedy_if_low=remedies.for_exceeded_capital(),
                remedy_if_high=remedies.for_too_heavy_a_tail(),
            )
            add_level_verdict(outputs, model)
            outputs.notes += _mean_notes(run, shares) + _range_notes(run, certain)
        outputs.notes = [_by_share_of_capital(note, shares) for note in outputs.notes]
