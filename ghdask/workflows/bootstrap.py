"""Estimation error: resample the record, refit the whole model, and recompute VaR and ES."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ghdask.errors import InputError
from ghdask.fitting.record import Record
from ghdask.job.schema import Bootstrap
from ghdask.model import TOTAL, Model
from ghdask.model.exact import Exact
from ghdask.model.simulator import Simulator
from ghdask.risk.measures import Figures, measure_in_memory
from ghdask.sampling.streams import derived_seed, generator
from ghdask.workflows.replications import Replicated, Replications, label, spread
from ghdask.workflows.resolve import Resolved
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
            portfolio, sums = measure_in_memory(margins, levels, loss, total, model.moves_together(name))
            figures[name, TOTAL] = [portfolio.total(i, sums) for i in range(len(levels))]
            for j, cell in enumerate(model.cells):
                if (name, cell) not in figures:
                    figures[name, cell] = [portfolio.cell(j, i, sums) for i in range(len(levels))]
    return figures


def _parameters(resolved: Resolved) -> dict[tuple[str, str, str, str], float]:
    """By (dependence, cell, name, family): where `best` picks another family, its parameters are not comparable."""
    parameters = {
        ("", cell, name, "" if part == "frequency" else family): value
        for cell, one in resolved.fitted.items()
        for part, family, name, value in one.parameters()
    }
    for name in resolved.blueprint.copula_recipes:
        parameters |= {(name, *key, ""): value for key, value in resolved.model.dependence[name].parameters().items()}
    return parameters


@dataclass(frozen=True)
class Refit:
    original: Resolved
    settings: Bootstrap
    levels: list[float]
    seed: int

    def _simulated(self, record: Record, random: np.random.Generator) -> tuple[Record, Record | None]:
        fitted, external = self.original.fitted, self.original.record("data.external")
        drawn = {name: cell.simulate(record.exposure, random) for name, cell in fitted.items()}
        amounts = record.amounts | {name: amounts for name, (amounts, _) in drawn.items()}
        periods = record.periods and record.periods | {name: periods for name, (_, periods) in drawn.items()}
        if external:
            fits = {name: cell.external for name, cell in fitted.items() if cell.external}
            external = replace(
                external, amounts={n: f.distribution.rvs(f.losses.size, random) for n, f in fits.items()}
            )
        return replace(record, amounts=amounts, periods=periods), external

    def _refit(self, random: np.random.Generator) -> Resolved:
        original, blueprint = self.original, self.original.blueprint
        observed, external = original.record(), original.record("data.external")
        assert observed is not None
        if self.settings.kind == "nonparametric":
            record = observed.resampled(random)
            fitted = blueprint.fit_cells(record, external and external.resampled(random), resampled=True)
            return Resolved(blueprint, blueprint.model(fitted, lambda _: record), fitted=fitted)
        record, external = self._simulated(observed, random)
        fitted = blueprint.fit_cells(record, external, resampled=True)
        # A simulated record of totals has no loss counts to take shares of.
        if any(cell.frequency is None for cell in fitted.values()):
            fitted = {name: replace(cell, weight=original.fitted[name].weight) for name, cell in fitted.items()}

        def following(name: str) -> Record:
            """Reordering periods leaves the cells' fits alone, so each copula meets a record of its own kind."""
            return blueprint.copula_recipes[name].rearranged(record, original.model.dependence[name], fitted, random)

        return Resolved(blueprint, blueprint.model(fitted, following), fitted=fitted)

    def __call__(self, number: int) -> dict[str, float]:
        refit = self._refit(generator(self.seed, "bootstrap", self.settings.kind, number))
        model, values = refit.model, {label("parameter", *key): value for key, value in _parameters(refit).items()}
        seed = derived_seed(self.seed, "bootstrap", "draws", number)
        for key, figures in model_figures(model, self.levels, self.settings.draws, seed).items():
            for (level, one), measure in itertools.product(zip(self.levels, figures, strict=True), MEASURES):
                values[label(measure, *key, level)] = getattr(one, measure)[0]
        return values


def bootstrap_work(resolved: Resolved, settings: Bootstrap, levels: Sequence[float], seed: int) -> Replications:
    keys = itertools.product(MEASURES, resolved.model.dependence, [*resolved.model.cells, TOTAL], sorted(levels))
    quantities = [label(*key) for key in keys] + [label("parameter", *key) for key in _parameters(resolved)]
    return Replications(quantities, Refit(resolved, settings, sorted(levels), seed))


def bootstrap_rows(resolved: Resolved, risk: Sequence[Row], replicated: Replicated) -> list[Row]:
    rows = []
    for row, measure in itertools.product(risk, MEASURES):
        place = {key: row[key] for key in ("dependence", "cell", "level")}
        values = replicated.values[label(measure, *place.values())]
        rows.append(place | {"measure": measure, "estimate": row[measure]} | spread(values))
    for key, value in _parameters(resolved).items():
        values = replicated.values[label("parameter", *key)]
        rows.append({"dependence": key[0], "cell": key[1], "measure": key[2], "estimate": value} | spread(values))
    return rows


def difference_rows(risk: Sequence[Row], replicated: Replicated) -> list[Row]:
    """First less second, for each two dependence models; both met the same resample and the same uniforms."""
    rows = []
    for first, second in itertools.combinations([row for row in risk if row["cell"] == TOTAL], 2):
        for measure in MEASURES if first["level"] == second["level"] else ():
            one, other = (
                replicated.values[label(measure, r["dependence"], TOTAL, r["level"])] for r in (first, second)
            )
            with np.errstate(invalid="ignore"):  # Two infinite ES have no difference.
                gaps, estimate = one - other, np.subtract(first[measure], second[measure])
            names = {"first": first["dependence"], "second": second["dependence"], "measure": measure}
            figures = spread(gaps[:0] if np.isnan(gaps).any() else gaps)
            rows.append(names | {"level": first["level"], "estimate": float(estimate)} | figures)
    return rows


def partial_parameter_notes(resolved: Resolved, replicated: Replicated) -> list[str]:
    """Refits that chose another family, or a Poisson count, have no value for some parameters."""
    notes = {}
    for key in _parameters(resolved):
        values = replicated.values[label("parameter", *key)]
        if missing := int(np.isnan(values).sum()):
            notes[key[1]] = (
                f"{key[1]}: {missing} of {values.size} refits chose a law without {key[2]}, and are not in its interval"
            )
    return list(notes.values())
