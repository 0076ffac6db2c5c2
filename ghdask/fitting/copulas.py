"""The job's [dependence.NAME] tables, and the fit of a copula to a record's periods.

A copula is fitted to pseudo-observations: the ranks of each cell's period totals or counts, or their probability
integral transforms under the fitted laws. Whatever moves all cells' periods alike would pass for dependence, so the
periods are first put on one footing: the same exposure, trend, threshold and limit.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from ghdask.aggregation.compound import Compound
from ghdask.aggregation.totals import total_law
from ghdask.copulas import Copula, as_copula, parsed
from ghdask.copulas.correlation import refuse_doubtful_order, without_cells
from ghdask.copulas.observations import FEWEST_PERIODS, check_periods, fewest_periods, ranks, through_laws
from ghdask.distributions import Law
from ghdask.distributions.frequency import Fixed
from ghdask.errors import InputError, about, unknown
from ghdask.fitting.cells import FittedCell
from ghdask.fitting.scenarios import with_scenarios_apart
from ghdask.job.schema import ModelKeys
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.record import Record
from ghdask.specs import Spec, call_with

# Thresholds or limits have changed if the years differ by more than chance does this often.
_BY_CHANCE = 1e-4
# Inflation moves fixed thresholds and limits too, by too little to matter until prices change by this factor.
_LARGE_PRICE_CHANGE = 1.5
# A common threshold or limit holds for this share of each year's losses, so that one odd policy cannot set it.
_MOST_LOSSES = 0.9
# A cell is thin if fewer periods than this differ from its usual one, which is mostly an empty one.
_FEWEST_UNUSUAL_PERIODS = 5


class Footing(NamedTuple):
    """A threshold and a limit under which every period of a cell could have been recorded."""

    threshold: float
    limit: float

    def __str__(self) -> str:
        bounds = [f"from {self.threshold:g}"] if self.threshold > -math.inf else []
        return " and ".join([*bounds, f"limited to {self.limit:g}"] if self.limit < math.inf else bounds)


def _differ_by_year(values: Floats, years: Ints) -> bool:
    """The Kruskal-Wallis test, in its F form: an analysis of variance of the ranks."""
    scores = ranks(values[:, None]).ravel() - 0.5
    _, group, sizes = np.unique(years, return_inverse=True, return_counts=True)
    means = np.bincount(group, scores) / sizes
    between = float(sizes @ means**2)
    within = float(np.sum((scores - means[group]) ** 2))
    if not 1 < sizes.size < scores.size or np.all(values == values[0]):
        return False
    degrees = sizes.size - 1, scores.size - sizes.size
    return not within or fdtrc(*degrees, between / degrees[0] / (within / degrees[1])) < _BY_CHANCE


def _highest_if_changed(amounts: Floats, prices: Floats, years: Ints) -> float:
    """The highest that is usual in any year. It is -inf if all years have the same amounts, or the same mix."""
    # Single precision hides what restating and dividing back did to equal amounts.
    nominal = (amounts / prices).astype(np.float32).astype(float)
    if prices.max() < _LARGE_PRICE_CHANGE * prices.min() and not _differ_by_year(nominal, years):
        return -math.inf
    by_year = [np.sort(amounts[years == year]) for year in np.unique(years)]
    return max(float(own[int(_MOST_LOSSES * own.size)]) for own in by_year)


def common_footing(record: Record, name: str) -> Footing | None:
    """None where the cell's thresholds and limits never changed."""
    _, scheme = record.threshold_and_scheme(name)
    if scheme is None:
        return None
    conditions = record.conditions.at(record.periods_of(name))
    threshold = _highest_if_changed(scheme.thresholds, conditions.prices, conditions.years)
    limit = -_highest_if_changed(-scheme.limits, conditions.prices, conditions.years)
    return Footing(threshold, limit) if threshold > -math.inf or limit < math.inf else None


