"""The bootstrap of a whole model: refit it many times, and evaluate each refit.

A figure's interval is the 2.5% and 97.5% percentiles of its replications (Efron and Tibshirani 1993, An Introduction to
the Bootstrap, chapter 13).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ghdask.aggregation.compound import REFIT, REPLICATION
from ghdask.analyses.analysis import Analysis, Basis, FilledRun, refit_trials
from ghdask.analyses.bootstrap.intervals import NO_SPREAD, ladder, predictive_var, replication_notes, spread
from ghdask.analyses.bootstrap.refits import refit
from ghdask.analyses.earlier_marks import earlier_bootstrap_mark
from ghdask.engine.batch import Batch
from ghdask.engine.replications import Replicated, Replications, label
from ghdask.errors import InputError
from ghdask.fitting.calibration import Calibration
from ghdask.job.schema import Job
from ghdask.names import TOTAL
from ghdask.notes import Note, info
from ghdask.results.manifest import Failures
from ghdask.results.rows import PREDICTIVE_VAR, BootstrapRow, DifferenceRow, NetRow, RiskRow, measure_name
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.evaluate import evaluate, rough_var
from ghdask.risk.measures import MEASURES
from ghdask.sampling.streams import derived_seed

_REPLICATIONS_A_TASK = 4
# Importance-sampled, they leave a 99.9% VaR uncertain by about 1%, as four million plain draws would.
_WEIGHTED_DRAWS = 8192


class _Parameter(NamedTuple):
    dependence: str
    cell: str
    name: str
    # Where `best` picks another family, parameters of the same name are not comparable.
    family: str

    @property
    def label(self) -> str:
        return label("parameter", *self)


def _parameters(calibration: Calibration) -> dict[_Parameter, float]:
    parameters = {}
    for cell, fitted in calibration.fitted.items():
        for part, family, name, value in fitted.parameters():
            if part == "frequency":
                parameters[_Parameter("", cell, name, "")] = value
            elif cell not in calibration.posteriors:  # The draws of `auto` are of several families.
                parameters[_Parameter("", cell, name, family)] = value
    for dependence in calibration.specification.copula_specifications:
        for (cells, name), value in calibration.model.dependence[dependence].parameters().items():
            parameters[_Parameter(dependence, cells, name, "")] = value
    return parameters


class ModelBootstrap(Analysis):
    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return job.bootstrap is not None

    def __init__(self, basis: Basis) -> None:
        job = basis.job
        assert job.bootstrap is not None
        if job.data is None and not basis.calibration.specification.uncertain_scenarios:
            raise InputError(
                "bootstrap: there are no losses to fit; add a [data] table or a scenario's `uncertainty`, or remove "
                "[bootstrap]"
            )
        self.original = basis.calibration
        self.settings = job.bootstrap
        self.levels = sorted(job.levels)
        self.accuracy = Accuracy(
            self.levels,
            tolerance=REPLICATION,
            draws=self.settings.draws,
            seed=job.seed,
            one_weighted_sample=bool(job.precision),
        )
        # A small pilot and a quick refit both change the draws. With this many, that moves a VaR by about 1%.
        if job.precision and "draws" not in self.settings.model_fields_set:
            self.accuracy = replace(self.accuracy, draws=_WEIGHTED_DRAWS, small_pilot=True)
        # The levels behind the predictive VaR, which needs a posterior.
        self._ladder = ladder(self.levels) if self.original.posteriors else []

    def _places(self) -> list[tuple[str, str, bool]]:
        """Each dependence model's cells and total, and then the net totals."""
        model = self.original.model
        gross = itertools.product(model.dependence, [*model.cells, TOTAL], [False])
        return [*gross, *((name, TOTAL, True) for name in model.dependence if model.covers)]

    def work(self, accuracy: Accuracy) -> Replications:
        quantities = []
        for of_net, measure in itertools.product([False, True], MEASURES):
            for dependence, cell, is_net in self._places():
                if is_net == of_net:
                    quantities += [
                        label(measure_name(measure, is_net), dependence, cell, level) for level in self.levels
                    ]
        quantities += [parameter.label for parameter in _parameters(self.original)]
        quantities += [
            label("ladder", name, level) for name in self.original.model.dependence for level in self._ladder
        ]
        return Replications(quantities, partial(self._replicate, accuracy))

    def _replicate(self, accuracy: Accuracy, number: int) -> dict[str, float]:
        refitted = refit(self.original, self.settings.kind, accuracy.seed, number, quickly=accuracy.small_pilot)
        # A severity that could not be fitted again says nothing of its parameters' spread.
        kept = [name for name, cell in refitted.fitted.items() if cell.fit is self.original.fitted[name].fit]
        parameters = _parameters(refitted).items()
        values = {one.label: value for one, value in parameters if not (one.family and one.cell in kept)}
        seed = derived_seed(accuracy.seed, "bootstrap", "draws", number)
        evaluation = evaluate(refitted.model, replace(accuracy, seed=seed))
        for dependence, cell, is_net in self._places():
            loss = evaluation.loss(dependence, cell, is_net)
            for name, measure in MEASURES.items():
                for level, figure in zip(self.levels, measure(loss, self.levels), strict=True):
                    values[label(measure_name(name, is_net), dependence, cell, level)] = figure.estimate
        if self._ladder:
            for name, var in rough_var(evaluation, self._ladder).items():
                values |= {label("ladder", name, level): one for level, one in zip(self._ladder, var, strict=True)}
        return values

    def batches(self, basis: Basis) -> list[Batch]:
        work, count = self.work(self.accuracy), self.settings.replications
        fixed = {"kind": self.settings.kind, "draws": self.accuracy.draws}
        is_weighted = self.accuracy.one_weighted_sample
        how = self.accuracy.tolerance, self.accuracy.small_pilot
        mark = basis.mark(basis.source_of_refits, work.quantities, fixed, is_weighted, how)
        layout = work.layout("bootstrap", count, _REPLICATIONS_A_TASK, mark, fixed)
        batch = work.batch(layout, refit_trials(self.work, count, self.original.model, self.accuracy))
        # Earlier releases fitted such a copula's df to each resample, and their replications were off centre.
        if any(copula.draws_in_refits for copula in self.original.model.dependence.values()):
            return [batch]
        earlier_work = self.work(replace(self.accuracy, tolerance=REFIT, small_pilot=False))
        earlier_mark = earlier_bootstrap_mark(basis, layout, is_weighted)
        return [replace(batch, earlier_mark=earlier_mark, earlier_work=earlier_work)]

    def _rows(self, risk: Sequence[RiskRow], replicated: Replicated) -> list[BootstrapRow]:
        rows = []
        for row in risk:
            for name, figure in row.measures.items():
                measure = measure_name(name, isinstance(row, NetRow))
                values = replicated.values[label(measure, row.dependence, row.cell, row.level)]
                rows.append(BootstrapRow(row.dependence, row.cell, measure, row.level, figure.estimate, spread(values)))
        for parameter, value in _parameters(self.original).items():
            values = replicated.values[parameter.label]
            rows.append(
                BootstrapRow(parameter.dependence, parameter.cell, parameter.name, math.nan, value, spread(values))
            )
        return rows

    def _predictive_rows(self, replicated: Replicated) -> list[BootstrapRow]:
        if not self._ladder:
            return []
        rows = []
        for name in self.original.model.dependence:
            var = np.transpose([replicated.values[label("ladder", name, level)] for level in self._ladder])
            for level in self.levels:
                estimate = predictive_var(level, self._ladder, var)
                rows.append(BootstrapRow(name, TOTAL, PREDICTIVE_VAR, level, estimate, NO_SPREAD))
        return rows

    def _partial_parameter_notes(self, replicated: Replicated) -> list[Note]:
        """Refits that chose another family or a Poisson count, or kept a severity, lack some parameters."""
        notes = {}
        for parameter in _parameters(self.original):
            values = replicated.values[parameter.label]
            if np.isnan(values).any() and not parameter.dependence:
                if parameter.name.endswith("variance"):
                    cause = "the counts varied no more than Poisson counts, which is harmless"
                elif self.original.fitted[parameter.cell].specification.severity == "best":
                    cause = "another family fitted best, or none could be fitted"
                else:
                    cause = "its severity could not be fitted or blended again, and stayed as estimated"
                text = f"in some refits {cause}; the interval of {parameter.name} is from the others"
                notes[parameter.cell] = info("parameter-not-in-every-refit", text).on(cell=parameter.cell)
        return list(notes.values())

    def add_tables(self, run: FilledRun) -> None:
        replicated = Replicated.read(run.stores["bootstrap"], self.settings.max_failures)
        risk = run.outputs.rows(RiskRow)
        net = [row for row in run.outputs.rows(NetRow) if row.cell == TOTAL]
        run.outputs.add(self._rows([*risk, *net], replicated) + self._predictive_rows(replicated))
        run.outputs.add(_difference_rows(risk, replicated))
        run.outputs.notes += self._partial_parameter_notes(replicated) + replication_notes(replicated)
        run.outputs.manifest.bootstrap = Failures(failed=replicated.failed, reasons=replicated.reasons)


def _difference_rows(risk: Sequence[RiskRow], replicated: Replicated) -> list[DifferenceRow]:
    """First less second, for each two dependence models; both met the same resample and the same uniforms."""
    totals = [row for row in risk if row.cell == TOTAL]
    rows = []
    for first, second in itertools.combinations(totals, 2):
        if first.level != second.level:
            continue
        for measure in MEASURES:
            estimate = float(first.measures[measure].estimate) - float(second.measures[measure].estimate)
            of_first = replicated.values[label(measure, first.dependence, TOTAL, first.level)]
            of_second = replicated.values[label(measure, second.dependence, TOTAL, second.level)]
            with np.errstate(invalid="ignore"):  # Two infinite ES have no difference.
                gaps = of_first - of_second
            figures = NO_SPREAD if np.isnan(gaps).any() else spread(gaps)
            rows.append(DifferenceRow(first.dependence, second.dependence, measure, first.level, estimate, figures))
    return rows
