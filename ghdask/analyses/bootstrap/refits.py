"""The whole model fitted again: to a resample of its record, or to a record simulated from it.

A refit of `auto` would add the same bias again, so its severities are drawn from their posterior instead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ghdask.copulas import Copula
from ghdask.errors import InputError
from ghdask.fitting.auto.posterior import DRAWS
from ghdask.fitting.calibration import Calibration
from ghdask.fitting.cells import CellPosteriors, FittedCell
from ghdask.fitting.copulas import CopulaSpecification, common_footing
from ghdask.records.observe import Observation
from ghdask.records.record import Record
from ghdask.sampling.streams import generator

# The cells, and for each dependence model the record to fit it to.
_Refit = tuple[dict[str, FittedCell], Callable[[str], Record]]


def _record_of(original: Calibration) -> Record:
    assert original.record is not None
    return original.record


def _blendable(original: Calibration, fitted: dict[str, FittedCell]) -> dict[str, FittedCell]:
    """A refitted law that starts or ends beyond an expert's amounts gives way to the estimate's."""
    fitted = dict(fitted)
    for name in fitted.keys() & {scenario.cell for scenario in original.specification.scenarios.values()}:
        try:
            original.specification.cell(name, fitted)
        except InputError:
            estimate = original.fitted[name]
            fitted[name] = replace(estimate, frequency=fitted[name].frequency, trend=fitted[name].trend)
    return fitted


def _with_copulas(
    original: Calibration, fitted: dict[str, FittedCell], record_for: Callable[[str], Record], seed: int, number: int
) -> Calibration:
    def refit_copula(name: str, specification: CopulaSpecification) -> Copula:
        random = generator(seed, "copula refit", name, number)
        return specification.refit(record_for(name), fitted, original.model.dependence[name], random)

    return Calibration(original.specification, original.specification.model(fitted, refit_copula), fitted)


def _resampled_refit(
    original: Calibration, posteriors: dict[str, CellPosteriors], random: np.random.Generator
) -> _Refit:
    record = _record_of(original).resampled(random)
    external = original.external.resampled(random) if original.external else None
    fitted = original.specification.fit_cells(record, external, posteriors, original.fitted)
    return fitted, lambda _: record


def _simulated_external(original: Calibration, random: np.random.Generator) -> Record | None:
    if original.external is None:
        return None
    fits = {name: cell.external for name, cell in original.fitted.items() if cell.external}
    amounts = {name: fit.distribution.rvs(fit.losses.size, random) for name, fit in fits.items()}
    return replace(original.external, amounts=amounts)


def _has_like_periods(observation: Observation) -> bool:
    record = observation.record
    cells = observation.cells.values()
    return not record.unknown and all(cell.has_even_counts and not common_footing(record, cell.name) for cell in cells)


def _steady(record: Record) -> Record:
    """The frame of a record whose periods are all like next year's, to simulate into."""
    ones = np.ones(record.coverage.size)
    conditions = replace(record.conditions, times=0 * ones, exposure=ones, prices=ones)
    return replace(record, schemes={}, unknown={}, stated_conditions=conditions)


def _simulated_refit(
    original: Calibration, posteriors: dict[str, CellPosteriors], random: np.random.Generator
) -> _Refit:
    specification = original.specification
    observed = _record_of(original)
    observation = original.observed_fits(observed)
    record = observation.simulated(random)
    fitted = specification.fit_cells(record, _simulated_external(original, random), posteriors, original.fitted)
    # A simulated record of totals has no loss counts to take shares of.
    if any(cell.frequency is None for cell in fitted.values()):
        fitted = {name: replace(cell, weight=original.fitted[name].weight) for name, cell in fitted.items()}

    if specification.copula_specifications and not _has_like_periods(observation):
        # Periods can be reordered only if they are alike.
        record = original.observed_fits(_steady(observed)).simulated(random)

    def record_following(dependence: str) -> Record:
        """Reordering periods leaves the cells' fits alone, so each copula meets a record of its own kind."""
        copula = original.model.dependence[dependence]
        return specification.copula_specifications[dependence].rearranged(record, copula, fitted, random)

    return fitted, record_following


def _with_drawn_scenarios(original: Calibration, seed: int, number: int) -> Calibration:
    """Each uncertain scenario has a stream of its own, so it changes no other part of a replication."""
    specification = original.specification
    scenarios, declared = dict(specification.scenarios), dict(specification.declared)
    for name in specification.uncertain_scenarios:
        scenario = specification.scenarios[name]
        random = generator(seed, "scenario", name, number)
        if scenario.cell is None:
            declared[name] = scenario.drawn(random).own_cell(specification.periods_a_year)
        else:
            ((_, severity),) = original.model.cells[scenario.cell].compounds()
            scenarios[name] = scenario.drawn(random, severity.support())
    return replace(original, specification=replace(specification, scenarios=scenarios, declared=declared))


def refit(original: Calibration, kind: str, seed: int, number: int, quickly: bool = False) -> Calibration:
    """Replication `number` of a "nonparametric" or a "parametric" bootstrap. For `quickly`, see `fit_frequency`."""
    estimates = {name: replace(cell, refits_quickly=quickly) for name, cell in original.fitted.items()}
    original = replace(original, fitted=estimates)
    original = _with_drawn_scenarios(original, seed, number)
    if original.record is None:
        return Calibration.of(original.specification, None)
    draw = int(generator(seed, "posterior", "", 0).permutation(DRAWS)[number % DRAWS])
    posteriors = {name: cell.drawn(draw) for name, cell in original.posteriors.items()}
    of_kind = _simulated_refit if kind == "parametric" else _resampled_refit
    fitted, record_for = of_kind(original, posteriors, generator(seed, "bootstrap", kind, number))
    return _with_copulas(original, _blendable(original, fitted), record_for, seed, number)
