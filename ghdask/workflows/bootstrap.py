"""Estimation error: resample the record, refit the whole model, and recompute VaR and ES."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ghdask.errors import InputError
from ghdask.fitting.cells import FittedCell
from ghdask.fitting.record import Record
from ghdask.job.schema import Bootstrap
from ghdask.model import TOTAL, Model
from ghdask.model.exact import Exact
from ghdask.model.simulator import Simulator
from ghdask.risk.measures import Figures, measure_in_memory
from ghdask.sampling.streams import derived_seed, generator
from ghdask.workflows.replications import Replicated, Replications, label, spread
from ghdask.workflows.resolve import Blueprint, Resolved
from ghdask.workflows.tables import Row

BOOTSTRAP_COLUMNS = ("dependence", "cell", "measure", "level", "estimate", "mean", "se", "low", "high")
MEASURES = ("var", "es")
REPLICATIONS_A_TASK = 4


def model_figures(model: Model, levels: Sequence[float], draws: int, seed: int) -> dict[tuple[str, str], list[Figures]]:
    """Figures by (dependence, cell). The FFT is both faster and sharper, so only what it cannot do is simulated."""
    exact = Exact(model)
    figures: dict[tuple[str, str], list[Figures]] = {}
    with suppress(InputError):
        cells = {name: exact.cell_figures(name, levels, "fft") for name in model.cells}
        for dependence in model.dependence:
            figures |= {(dependence, name): cells[name] for name in cells}
            if not exact.needs_simulation(dependence):
                figures[dependence, TOTAL] = exact.total_figures(dependence, levels, "fft", cells)
    if left := [name for name in model.dependence if (name, TOTAL) not in figures]:
        margins = [exact.margin(name) for name in model.cells]
        for name, loss, total in zip(left, *Simulator(exact, seed, left).draw(0, draws), strict=True):
            portfolio, sums = measure_in_memory(
                margins, levels, loss, total, model.dependence[name].family == "comonotone"
            )
            figures[name, TOTAL] = [portfolio.total(i, sums) for i in range(len(levels))]
            for j, cell in enumerate(model.cells):
                if (name, cell) not in figures:
                    figures[name, cell] = [portfolio.cell(j, i, sums) for i in range(len(levels))]
    return figures


def _parameters(fitted: Mapping[str, FittedCell]) -> dict[tuple[str, str, str], float]:
    """By (cell, name, family): where `best` picks another family, its parameters are not comparable."""
    return {
        (cell, name, "" if part == "frequency" else family): value
        for cell, one in fitted.items()
        for part, family, name, value in one.parameters()
    }


@dataclass(frozen=True)
class Refit:
    blueprint: Blueprint
    record: Record
    external: Record | None
    fitted: dict[str, FittedCell]
    settings: Bootstrap
    levels: list[float]
    seed: int

    def _simulated(self, random: np.random.Generator) -> tuple[Record, Record | None]:
        record, external = self.record, self.external
        drawn = {name: cell.simulate(record.exposure, random) for name, cell in self.fitted.items()}
        amounts = record.amounts | {name: amounts for name, (amounts, _) in drawn.items()}
        periods = record.periods and record.periods | {name: periods for name, (_, periods) in drawn.items()}
        if external:
            fits = {name: cell.external for name, cell in self.fitted.items() if cell.external}
            external = replace(
                external, amounts={n: f.distribution.rvs(f.losses.size, random) for n, f in fits.items()}
            )
        return replace(record, amounts=amounts, periods=periods), external

    def __call__(self, number: int) -> dict[str, float]:
        random = generator(self.seed, "bootstrap", self.settings.kind, number)
        if self.settings.kind == "parametric":
            record, external = self._simulated(random)
        else:
            record, external = self.record.resampled(random), self.external and self.external.resampled(random)
        fitted = self.blueprint.fit_cells(record, external, resampled=True)
        if self.settings.kind == "parametric":
            # A simulated record of totals has no loss counts to take shares of.
            fitted = {name: replace(cell, weight=self.fitted[name].weight) for name, cell in fitted.items()}
        model = self.blueprint.model(fitted)
        values = {label("parameter", *key): value for key, value in _parameters(fitted).items()}
        seed = derived_seed(self.seed, "bootstrap", "draws", number)
        for key, figures in model_figures(model, self.levels, self.settings.draws, seed).items():
            for (level, one), measure in itertools.product(zip(self.levels, figures, strict=True), MEASURES):
                values[label(measure, *key, level)] = getattr(one, measure)[0]
        return values


def bootstrap_work(resolved: Resolved, settings: Bootstrap, levels: Sequence[float], seed: int) -> Replications:
    model, record = resolved.model, resolved.record()
    assert record is not None
    keys = itertools.product(MEASURES, model.dependence, [*model.cells, TOTAL], sorted(levels))
    quantities = [label(*key) for key in keys] + [label("parameter", *key) for key in _parameters(resolved.fitted)]
    external = resolved.record("data.external")
    return Replications(
        quantities, Refit(resolved.blueprint, record, external, resolved.fitted, settings, sorted(levels), seed)
    )


def bootstrap_rows(resolved: Resolved, risk: Sequence[Row], replicated: Replicated) -> list[Row]:
    rows = []
    for row, measure in itertools.product(risk, MEASURES):
        place = {key: row[key] for key in ("dependence", "cell", "level")}
        values = replicated.values[label(measure, *place.values())]
        rows.append(place | {"measure": measure, "estimate": row[measure]} | spread(values))
    for key, value in _parameters(resolved.fitted).items():
        values = replicated.values[label("parameter", *key)]
        rows.append({"cell": key[0], "measure": key[1], "estimate": value} | spread(values))
    return rows
