"""The model against periods that it has not seen: fit the past, score the next year's periods, and roll on.

A period's score is its randomised probability integral transform F(x-) + U P(X = x), where x is its total, F the law
of that total under the earlier fit, and U uniform. The scores of a true model are independent and uniform (Diebold,
Gunther and Tay 1998, "Evaluating density forecasts with applications to financial risk management").
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.analyses.analysis import Analysis, Basis, FilledRun
from ghdask.analyses.validation.outcomes import batch_of_cases, outcomes
from ghdask.engine.batch import Batch, Trial
from ghdask.engine.replications import Replications, label
from ghdask.errors import InputError
from ghdask.fitting.calibration import Calibration
from ghdask.job.schema import Job
from ghdask.notes import Note, chance_text, info, warning
from ghdask.numerics import Floats
from ghdask.records.record import Record
from ghdask.results.rows import UPPER_TAIL, BacktestRow, BacktestTestRow
from ghdask.sampling.streams import BLOCK, generator
from ghdask.simulation.simulator import Simulator

FEWEST_YEARS_FITTED = 3
REJECTED_AT = 0.01
# A transform then has a standard error of at most 0.0014.
_DRAWS = 32 * BLOCK
# Sums of the same amounts in another order are the same total.
_ROUNDING = 1e-12


def _probability_integral_transform(observed: float, simulated: Floats, uniform: float) -> float:
    """The observed total counts as one more draw, which makes it exactly uniform."""
    margin = _ROUNDING * abs(observed)
    below = np.count_nonzero(simulated < observed - margin)
    equal = np.count_nonzero(simulated <= observed + margin) - below
    return float(below + uniform * (equal + 1)) / (simulated.size + 1)


def _tests(dependence: str, transforms: Sequence[float]) -> list[BacktestTestRow]:
    """Kolmogorov and Smirnov's test, and the one-sided binomial test of the count in the upper tail."""
    from scipy import stats

    count = len(transforms)
    if not count:
        return [BacktestTestRow(dependence, test, 0, math.nan, math.nan) for test in ("uniform", "upper-tail")]
    uniform = stats.kstest(transforms, "uniform")
    in_tail = sum(transform > UPPER_TAIL for transform in transforms)
    tail_p = stats.binom.sf(in_tail - 1, count, 1 - UPPER_TAIL)
    return [
        BacktestTestRow(dependence, "uniform", count, float(uniform.statistic), float(uniform.pvalue)),
        BacktestTestRow(dependence, "upper-tail", count, float(in_tail), float(tail_p)),
    ]


def _rejection(test: BacktestTestRow, period: str) -> Note:
    if test.test == "upper-tail":
        text = (
            f"in the backtest, {test.statistic:.0f} of {test.periods} {period}s exceeded the {UPPER_TAIL:.0%} quantile "
            f"of the fit to earlier years ({chance_text(test.p, 2)}), so the VaR may be too low; look in "
            "backtest.csv for a trend and fit the recent years (data.start), or try a heavier tail or more "
            "dependence"
        )
    else:
        text = (
            f"in the backtest, the {test.periods} {period}s do not follow the fits to earlier years "
            f"({chance_text(test.p, 2)}); look in backtest.csv for a trend or a break and fit the years after it "
            "(data.start), or try another frequency, severity or dependence"
        )
    return warning("backtest-rejected", text).on(dependence=test.dependence)


def _years_to_score(record: Record) -> list[list[int]]:
    """The whole periods of each year after the first fit. Years count from the record's first period."""
    if record.periods is None:
        raise InputError("backtest: the losses have no dates; give the date column of [data], or remove the key")
    a_year = record.periods_a_year
    size = record.coverage.size
    first_years = max(FEWEST_YEARS_FITTED, math.ceil(size / a_year / 2))
    years = []
    for start in range(first_years * a_year, size, a_year):
        periods = range(start, min(start + a_year, size))
        if whole := [period for period in periods if record.coverage[period] == 1]:
            years.append(whole)
    if not years or size < (FEWEST_YEARS_FITTED + 1) * a_year:
        raise InputError(
            f"backtest: the record covers {record.years:.3g} years, and it takes {FEWEST_YEARS_FITTED} to fit and "
            "one more to score; give a longer record, or remove the key"
        )
    return years


