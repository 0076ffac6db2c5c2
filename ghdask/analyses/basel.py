"""basel.csv: the Basel standardised approach to operational-risk capital (Basel Framework, OPE25).

Capital = BIC * ln(e - 1 + (LC / BIC)^0.8). BIC is a marginal rate on the business indicator, and LC is 15 times the
mean annual loss over ten years. The formulas are in euros, and the table is in the units of the losses.
"""

import math

import numpy as np

from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.fitting.calibration import INTERNAL, Calibration
from ghdask.job.schema import Basel, Job
from ghdask.notes import Note, texts, warning
from ghdask.numerics import Floats
from ghdask.records.loss_file import Loaded
from ghdask.results.outputs import Outputs
from ghdask.results.rows import BaselRow

# Each bucket of the business indicator: its start, its end and its marginal rate.
_BUCKETS = ((0.0, 1e9, 0.12), (1e9, 30e9, 0.15), (30e9, math.inf, 0.18))
_FIRST_BUCKET_END = _BUCKETS[0][1]
FEWEST_YEARS = 5
_YEARS = 10
# The smallest loss event that counts in the loss component (OPE25), unless a supervisor allows 100,000.
_FLOOR_IN_EUROS = 20_000


def indicator_component(business_indicator: float) -> float:
    component = 0.0
    for start, end, rate in _BUCKETS:
        in_bucket = max(min(business_indicator, end) - start, 0)
        component += rate * in_bucket
    return component


def loss_multiplier(business_indicator: float, mean_annual_loss: float, years: float) -> float:
    """The internal loss multiplier, ln(e - 1 + (LC / BIC)^0.8)."""
    if business_indicator <= _FIRST_BUCKET_END or years < FEWEST_YEARS:
        return 1.0
    loss_component = 15 * mean_annual_loss
    return math.log(math.e - 1 + (loss_component / indicator_component(business_indicator)) ** 0.8)


def _recent_events(loaded: Loaded) -> tuple[Floats, float]:
    """The loss events of the last ten years, whatever the modelling threshold, and the years that they cover."""
    record = loaded.record
    periods_a_year = record.periods_a_year
    first = max(record.coverage.size - _YEARS * periods_a_year, 0)
    years = float(record.coverage[first:].sum()) / periods_a_year
    return loaded.event_amounts[loaded.event_periods >= first], years


def _late_start_notes(amounts: Floats, floor: float, in_euros: int) -> list[Note]:
    """Where losses are recorded from the floor, the smallest is about one of their usual gaps above it.

    For evenly scattered losses, that first gap exceeds the next ten together once in 2^10 records.
    """
    if not amounts.size:
        return []
    lowest = np.sort(amounts)[:11]
    first_gap = lowest[0] - floor
    if first_gap <= min(lowest[-1] - lowest[0], floor) or first_gap <= floor / 1000:
        return []
    text = (
        f"the file's losses start at {lowest[0]:,.10g}, above Basel's floor of EUR {in_euros:,} ({floor:,.10g} in "
        "their units). If smaller ones went unrecorded, the loss component is too low; give basel.mean_annual_loss"
    )
    return [warning("basel-record-incomplete", text)]


def add_basel_table(outputs: Outputs, basel: Basel, calibration: Calibration) -> None:
    notes = []
    if basel.mean_annual_loss is not None:
        loss, years = basel.mean_annual_loss, float(_YEARS)
    elif INTERNAL in calibration.inputs:
        in_euros = basel.floor or _FLOOR_IN_EUROS
        floor = in_euros / basel.euros_per_unit
        amounts, years = _recent_events(calibration.inputs[INTERNAL])
        # fsum gives the same bits in any order of the rows.
        loss = math.fsum(amounts[amounts >= floor]) / years
        notes = _late_start_notes(amounts, floor, in_euros)
        if loss == 0:
            text = f"no loss reaches Basel's floor of EUR {in_euros:,}, so the loss component is 0"
            text += "; check basel.euros_per_unit"
            notes.append(warning("basel-no-losses", text))
    else:
        loss, years = math.nan, 0.0
    indicator_in_euros = basel.business_indicator * basel.euros_per_unit
    component = indicator_component(indicator_in_euros) / basel.euros_per_unit
    multiplier = loss_multiplier(indicator_in_euros, loss * basel.euros_per_unit, years)
    remarks = [texts(notes)] if notes else []
    if basel.multiplier:
        multiplier = 1.0
        remarks.append("the multiplier is 1, as the job chooses")
    elif years < FEWEST_YEARS:
        remarks.append("the multiplier is 1, as there are under five years of losses")
    elif indicator_in_euros <= _FIRST_BUCKET_END:
        remarks.append("the multiplier is 1, as the indicator is at most 1bn euros")
    capital = component * multiplier
    outputs.add([BaselRow(basel.business_indicator, component, loss, years, multiplier, capital, "; ".join(remarks))])
    outputs.notes += notes


class BaselTable(Analysis):
    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return job.basel is not None

    def add_tables(self, run: FilledRun) -> None:
        assert run.job.basel is not None
        add_basel_table(run.outputs, run.job.basel, run.calibration)
