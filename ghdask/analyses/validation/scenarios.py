"""scenarios.csv: the expert's return periods beside the model's, and capital with and without each scenario.

Capital without a scenario comes from the run's own method and random numbers, so their noise is not in the difference.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ghdask.analyses.analysis import Analysis, Basis, FilledRun
from ghdask.distributions.blended import Blended
from ghdask.engine.batch import Batch, Work
from ghdask.engine.store import Store
from ghdask.fitting.calibration import model_years
from ghdask.fitting.scenarios import Scenario
from ghdask.job.job_file import plain
from ghdask.job.schema import Job
from ghdask.model import Model
from ghdask.names import TOTAL
from ghdask.notes import warning
from ghdask.numerics import Floats
from ghdask.results.rows import RiskRow, ScenarioRow
from ghdask.risk.draws import StoredDraws
from ghdask.risk.evaluate import evaluate
from ghdask.risk.measures import value_at_risk

_STORE = "without_scenarios"


def model_without(model: Model, name: str, scenario: Scenario) -> Model:
    """A scenario's own cell stays, with no weight, so that every copula keeps its shape."""
    if scenario.cell is None:
        return model.with_cell(name, replace(model.cells[name], weight=0.0))
    cell = model.cells[scenario.cell]
    assert isinstance(cell.severity, Blended)
    return model.with_cell(scenario.cell, replace(cell, severity=cell.severity.law))


def _totals_without(
    whole: Work, scenarios: list[int | Work], start: int, stop: int
) -> tuple[dict[str, Floats], list[str]]:
    """A scenario is either a row of the whole model's cells, or has a simulation without it."""
    drawn = whole(start, stop)[0] if any(isinstance(one, int) for one in scenarios) else {}
    totals = []
    for one in scenarios:
        if isinstance(one, int):
            totals.append(drawn["total"] - drawn["loss"][:, one])
        else:
            totals.append(one(start, stop)[0]["total"])
    return {"total": np.array(totals)}, []


class Scenarios(Analysis):
    """At the highest level."""

    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return bool(job.scenarios)

    def __init__(self, basis: Basis) -> None:
        self._scenarios = basis.calibration.specification.scenarios
        self._level = max(basis.job.levels)
        whole = basis.evaluation
        self._models = {name: model_without(whole.model, name, one) for name, one in self._scenarios.items()}
        accuracy = replace(whole.accuracy, levels=[self._level], cells=False)
        self._shares_plain_draws = whole.needs_draws and not accuracy.precision
        self._without = {}
        for number, (name, model) in enumerate(self._models.items()):
            # Covers change which random numbers the gross draws use, and otherwise only cost time.
            model = model if self._shares_plain_draws else replace(model, covers={})
            self._without[name] = evaluate(model, accuracy, f"tilted_without_{number}")

    def further_sizes(self, stores: Mapping[str, Store]) -> dict[str, int]:
        return {name: size for one in self._without.values() for name, size in one.further_sizes(stores).items()}

    def batches(self, basis: Basis) -> list[Batch]:
        models = {name: plain(model.spec_of_draws()) for name, model in self._models.items()}
        if not self._shares_plain_draws:
            return [batch for one in self._without.values() for batch in one.sample_batches([basis.identity, models])]
        cells = list(basis.evaluation.model.cells)
        each: list[int | Work] = [
            self._without[name].simulation if one.cell else cells.index(name) for name, one in self._scenarios.items()
        ]
        whole = basis.evaluation.simulation.series(keep_cells=False)
        series = replace(
            whole,
            arrays={"total": ["scenario", "dependence"]},
            labels=whole.labels | {"scenario": list(self._scenarios)},
            cost_of_a_draw=whole.cost_of_a_draw * (1 + sum(not isinstance(one, int) for one in each)),
        )
        layout = series.layout(_STORE, basis.job.draws, None, basis.mark(models))
        return [series.batch(layout, partial(_totals_without, basis.evaluation.simulation, each), [self._level])]

    def _var_without(self, dependence: list[str], run: FilledRun) -> Floats:
        """[scenario, dependence]."""
        if self._shares_plain_draws:
            series = [("total", index) for index in np.ndindex(len(self._scenarios), len(dependence))]
            var = StoredDraws(run.stores[_STORE], run.pool, run.summaries[_STORE]).var(series, [self._level])
            return var[:, 0, 0].reshape(len(self._scenarios), -1)
        for evaluation in self._without.values():
            evaluation.read(run.stores)
        losses = [[evaluation.loss(name) for name in dependence] for evaluation in self._without.values()]
        return np.array([[value_at_risk(loss, [self._level])[0].estimate for loss in own] for own in losses])

    def add_tables(self, run: FilledRun) -> None:
        level = self._level
        totals = [row for row in run.outputs.rows(RiskRow) if row.cell == TOTAL and row.level == level]
        var = self._var_without([total.dependence for total in totals], run)
        rows = []
        for (name, scenario), without in zip(self._scenarios.items(), var, strict=True):
            own_years = model_years(run.calibration, name)
            for total, var_without in zip(totals, without.tolist(), strict=True):
                place = (total.dependence, level, scenario.cell or name)
                for years, amount in scenario.amounts.items():
                    rows.append(
                        ScenarioRow(name, years, amount, own_years[years], var_without, total.var.estimate, *place)
                    )
        run.outputs.add(rows)
        for name in [] if run.job.bootstrap else run.calibration.specification.uncertain_scenarios:
            text = "`uncertainty` enters the estimation range, so it has no effect without a [bootstrap] table"
            run.outputs.notes.append(warning("idle-key", text).about(f"scenarios.{name}"))