class Backtest(Analysis):
    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return job.backtest

    def __init__(self, basis: Basis) -> None:
        original = basis.calibration
        if original.record is None:
            raise InputError("backtest: there are no losses to score; add a [data] table, or remove the key")
        if not original.fitted:
            raise InputError("backtest: every cell is declared, so there is no fit to test; remove the key")
        self.specification = original.specification
        self.record = original.record
        self.external = original.external
        self.seed = basis.job.seed
        # The periods of each scored year. Its fit is to every period before them.
        self.years = _years_to_score(original.record)

    def batches(self, basis: Basis) -> list[Batch]:
        """A replication for each scored year."""
        quantities = []
        for place in range(self.record.periods_a_year):
            quantities.append(label("observed", place))
            quantities += [label("transform", dependence, place) for dependence in self.specification.dependence]
        work = Replications(quantities, self._replicate)
        starts = [self.record.start_of(periods[0]) for periods in self.years]
        # The last year's fit is the longest, and the likeliest to succeed.
        trial = Trial(partial(work, len(starts) - 1, len(starts)), len(starts))
        return [batch_of_cases(basis, "backtest", work, starts, [trial])]

    def _replicate(self, number: int) -> dict[str, float]:
        periods = self.years[number]
        earlier = Calibration.of(self.specification, self.record.first(periods[0]), self.external)
        # Declared cells and shocks were not learnt from the record, so it does not score them.
        observation = earlier.observed_model(self.record).only(earlier.fitted)
        totals = sum(earlier.model.cells[name].weight * self.record.totals(name) for name in earlier.fitted)
        observed = dict(zip(self.record.runs(1).ravel().tolist(), np.asarray(totals).tolist(), strict=True))
        simulated: dict[Hashable, Floats] = {}
        values = {}
        for place, period in enumerate(periods):
            kind = observation.kind_of(np.array([period]))
            if kind not in simulated:
                model = replace(observation.model_of(np.array([period])), shocks={})
                simulated = {kind: Simulator(AggregateLaws(model), self.seed).draw_totals(0, _DRAWS)}
            values[label("observed", place)] = observed[period]
            uniform = generator(self.seed, "backtest", "", period).random()
            for dependence, draws in zip(self.specification.dependence, simulated[kind], strict=True):
                score = _probability_integral_transform(observed[period], draws, uniform)
                values[label("transform", dependence, place)] = score
        return values

    def _scope_notes(self) -> list[Note]:
        if not self.specification.declared and not self.specification.shocks:
            return []
        return [info("backtest-fitted-only", "the backtest's totals leave out declared cells and shocks")]

    def add_tables(self, run: FilledRun) -> None:
        scored = list(zip(self.years, outcomes(run.stores["backtest"]), strict=True))
        for periods, outcome in scored:
            if outcome.failure is not None:
                text = (
                    f"the backtest has no scores for the year from {self.record.start_of(periods[0])}, "
                    f"as the years before it could not be fitted: {outcome.failure}"
                )
                run.outputs.notes.append(warning("backtest-year-not-scored", text))
        rows = []
        tests = []
        for dependence in self.specification.dependence:
            own = []
            for periods, outcome in scored:
                for place, period in enumerate(periods):
                    observed = outcome.values[label("observed", place)]
                    transform = outcome.values[label("transform", dependence, place)]
                    own.append(BacktestRow(dependence, self.record.start_of(period), observed, transform))
            rows += own
            tests += _tests(dependence, [row.transform for row in own if not math.isnan(row.transform)])
        run.outputs.add(rows)
        run.outputs.add(tests)
        run.outputs.notes += self._scope_notes()
        run.outputs.notes += [_rejection(test, self.record.period) for test in tests if test.p < REJECTED_AT]