def _refuse_uneven_margins(record: Record, fitted: Mapping[str, FittedCell]) -> None:
    for name, cell in fitted.items():
        _, scheme = record.threshold_and_scheme(name)
        if scheme or name in record.unknown or cell.factors(name, record) is not None:
            raise InputError(
                f'the {record.period}s of cell {name!r} do not follow its fitted law; use margins = "ranks"'
            )


@dataclass(frozen=True)
class CopulaSpecification:
    kind: type[Copula]
    join: str
    margins: str
    options: Spec
    over: str
    # The record's periods in one observation.
    periods: int
    notes: list[Note]
    apart: list[str] = field(default_factory=list, repr=False)

    @classmethod
    def of(cls, spec: object, names: Sequence[str], periods_a_year: int = 1) -> "CopulaSpecification | None":
        """None for a table that declares its parameters."""
        kind, join, over, _, apart, keys, notes = parsed(spec, names)
        if not kind.needs_fit(keys):
            return None
        margins = keys.pop("margins", "ranks")
        if margins not in ("ranks", "fitted"):
            raise unknown("margins", margins, ["ranks", "fitted"])
        periods = periods_a_year if over == "year" else 1
        return cls(kind, join, margins, keys, over, periods, notes, apart)

    @property
    def _is_shrunk(self) -> bool:
        return bool(self.options.get("shrinkage"))

    def _joins_counts(self, cell: FittedCell | None) -> bool:
        return self.join == "counts" and (cell is None or cell.frequency is not None)

    def _footing(self, record: Record, name: str, cell: FittedCell | None) -> Footing | None:
        footing = common_footing(record, name)
        if footing and self._joins_counts(cell):  # A limit changes no count.
            return footing._replace(limit=math.inf) if footing.threshold > -math.inf else None
        return footing

    def _by_period(self, record: Record, name: str, cell: FittedCell | None) -> Floats:
        """A cell's total or count in each whole period, on one footing."""
        level = record.conditions.level(cell.trend.slope if cell else 0.0)
        if footing := self._footing(record, name, cell):
            amounts = record.amounts[name]
            values = (amounts >= footing.threshold).astype(float)
            if not self._joins_counts(cell):
                values *= np.minimum(amounts, footing.limit)
            return record.in_whole_periods(np.bincount(record.periods_of(name), values, level.size) / level)
        if not self._joins_counts(cell):
            return record.totals(name) / record.in_whole_periods(level)
        factors = cell.factors(name, record) if cell else None
        return record.counts(name) / record.in_whole_periods(level if factors is None else factors)

    def _footing_notes(self, record: Record, names: Sequence[str], fitted: Mapping[str, FittedCell]) -> list[Note]:
        footings = {name: self._footing(record, name, fitted.get(name)) for name in names}
        listed = "; ".join(f"{name} {footing}" for name, footing in footings.items() if footing)
        text = f"thresholds or limits change over the record, so it is fitted to like losses in all periods: {listed}"
        return [info("common-threshold", text)] if listed else []

    def values(self, record: Record | None, names: Sequence[str], fitted: Mapping[str, FittedCell]) -> Floats:
        """values[period, cell], or values[year, cell]: what the copula joins."""
        if record is None or record.periods is None:
            raise InputError(
                f"give {' and '.join(self.kind.keys)}, or a [data] table with a date column to fit them to"
            )
        if absent := [name for name in names if name not in record.amounts]:
            raise InputError(
                f"the loss file has no losses of {', '.join(absent)}; declare the copula's parameters, "
                "or list those cells under `apart`"
            )
        by_period = np.array([self._by_period(record, name, fitted.get(name)) for name in names]).T
        if self.periods == 1:
            return by_period
        in_whole_years = by_period[: record.runs(self.periods).size]
        return in_whole_years.reshape(-1, self.periods, len(names)).sum(axis=1)

    def _law(self, name: str, fitted: Mapping[str, FittedCell]) -> Law:
        """The law of what was recorded in a period or a year, without grossing up or external losses."""
        if name not in fitted:
            raise InputError(f'cell {name!r} is declared, so it has no fitted margin; use margins = "ranks"')
        cell = fitted[name]
        if cell.frequency is None:
            _, period_total = cell.cell().compounds()[0]
            return total_law([Compound(Fixed(self.periods), period_total)])
        count = cell.frequency.over(self.periods) if self.periods > 1 else cell.frequency
        if self._joins_counts(cell):
            return count.law()
        return total_law([Compound(count, cell.fit.distribution)])

    def _check_years(self, record: Record, cells: int) -> list[Note]:
        """Refuse a record with too few whole years, and say which periods lie outside them."""
        runs = record.runs(self.periods)
        needed = fewest_periods(cells, self._is_shrunk)
        if len(runs) < needed:
            raise InputError(
                f'{len(runs)} whole years are too few to fit the dependence of {cells} cells with over = "year", which '
                f"needs {needed}; declare the copula's parameters, or remove `over` to fit it to shorter periods"
            )
        left_over = len(record.runs(1)) - runs.size
        if not left_over:
            return []
        text = f"it is fitted to {len(runs)} whole years, without the last {left_over} {record.period}s of the record"
        return [info("whole-years", text)]

    def fit(self, record: Record | None, names: Sequence[str], fitted: Mapping[str, FittedCell]) -> Copula:
        names = [name for name in names if name not in self.apart]
        values = self.values(record, names, fitted)
        assert record is not None
        notes = self.notes + self._footing_notes(record, names, fitted)
        if self.over == "year":
            notes += self._check_years(record, len(names))
        notes += check_periods(values, names, self._is_shrunk)
        if self.margins == "ranks":
            u = ranks(values)
        else:
            _refuse_uneven_margins(record, fitted)
            u = through_laws(values, [self._law(name, fitted) for name in names], names)
        copula = self._fitted_to(u, names)
        copula.notes += notes
        return copula

    def _fitted_to(self, u: Floats, names: Sequence[str]) -> Copula:
        other_keys = " ".join([*self.kind.keys, "margins", "join", "cells", "over", "apart"])
        copula = call_with(self.kind.fitted, self.options, names, u, also=other_keys)
        copula.join = self.join
        copula.over = self.over
        copula.apart = self.apart
        return copula

    def refit(
        self, record: Record, fitted: Mapping[str, FittedCell], estimate: Copula, random: np.random.Generator
    ) -> Copula:
        """To a resample. One that lacks a thin cell, or has too few distinct periods, gives way to simulated ranks."""
        centred = replace(self, options=self.options | estimate.refit_options(random))
        try:
            return centred.fit(record, estimate.names, fitted)
        except InputError:
            periods = max(len(record.runs(self.periods)), fewest_periods(len(estimate.names), self._is_shrunk))
            return centred._fitted_to(ranks(estimate.unshrunk().sample(periods, random)), estimate.names)

    def rearranged(
        self, record: Record, copula: Copula, fitted: Mapping[str, FittedCell], random: np.random.Generator
    ) -> Record:
        """A record of independent cells with each cell's whole periods, or years, reordered to follow a copula."""
        assert record.periods is not None
        values = self.values(record, copula.names, fitted)
        runs = record.runs(self.periods)
        u = copula.unshrunk().sample(len(runs), random)
        periods = dict(record.periods)
        for name, column, wanted in zip(copula.names, values.T, u.T, strict=True):
            # The period with the k-th smallest value moves to where the k-th smallest uniform is.
            moved = np.arange(record.coverage.size)
            moved[runs[column.argsort(kind="stable")]] = runs[wanted.argsort()]
            periods[name] = moved[periods[name]]
        return replace(record, periods=periods)


