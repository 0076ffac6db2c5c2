"""The cells that are fitted together, by severity = "auto"; and the thin cells that borrow so."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ghdask.errors import InputError, about
from ghdask.fitting.auto.fit import AUTO, fit_together
from ghdask.fitting.auto.sample import Sample
from ghdask.fitting.cells import CellPosteriors, as_auto, external_share, is_thin, period_totals, weight_of
from ghdask.job.schema import CellFit
from ghdask.numerics import Floats
from ghdask.records.record import Record, uncensored


def _positive(losses: Floats) -> Floats:
    if np.any(losses <= 0):
        raise InputError('severity = "auto" needs positive losses; choose gh, or set a threshold')
    return losses


def _samples(name: str, record: Record, external: Record | None, specification: CellFit) -> list[Sample]:
    """The cell's own losses, and then any external ones, which are one more cell to learn from."""
    weight = weight_of(name, record, specification)
    if specification.model == "totals":
        totals = period_totals(name, record)
        totals = totals[totals != 0]
        return [Sample(_positive(totals), specification.totals_threshold, totals.size / record.years, weight)]
    losses = _positive(record.amounts[name])
    threshold, scheme = record.threshold_and_scheme(name)
    # The rate only weighs the cells against each other, so it need not allow for a trend or for thresholds.
    rate = record.events(name).sum() / record.years / np.average(record.conditions.exposure, weights=record.coverage)
    if external is None or not len(external.amounts.get(name, ())):
        return [Sample(losses, threshold, rate, weight, scheme)]
    outside = _positive(external.amounts[name])
    share = external_share(specification, losses.size, outside.size)
    return [
        Sample(losses, threshold, rate * (1 - share), weight, scheme),
        Sample(outside, external.threshold, rate * share, weight),
    ]


def auto_posteriors(
    record: Record, external: Record | None, specifications: Mapping[str, CellFit]
) -> dict[str, CellPosteriors]:
    samples = {}
    for name, specification in specifications.items():
        if specification.severity == AUTO:
            with about(f"cell {name!r}"):
                own = _samples(name, record, external, specification)
            samples[name] = [replace(sample, tail_start=specification.tail_start) for sample in own]
    if not samples:
        return {}
    in_order = iter(fit_together([sample for own in samples.values() for sample in own]))
    return {name: CellPosteriors(*(next(in_order) for _ in own)) for name, own in samples.items()}


def _exact_losses(name: str, record: Record, specification: CellFit) -> int:
    """How many values a fit of the cell would see in full."""
    if specification.model == "totals":
        return int(np.count_nonzero(record.totals(name)))
    _, scheme = record.threshold_and_scheme(name)
    return uncensored(record.amounts[name], scheme).size


def thin_cells(record: Record, specifications: Mapping[str, CellFit]) -> list[str]:
    return [name for name, keys in specifications.items() if is_thin(_exact_losses(name, record, keys), keys)]


def borrowed_posteriors(
    record: Record, external: Record | None, specifications: Mapping[str, CellFit]
) -> dict[str, CellPosteriors]:
    """For the cells that are too thin for their named family: what they would have if every cell were `auto`."""
    thin = thin_cells(record, specifications)
    borrowers = [name for name in thin if specifications[name].severity != AUTO]
    # With nothing to borrow from, they are left to be refused.
    if not borrowers or (len(thin) == len(specifications) and external is None):
        return {}
    together = auto_posteriors(record, external, {name: as_auto(keys) for name, keys in specifications.items()})
    return {name: together[name] for name in borrowers}
