"""A row of each output table. The fields are the columns, in order; see csv_files.py for those with parts.

A new column goes last and has a default, which is what a run stored without it reads as.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import ClassVar, NamedTuple

from ghdask.interval import Interval


class TableRow:
    # The file's name, without ".csv".
    table: ClassVar[str]


@dataclass(frozen=True)
class RiskRow(TableRow):
    table = "risk"

    dependence: str
    cell: str
    level: float
    method: str
    mean: float
    var: Interval
    es: Interval
    es_sample: float
    car: float
    note: str

    @property
    def measures(self) -> dict[str, Interval]:
        """Each field with an interval is a risk measure, and is reported as one."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Interval)}


@dataclass(frozen=True)
class NetRow(RiskRow):
    table = "net"


@dataclass(frozen=True)
class PrecisionRow(TableRow):
    table = "precision"

    dependence: str
    # "gross" or "net".
    basis: str
    level: float
    method: str
    draws: int
    # Half of VaR's 95% interval, over VaR.
    precision: float


@dataclass(frozen=True)
class CoverRow(TableRow):
    table = "covers"

    cover: str
    mean_recovery: float
    premium: float
    attachment_probability: float
    exhaustion_probability: float
    dependence: str
    method: str
    mean_recovery_low: float
    mean_recovery_high: float


@dataclass(frozen=True)
class ScenarioRow(TableRow):
    table = "scenarios"

    scenario: str
    years: float
    amount: float
    model_years: float
    var_without: float
    var_with: float
    dependence: str
    level: float
    cell: str


@dataclass(frozen=True)
class AllocationRow(TableRow):
    table = "allocation"

    dependence: str
    cell: str
    level: float
    es_contribution: float
    es_low: float = math.nan
    es_high: float = math.nan
    var_contribution: float = math.nan
    var_low: float = math.nan
    var_high: float = math.nan

    @property
    def measures(self) -> dict[str, Interval]:
        return {
            "var": Interval(self.var_contribution, self.var_low, self.var_high),
            "es": Interval(self.es_contribution, self.es_low, self.es_high),
        }


@dataclass(frozen=True)
class BoundsRow(TableRow):
    table = "bounds"

    level: float
    best: float
    comonotone: float
    worst: float


@dataclass(frozen=True)
class DiversificationRow(TableRow):
    table = "diversification"

    dependence: str
    level: float
    sum_of_var: float
    var: float
    benefit: float
    share: float


@dataclass(frozen=True)
class ParameterRow(TableRow):
    table = "fit"

    cell: str
    part: str
    family: str
    parameter: str
    value: float
    se: float


@dataclass(frozen=True)
class FitQuality:
    """The columns that goodness.csv and comparison.csv share."""

    family: str
    estimator: str
    losses: int
    below_threshold: float
    loglik: float
    aic: float
    bic: float
    ks: float
    ad: float
    ks_p: float
    ad_p: float
    failed_refits: int


@dataclass(frozen=True)
class GoodnessRow(TableRow):
    table = "goodness"

    cell: str
    fit: FitQuality
    dispersion: float
    dispersion_p: float


@dataclass(frozen=True)
class ValidationRow(TableRow):
    table = "validation"

    cell: str
    check: str
    observed: float
    model: float
    p: float
    verdict: str
    # Only the total's worst year depends on it.
    dependence: str


@dataclass(frozen=True)
class YearRow(TableRow):
    table = "years"

    # The month in which the year starts.
    start: str
    total: float


@dataclass(frozen=True)
class SelectionRow(TableRow):
    table = "selection"

    cell: str
    rank: int
    family: str
    loglik: float
    aic: float
    bic: float
    level: float
    var: float
    note: str


@dataclass(frozen=True)
class PoolingRow(TableRow):
    table = "pooling"

    cell: str
    # "internal" or "external".
    source: str
    losses: int
    # The likeliest, or that of the fitted law where it has just one.
    family: str
    # The one loss in 100,000: by the cell's own losses alone, as fitted, and the second over the first.
    # That ratio holds both the shrinkage towards the other cells and the step up to the common percentile.
    far_loss_alone: float
    far_loss: float
    pull: float
    # The posterior probability of an infinite mean.
    infinite_mean: float
    # The posterior probability of each family that `auto` averages over, in a column named for the family.
    weights: dict[str, float]


@dataclass(frozen=True)
class TailStartRow(TableRow):
    table = "tail_starts"

    cell: str
    start: float
    # The number of losses that the tail is fitted to.
    losses: int
    weight: float
    # The cell's VaR at `level` if this were its only start.
    var: float
    level: float
    # "internal" or "external".
    source: str
    misfit: float
    # The importance sampler's effective sample size.
    effective_points: float


@dataclass(frozen=True)
class TailCheckRow(TableRow):
    table = "tail_checks"

    cell: str
    # `amount` is the loss with this rank, from the largest.
    rank: int
    amount: float
    # The number of losses above the amount where the model expects more, and from the amount up where it expects fewer.
    observed: int
    expected: float
    p: float
    verdict: str


@dataclass(frozen=True)
class ComparisonRow(TableRow):
    table = "comparison"

    cell: str
    fit: FitQuality
    # The quantile of one recorded loss, by level.
    var: dict[float, float]
    note: str