def _period_notes(spec: Mapping[str, Any], copula: Copula, periods: int, period: str) -> list[Note]:
    """Whoever declares a correlation usually means that of whole years."""
    if periods == 1 or len(copula.names) == 1:
        return []
    if copula.family == "comonotone" and spec.get("over") == "period":
        text = (
            "`over` has no effect, as comonotone always joins whole draws; a gaussian copula with correlation = 1 "
            f"joins each {period}"
        )
        return [warning("idle-key", text)]
    if "over" in spec or not copula.joins_each_period:
        return []
    text = (
        f"it joins each of a draw's {periods} {period}s, which is not the same dependence between their sums; "
        'say over = "year" to join whole draws, or over = "period" to keep this'
    )
    return [warning("joins-each-period", text)]


def _one_table(
    spec: Mapping[str, Any], names: Sequence[str], record: Record | None, periods: int
) -> Copula | CopulaSpecification:
    periods_a_year = record.periods_a_year if record else 1
    specification = CopulaSpecification.of(spec, names, periods_a_year)
    if specification is None:
        copula = as_copula(spec, names)
        copula.notes += _period_notes(spec, copula, periods, record.period if record else "period")
        return copula
    if record and specification.over == "year" and periods != periods_a_year:
        raise InputError(
            f'over = "year" fits the copula to whole years, but with periods = {periods} a draw is not a year; '
            "remove `periods`, or declare the copula's parameters"
        )
    return specification


