"""The tables that describe the fits: their parameters, and the families that lost."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence

from ghdask.aggregation.compound import Compound
from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.errors import InputError
from ghdask.fitting.auto.fit import AutoFit
from ghdask.fitting.auto.priors import FAR_HAZARD
from ghdask.fitting.calibration import Calibration, general_notes
from ghdask.fitting.cells import FittedCell
from ghdask.fitting.fit import SeverityFit, diagnostics
from ghdask.job.job_file import plain
from ghdask.mapping import step
from ghdask.model import Cell, Model
from ghdask.notes import texts
from ghdask.records.loss_file import Loaded
from ghdask.results.outputs import Outputs
from ghdask.results.rows import (
    PairRow,
    ParameterRow,
    PoolingRow,
    ReconciliationRow,
    SelectionRow,
    grouped,
    sums_by_step,
)
from ghdask.risk.computed import OnLattice
from ghdask.risk.measures import estimates, value_at_risk


def _fitted_parameters(name: str, cell: FittedCell) -> list[ParameterRow]:
    errors = dict(cell.fit.se)
    if cell.external:
        errors |= {f"external.{key}": se for key, se in cell.external.se.items()}
    count_errors = {"trend": cell.trend.se}
    rows = []
    for part, family, key, value in cell.parameters():
        se = (count_errors if part == "frequency" else errors).get(key, math.nan)
        rows.append(ParameterRow(name, part, family, key, value, se))
    return rows


def _declared_parameters(name: str, cell: Cell) -> list[ParameterRow]:
    laws = {part: spec for part, spec in cell.spec().items() if part != "weight"}
    rows = []
    for part, spec in laws.items():
        for key, value in spec.items():
            if isinstance(value, int | float):
                rows.append(ParameterRow(name, part, spec["family"], key, value, math.nan))
    return rows


def parameter_rows(calibration: Calibration) -> list[ParameterRow]:
    rows = []
    for name, cell in calibration.model.cells.items():
        fitted = calibration.fitted.get(name)
        rows += _fitted_parameters(name, fitted) if fitted else _declared_parameters(name, cell)
    return rows


def _var_under(fit: SeverityFit, cell: FittedCell, periods: int, levels: Sequence[float]) -> list[float]:
    try:
        compounds = [Compound(count.over(periods), law) for count, law in cell.cell(fit).compounds()]
        return estimates(value_at_risk(OnLattice.of_compounds(compounds), levels))
    except InputError:  # A runner-up too wild for the FFT still keeps its row.
        return [math.nan] * len(levels)


def selection_rows(calibration: Calibration, levels: Sequence[float]) -> list[SelectionRow]:
    """Each candidate of `severity = "best"`, with the VaR that the cell would have under it."""
    rows = []
    for name, cell in calibration.fitted.items():
        if cell.specification.severity != "best":
            continue
        for rank, fit in enumerate(cell.ranking, start=1):
            note = texts(fit.coded_notes)
            for level, var in zip(levels, _var_under(fit, cell, calibration.model.periods, levels), strict=True):
                rows.append(SelectionRow(name, rank, fit.family, fit.loglik, fit.aic, fit.bic, level, var, note))
    return rows


def pooling_row(name: str, source: str, fit: AutoFit) -> PoolingRow:
    posterior = fit.posterior
    weights = posterior.family_weights
    far_loss = float(fit.distribution.isf(math.exp(-FAR_HAZARD)))
    return PoolingRow(
        cell=name,
        source=source,
        losses=fit.losses.size,
        family=fit.family if posterior.is_of_one_family else max(weights, key=weights.__getitem__),
        far_loss_alone=posterior.far_loss_alone,
        far_loss=far_loss,
        pull=far_loss / posterior.far_loss_alone,
        infinite_mean=posterior.chance_of_infinite_mean,
        weights=weights,
    )


def pooling_rows(calibration: Calibration) -> list[PoolingRow]:
    rows = []
    for name, cell in calibration.fitted.items():
        for source, fit in (("internal", cell.fit), ("external", cell.external)):
            if isinstance(fit, AutoFit):
                rows.append(pooling_row(name, source, fit))
    return rows


class ModelTables(Analysis):
    """What went into the model: its inputs, its parameters and its copulas."""

    def add_tables(self, run: FilledRun) -> None:
        calibration, levels = run.calibration, run.job.levels
        for name, loaded in calibration.inputs.items():
            run.outputs.manifest.inputs[name] = loaded.summary
        run.outputs.notes += general_notes(calibration)
        add_reconciliation(run.outputs, calibration.inputs)
        with step("fits tabulated"):
            run.outputs.add(parameter_rows(calibration), always=ParameterRow)
            run.outputs.add(selection_rows(calibration, levels))
        run.outputs.add(pooling_rows(calibration))
        if calibration.fitted:
            run.outputs.files["model.toml"] = calibration.model.toml().encode()
            points = {name: diagnostics(cell.fit) for name, cell in calibration.fitted.items()}
            run.outputs.files["diagnostics.json"] = json.dumps(plain(points)).encode()
        model = run.evaluation.model
        if pairs := pair_rows(model):
            run.outputs.add(pairs)
            run.outputs.files["dependence.toml"] = model.dependence_toml().encode()


def pair_rows(model: Model) -> list[PairRow]:
    rows = []
    for name, copula in model.dependence.items():
        for link in copula.links():
            row = PairRow(
                dependence=name,
                tree=len(link.given) + 1,
                first=link.first,
                second=link.second,
                given="; ".join(link.given),
                family=link.family,
                rotation=link.rotation,
                parameters=" ".join(map(repr, link.parameters)),
                tau=link.tau,
                lower_tail=link.lower_tail,
                upper_tail=link.upper_tail,
            )
            rows.append(row)
    return rows


def _steps(rows: Iterable[ReconciliationRow]) -> dict[str, dict[str, float]]:
    return {step: total._asdict() for step, total in sums_by_step(rows).items()}


def add_reconciliation(outputs: Outputs, inputs: Mapping[str, Loaded]) -> None:
    rows = [ReconciliationRow(source, **vars(one)) for source, loaded in inputs.items() for one in loaded.movements]
    outputs.add(rows)
    for source, own in grouped(rows, "source").items():
        outputs.manifest.reconciliation[source] = {
            "steps": _steps(own),
            "by_cell": {cell: _steps(part) for cell, part in grouped(own, "cell").items()},
            "by_year": {year: _steps(part) for year, part in grouped(own, "year").items()},
        }