@dataclass(frozen=True)
class PredictionRow(TableRow):
    table = "prediction"

    cell: str
    measure: str
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class PairRow(TableRow):
    table = "dependence"

    dependence: str
    tree: int
    first: str
    second: str
    given: str
    family: str
    rotation: int
    parameters: str
    tau: float
    lower_tail: float
    upper_tail: float


@dataclass(frozen=True)
class CopulaTestRow(TableRow):
    table = "copula_tests"

    dependence: str
    test: str
    statistic: float
    p: float
    replications: int


# The first change of sensitivity.csv, against which the ratios are taken.
UNCHANGED = "none"
# A change that moves VaR by more than this factor is remarked on.
LARGE_MOVE = 2


@dataclass(frozen=True)
class SensitivityRow(TableRow):
    table = "sensitivity"

    change: str
    cell: str
    dependence: str
    level: float
    var: float
    ratio: float


@dataclass(frozen=True)
class BacktestRow(TableRow):
    table = "backtest"

    dependence: str
    # The month in which the period starts.
    start: str
    observed: float
    transform: float


# The test "upper-tail" counts the transforms above this.
UPPER_TAIL = 0.95


@dataclass(frozen=True)
class BacktestTestRow(TableRow):
    table = "backtest_tests"

    dependence: str
    test: str
    periods: int
    statistic: float
    p: float


@dataclass(frozen=True)
class Spread:
    """Of a figure over replications: their mean and standard deviation, and a 95% interval."""

    mean: float
    se: float
    low: float
    high: float


# A measure of bootstrap.csv that has an estimate alone.
PREDICTIVE_VAR = "predictive_var"
# Put before "var" and "es" for the figures of net.csv.
NET = "net_"
MEASURE_NAMES = {"var": "VaR", "es": "ES", "net_var": "net VaR", "net_es": "net ES", PREDICTIVE_VAR: "predictive VaR"}


def measure_title(measure: str) -> str:
    """As people write it. One that is not an abbreviation needs no entry above."""
    return MEASURE_NAMES.get(measure, measure.replace("_", " "))


def measure_name(measure: str, is_net: bool) -> str:
    return NET + measure if is_net else measure


@dataclass(frozen=True)
class BootstrapRow(TableRow):
    table = "bootstrap"

    dependence: str
    cell: str
    measure: str
    # NaN for a parameter.
    level: float
    estimate: float
    spread: Spread

    @property
    def interval(self) -> Interval:
        return Interval(self.estimate, self.spread.low, self.spread.high)


@dataclass(frozen=True)
class DifferenceRow(TableRow):
    table = "differences"

    first: str
    second: str
    measure: str
    level: float
    estimate: float
    spread: Spread


@dataclass(frozen=True)
class BaselRow(TableRow):
    table = "basel"

    business_indicator: float
    indicator_component: float
    mean_annual_loss: float
    years: float
    multiplier: float
    capital: float
    note: str


@dataclass(frozen=True)
class ReconciliationRow(TableRow):
    table = "reconciliation"

    # "data" or "data.external".
    source: str
    step: str
    cell: str
    year: str
    rows: int
    amount: float


class Sum(NamedTuple):
    rows: int = 0
    amount: float = 0.0


def sums_by_step(rows: Iterable[ReconciliationRow]) -> dict[str, Sum]:
    """Added as decimals, so that cents stay exact."""
    sums: dict[str, Sum] = {}
    for row in rows:
        so_far = sums.get(row.step, Sum())
        sums[row.step] = Sum(so_far.rows + row.rows, float(Decimal(repr(so_far.amount)) + Decimal(repr(row.amount))))
    return sums


def grouped(rows: Iterable[ReconciliationRow], field: str) -> dict[str, list[ReconciliationRow]]:
    groups: dict[str, list[ReconciliationRow]] = {}
    for row in rows:
        groups.setdefault(getattr(row, field), []).append(row)
    return dict(sorted(groups.items()))


# The driver of changes.csv that takes what the models' differences leave.
NOISE = "simulation noise"


@dataclass(frozen=True)
class ChangeRow(TableRow):
    table = "changes"

    dependence: str
    level: float
    measure: str
    driver: str
    effect: float
    se: float


@dataclass(frozen=True)
class ParameterChangeRow(TableRow):
    table = "parameter_changes"

    dependence: str
    level: float
    measure: str
    driver: str
    parameter: str
    effect: float
    se: float


@dataclass(frozen=True)
class TotalChangeRow(TableRow):
    table = "total_changes"

    dependence: str
    level: float
    measure: str
    old: float
    new: float
    change: float


@dataclass(frozen=True)
class WhatChangedRow(TableRow):
    table = "what_changed"

    # "job", "inputs", "model" or "versions".
    section: str
    key: str
    old: str
    new: str


@dataclass(frozen=True)
class ScalingRow(TableRow):
    table = "scaling"

    mode: str
    workers: int
    draws: int
    tasks: int
    seconds: float
    sampling: float
    writing: float
    reducing: float
    scheduling: float
    task_cost: float
    speedup: float
    efficiency: float
    # Of the bootstrap.
    replications: int = 0
    # All of the job that `seconds` leaves out: the fit, the checks, the tables and the report.
    rest: float = math.nan
    whole: float = math.nan
    predicted: float = math.nan
    limit: str = ""
