"""validation.csv and years.csv: the model behind the capital, observed like its record, against that record.

The verdicts hold the family-wise error rate by Bonferroni's correction. The total's checks share one half of the
allowed false flags, and all the cells' checks the other.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.compound import FINE, REFIT
from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.analyses.validation.checks import Checks, Finding
from ghdask.analyses.validation.remedies import Remedies
from ghdask.errors import InputError, RunError
from ghdask.mapping import spread
from ghdask.names import TOTAL
from ghdask.notes import Note, alarm, amount_text, chance_text, info, warning
from ghdask.numerics import Floats
from ghdask.records.observe import WHOLE_RECORD, Observation, ObservedCell
from ghdask.records.record import Record
from ghdask.results.outputs import Outputs
from ghdask.results.rows import ValidationRow, YearRow
from ghdask.sampling.streams import BLOCK
from ghdask.simulation.simulator import Simulator

PASS, WARNING, ALARM = "pass", "warning", "alarm"
# The chance that a sound model gets any warning, and any alarm.
_FALSE_WARNINGS, _FALSE_ALARMS = 0.06, 0.006
# Only a record that is worse than the model allows shows that capital is too low.
_CAN_ALARM = ("mean", "worst-year", "largest-loss")
# A heavy tail can make any low mean likely, so a modelled mean is also questioned at this many times the observed.
_FAR_ABOVE = 4
# That is only for a cell with this many losses, whose excess is this share of the observed total.
_ENOUGH_LOSSES, _MATERIAL = 50, 0.25
_MOST_DRAWS = 2**18


class Validation(Analysis):
    def add_tables(self, run: FilledRun) -> None:
        if record := run.calibration.record:
            draws = min(run.stores["results"].layout.size or run.job.draws, _MOST_DRAWS)
            remedies = partial(Remedies.of, run.job, run.calibration)
            validate(run.outputs, run.calibration.observed_model(record), draws, run.job.seed, remedies)


def validate(
    outputs: Outputs, observation: Observation, draws: int, seed: int, remedies_for: Callable[[str], Remedies]
) -> None:
    """`draws` years are simulated for each dependence model with a copula or shocks."""
    observation = observation.only([name for name, cell in observation.cells.items() if _has_a_whole_count(cell)])
    if not observation.cells:
        return
    names = list(observation.cells)
    # The total is first, as it takes longest.
    of_total, *of_cells = spread("cells validated", partial(_findings, observation), [TOTAL, *names])
    findings = dict(zip(names, of_cells, strict=True))
    total = Checks(observation, is_total=True)
    try:
        simulated = _simulated_years(total, observation, draws, seed) if total.yearly_totals.any() else {}
    except (InputError, RunError) as refusal:  # A method without draws can serve a model that cannot be simulated.
        simulated = {}
        text = f"the worst year is judged as if cells were independent, as their years cannot be simulated: {refusal}"
        outputs.notes.append(info("checks-missing", text))
    findings[TOTAL] = _with_worst_years(of_total, total, observation, simulated)

    rows = []
    for name, own in findings.items():
        own = [finding for finding in own if not math.isnan(finding.p)]
        share = 0.5 if name == TOTAL else 0.5 / len(names)
        weight = 1.0 if name == TOTAL else observation.model.cells[name].weight
        loss_count = sum(total.loss_counts.values()) if name == TOTAL else total.loss_counts[name]
        for finding in own:
            verdict = _verdict(finding, own, share)
            if verdict == PASS and _is_far_above(finding, weight, loss_count, total.mean_year):
                verdict = WARNING
                finding = replace(finding, is_high=False)
            rows.append(
                ValidationRow(
                    name, finding.check, finding.observed, finding.model, finding.p, verdict, finding.dependence
                )
            )
            # A lone cell's checks are the total's, and are told once.
            if verdict != PASS and (name == TOTAL or len(observation.model.cells) > 1):
                note = _note_on(finding, verdict == ALARM, remedies_for(name), observation.record.years)
                outputs.notes.append(note.on(cell=name, dependence=finding.dependence))
    outputs.add(rows)
    starts = [observation.record.start_of(year[0]) for year in total.years]
    outputs.add([YearRow(start, amount) for start, amount in zip(starts, total.yearly_totals, strict=True)])
    outputs.notes += _missing_check_notes(observation.record, len(total.years))


def _has_a_whole_count(cell: ObservedCell) -> bool:
    """A table of counts may be too long over the whole record."""
    try:
        cell.count_in(WHOLE_RECORD)
    except InputError:
        return False
    return True


def _findings(observation: Observation, name: str) -> list[Finding]:
    """The total's lack its worst year, which may need a simulation."""
    if name == TOTAL:
        return Checks(observation, is_total=True).findings()
    checks = Checks(observation.only([name]), is_total=False)
    if not checks.has_losses:
        return []
    mean, *others = checks.findings()
    return [mean, checks.worst_year(), *others] if checks.yearly_totals.any() else [mean, *others]


def _with_worst_years(
    findings: list[Finding], checks: Checks, observation: Observation, simulated: Mapping[str, list[Floats]]
) -> list[Finding]:
    mean, *others = findings
    if not checks.yearly_totals.any():
        return [mean, *others]
    worst_years = [
        replace(checks.worst_year(simulated.get(name, ())), dependence=name) for name in observation.model.dependence
    ]
    return [mean, *worst_years, *others]


