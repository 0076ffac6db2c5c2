"""From a job to a model: read its losses, fit what is not declared, and check the rest."""

from dataclasses import dataclass, field

from ghdask.dependence import as_copula
from ghdask.distributions.frequency import Poisson
from ghdask.errors import InputError, about
from ghdask.fitting.fit import Fit, fit
from ghdask.job.loss_file import PERIODS_A_YEAR, Loaded, load_losses
from ghdask.job.schema import Job
from ghdask.model import Cell, Model
from ghdask.model.portfolio import declared_cells


@dataclass(frozen=True)
class Resolved:
    model: Model
    inputs: dict[str, Loaded] = field(default_factory=dict)
    fits: dict[str, Fit] = field(default_factory=dict)
    cell_notes: dict[str, list[str]] = field(default_factory=dict)


def resolve(job: Job) -> Resolved:
    cells, inputs, fits = declared_cells(job.cells), {}, {}
    if job.data:
        with about("data"):
            inputs["data"] = load_losses(job.data)
        record = inputs["data"].record
        for name, amounts in record.amounts.items():
            with about(f"cell {name!r}"):
                fits[name] = fit(amounts, threshold=record.threshold)
            cells[name] = Cell(Poisson(amounts.size / record.length), fits[name].distribution)
    if not cells:
        raise InputError("the job has no cells; add [cells.NAME] tables, or a [data] table to fit them")
    dependence = {}
    for name, spec in job.dependence.items():
        with about(f"dependence.{name}"):
            dependence[name] = as_copula(spec, list(cells))
    periods = job.periods or (PERIODS_A_YEAR[job.data.period] if job.data else 1)
    model = Model(cells, dependence, periods)
    notes = {n: fits[n].notes if n in fits else list(filter(None, [model.negative_loss_note(n)])) for n in cells}
    return Resolved(model, inputs, fits, notes)