def _with_cells_apart(
    specification: CopulaSpecification, names: Sequence[str], cells: Sequence[str], reason: Note
) -> Copula | CopulaSpecification:
    joined = [name for name in names if name not in specification.apart]
    left_out = [name for name in joined if name in cells]
    if not left_out:
        return specification
    text = f"it leaves out {', '.join(left_out)}, {reason.text}"
    if len(joined) - len(left_out) < 2:
        independent = as_copula({"family": "independent"}, names)
        independent.notes.append(replace(reason, text=f"{text}, and so has no two cells to join"))
        return independent
    return replace(
        specification,
        apart=[*specification.apart, *left_out],
        options=without_cells(specification.options, joined, left_out),
        notes=[*specification.notes, replace(reason, text=text)],
    )


def fit_copula(
    specification: CopulaSpecification, record: Record | None, names: Sequence[str], fitted: Mapping[str, FittedCell]
) -> tuple[Copula | CopulaSpecification, Copula]:
    """The specification that served, and the copula. Thin cells that would stop the fit are left apart."""
    try:
        return specification, specification.fit(record, names, fitted)
    except InputError:
        joined = [name for name in names if name not in specification.apart]
        values = specification.values(record, joined, fitted)
        unusual = [len(values) - np.unique(column, return_counts=True)[1].max(initial=0) for column in values.T]
        thin = [name for name, periods in zip(joined, unusual, strict=True) if periods < _FEWEST_UNUSUAL_PERIODS]
        if not thin or len(joined) < 2 or len(values) < FEWEST_PERIODS:
            raise
    reason = info("thin-cells-apart", "whose losses lie in too few periods to show dependence")
    without = _with_cells_apart(specification, names, thin, reason)
    return without, without.fit(record, names, fitted) if isinstance(without, CopulaSpecification) else without


def dependence_models(
    job: ModelKeys,
    names: Sequence[str],
    record: Record | None,
    periods: int,
    scenario_cells: Sequence[str],
    empty_cells: Sequence[str],
) -> dict[str, Copula | CopulaSpecification]:
    listings = {"[cells.*]": list(job.cells), "[fit.cells.*]": list(job.fit.cells) if job.fit else []}
    models = {}
    for name, table in job.dependence.items():
        spec = with_scenarios_apart(table, scenario_cells, len(names))
        with about(f"dependence.{name}"):
            model = _one_table(spec, names, record, periods)
            joined = [cell for cell in names if cell not in model.apart]
            for where, listed in listings.items():
                refuse_doubtful_order(spec, joined, [cell for cell in listed if cell in joined], where)
        if isinstance(model, CopulaSpecification):
            # A cell without a loss shows no dependence.
            model = _with_cells_apart(model, names, empty_cells, info("empty-cells-apart", "where no loss is recorded"))
        models[name] = model
    return models


def dependence_identity(job: ModelKeys) -> dict[str, dict[str, Any]]:
    """The tables as stored replications know them. The model itself holds whatever `cells` and `over` change."""
    return {
        name: {key: value for key, value in spec.items() if key not in ("cells", "over")}
        for name, spec in job.dependence.items()
    }