def _totals(simulator: Simulator, span: tuple[int, int]) -> Floats:
    return simulator.draw_totals(*span)


def _simulated_years(checks: Checks, observation: Observation, draws: int, seed: int) -> dict[str, list[Floats]]:
    """For each dependence model with a copula or shocks, the sorted totals of each kind of year.

    The worst year's p-value pools the kinds, so they share the draws between them.
    """
    model = observation.model
    names = [name for name in model.dependence if model.shocks or len(observation.only(model.joined(name)).cells) > 1]
    simulated: dict[str, list[Floats]] = {name: [] for name in names}
    # Years like next year's share the run's own tables. Each of many kinds needs new ones, so those are cheaper.
    tolerance = FINE if len(checks.like_years) == 1 else REFIT
    start = 0
    for like in checks.like_years if names else []:
        size = max(draws * like.years // len(checks.years), min(draws, BLOCK))
        laws = AggregateLaws(observation.model_of(like.periods), tolerance)
        spans = [(first, min(first + BLOCK, start + size)) for first in range(start, start + size, BLOCK)]
        totals = np.hstack(spread("years simulated", partial(_totals, Simulator(laws, seed, names)), spans))
        for name, own in zip(names, totals, strict=True):
            simulated[name].append(np.sort(own))
        start += BLOCK * math.ceil(size / BLOCK)
    return simulated


def _verdict(finding: Finding, family: list[Finding], share: float) -> str:
    """The findings of `family` have this share of the false flags between them."""
    if finding.check in _CAN_ALARM and finding.is_high:
        can_alarm = sum(one.check in _CAN_ALARM for one in family)
        # Only the high side can be an alarm, which halves its rate.
        if finding.p < 2 * share * _FALSE_ALARMS / can_alarm:
            return ALARM
    return WARNING if finding.p < share * _FALSE_WARNINGS / len(family) else PASS


def _is_far_above(mean: Finding, weight: float, losses: int, observed_total: float) -> bool:
    excess = weight * (mean.model - mean.observed) if weight else 0.0
    is_far = mean.check == "mean" and mean.model > _FAR_ABOVE * mean.observed
    return is_far and losses >= _ENOUGH_LOSSES and excess > _MATERIAL * observed_total


def _missing_check_notes(record: Record, years: int) -> list[Note]:
    if record.periods is None:
        text = (
            "the record has no dates, so its worst year, its trends, clustering and the variance of yearly counts "
            "cannot be checked; give data.date"
        )
    elif years == 0:
        text = "the record has no whole year, so its worst year and the variance of yearly counts cannot be checked"
    elif years < 3:
        text = "the record has under three whole years, so the variance of yearly counts cannot be checked"
    else:
        return []
    return [info("checks-missing", text)]


def _size_note(finding: Finding, is_alarm: bool, remedies: Remedies) -> Note:
    observed = amount_text(finding.observed)
    chance = chance_text(finding.p)
    if finding.check == "mean":
        modelled = "infinite" if finding.model == float("inf") else amount_text(finding.model)
        fact = f"the mean year is {modelled} in the model and {observed} in the record ({chance})"
    else:
        subject = "worst year" if finding.check == "worst-year" else "largest loss"
        side = "more" if finding.is_high else "less"
        fact = f"the {subject}, {observed}, is far {side} than the model expects of such a record ({chance})"
    if not finding.is_high:
        return warning("model-above-record", f"{fact}, so capital may be too high; {remedies.for_too_heavy_a_tail()}")
    remedy = remedies.for_a_bad_year() if finding.check == "worst-year" else remedies.for_too_light_a_tail()
    if is_alarm:
        return alarm("record-refutes-model", f"{fact}, so capital is too low; {remedy}")
    return warning("record-above-model", f"{fact}; {remedy}")


def _trend_note(finding: Finding, remedies: Remedies, years: float) -> Note:
    change = f"{'rise' if finding.is_high else 'fall'} by {abs(finding.observed - 1):.1%} a year beyond the model"
    change += f" ({chance_text(finding.p)})"
    # The model stands for the middle of the record, and capital is for the year after it.
    effect = math.expm1(min(abs(math.log(finding.observed)) * (years + 1) / 2, 10)) if finding.observed > 0 else None
    if finding.check == "amount-trend":
        return warning("amount-trend", f"the amounts {change}; {remedies.for_a_trend_in_amounts()}", effect)
    return warning("count-trend", f"the counts have a trend: they {change}; {remedies.for_a_trend_in_counts()}", effect)


def _note_on(finding: Finding, is_alarm: bool, remedies: Remedies, years: float) -> Note:
    if finding.check in _CAN_ALARM:
        return _size_note(finding, is_alarm, remedies)
    if finding.check in ("trend", "amount-trend"):
        return _trend_note(finding, remedies, years)
    chance = chance_text(finding.p)
    if finding.check == "clustering":
        fact = f"the counts of neighbouring periods have a correlation of {finding.observed:.2f} ({chance})"
        return warning("clustering", f"{fact}, as with seasons or crises; {remedies.for_scattered_counts()}")
    observed, modelled = amount_text(finding.observed), amount_text(finding.model)
    fact = f"yearly counts have a variance of {observed}, and the model's is {modelled} ({chance})"
    remedy = remedies.for_scattered_counts() if finding.is_high else remedies.for_even_counts()
    return warning("count-variance", f"{fact}; {remedy}")
