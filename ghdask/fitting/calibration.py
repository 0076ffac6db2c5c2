"""From a job to a model: read its losses, fit what is not declared, and say what is worth knowing of the result."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ghdask.copulas import Copula
from ghdask.errors import InputError, Problems, about, unknown
from ghdask.fitting.cells import CellPosteriors, FittedCell, check_specification, fit_cell
from ghdask.fitting.copulas import CopulaSpecification, dependence_models, fit_copula
from ghdask.fitting.fit import check_candidates
from ghdask.fitting.posteriors import auto_posteriors, borrowed_posteriors, thin_cells
from ghdask.fitting.scenarios import Scenario, declared_scenarios, placed_scenarios, return_period
from ghdask.job.schema import CellFit, Fitting, ModelKeys
from ghdask.mapping import step
from ghdask.model import Cell, Model
from ghdask.model.cell import check_cell_name, declared_cells
from ghdask.model.cover import Cover, declared_covers
from ghdask.model.shocks import Shock, declared_shocks
from ghdask.names import tidy
from ghdask.notes import Note, info, warning
from ghdask.records.loss_file import Loaded, load_losses
from ghdask.records.observe import Observation, observe
from ghdask.records.record import Record
from ghdask.specs import as_list


@dataclass(frozen=True)
class ModelSpecification:
    # Every cell, in the model's order. Each is either declared or to be fitted.
    names: list[str]
    declared: dict[str, Cell]
    cell_specifications: dict[str, CellFit]
    dependence: dict[str, Copula | CopulaSpecification]
    shocks: Mapping[str, Shock]
    periods: int
    sampling: str
    covers: dict[str, Cover] = field(default_factory=dict)
    # Those with a cell of their own are among the declared cells.
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    periods_a_year: int = 1
    insurance_cap: float | None = None
    unit: str | None = None
    # Whether thin cells borrow their laws. A backtest must not borrow where the model that it tests did not.
    borrows: bool = False

    @property
    def copula_specifications(self) -> dict[str, CopulaSpecification]:
        return {name: one for name, one in self.dependence.items() if isinstance(one, CopulaSpecification)}

    @property
    def uncertain_scenarios(self) -> list[str]:
        return [name for name, scenario in self.scenarios.items() if scenario.uncertainty > 1]

    def posteriors(self, record: Record, external: Record | None) -> dict[str, CellPosteriors]:
        with step("hierarchical models fitted"):
            own = auto_posteriors(record, external, self.cell_specifications)
            return own | (borrowed_posteriors(record, external, self.cell_specifications) if self.borrows else {})

    def fit_cells(
        self, record: Record, external: Record | None, posteriors: Mapping[str, CellPosteriors],
        estimates: Mapping[str, FittedCell] | None = None,
    ) -> dict[str, FittedCell]:  # fmt: skip
        """`posteriors` holds the severities of the cells that are fitted together. A refit is given the `estimates`."""
        fitted = {}
        problems = Problems()
        with step("cells fitted", len(self.cell_specifications)) as advance:
            for name, specification in self.cell_specifications.items():
                with problems.gathering():
                    own = posteriors.get(name, CellPosteriors())
                    fitted[name] = fit_cell(name, record, external, specification, (estimates or {}).get(name), own)
                advance(1)
        problems.refuse()
        return fitted

    def unblended(self, name: str, fitted: Mapping[str, FittedCell]) -> Cell:
        return fitted[name].cell() if name in fitted else self.declared[name]

    def cell(self, name: str, fitted: Mapping[str, FittedCell]) -> Cell:
        cell = self.unblended(name, fitted)
        for title, scenario in self.scenarios.items():
            if scenario.cell == name:
                if name in fitted:
                    cell = scenario.with_enough_losses(cell, self.periods_a_year)
                with about(f"scenarios.{title}"):
                    cell = scenario.blended_into(cell, self.periods_a_year)
        return cell

    def model(self, fitted: dict[str, FittedCell], fit: Callable[[str, CopulaSpecification], Copula]) -> Model:
        cells = {name: self.cell(name, fitted) for name in self.names}
        dependence = {}
        problems = Problems()
        for name, copula in self.dependence.items():
            with problems.gathering(), about(f"dependence.{name}"), step("copulas fitted"):
                dependence[name] = fit(name, copula) if isinstance(copula, CopulaSpecification) else copula
        problems.refuse()
        return Model(
            cells, dependence, self.periods, self.sampling, self.shocks, self.covers, self.insurance_cap, self.unit
        )


INTERNAL, EXTERNAL = "data", "data.external"


@dataclass(frozen=True)
class Calibration:
    """A model, with the specification, the loss files and the fits that it came from."""

    specification: ModelSpecification
    model: Model
    fitted: dict[str, FittedCell] = field(default_factory=dict)
    posteriors: dict[str, CellPosteriors] = field(default_factory=dict)
    record: Record | None = None
    external: Record | None = None
    inputs: dict[str, Loaded] = field(default_factory=dict)

    @classmethod
    def of(
        cls, specification: ModelSpecification, record: Record | None, external: Record | None = None
    ) -> "Calibration":
        posteriors = specification.posteriors(record, external) if record else {}
        fitted = specification.fit_cells(record, external, posteriors) if record else {}
        dependence = dict(specification.dependence)

        def fit(name: str, asked: CopulaSpecification) -> Copula:
            dependence[name], copula = fit_copula(asked, record, specification.names, fitted)
            return copula

        model = specification.model(fitted, fit)
        return cls(replace(specification, dependence=dependence), model, fitted, posteriors, record, external)

    def _observed(self, cells: Mapping[str, Cell], like: Record) -> Observation:
        model = replace(self.model, cells={**self.model.cells, **cells}, covers={})
        trends = {name: cell.trend.slope for name, cell in self.fitted.items()}
        return observe(model, like, trends, [name for name, cell in self.fitted.items() if not cell.is_truncated])

    def gained_losses(self, name: str) -> bool:
        """Whether a blend has raised a fitted cell's frequency."""
        before, after = self.specification.unblended(name, self.fitted).frequency, self.model.cells[name].frequency
        return before is not None and after is not None and after.mean != before.mean

    def _as_recorded(self, name: str, like: Record) -> Cell:
        """A fitted cell, less what holds for next year but did not for its record."""
        cell = self.fitted[name]
        own = replace(cell, external=None)
        cap = cell.specification.cap
        # The cap is in next year's prices, so it did not hold for losses that inflation has taken above it.
        is_restated_above = cap is not None and np.any(like.amounts[name] > cap)
        if is_restated_above:
            own = replace(own, specification=cell.specification.model_copy(update={"cap": None}))
        if self.gained_losses(name):
            return own.cell()
        if cell.external or is_restated_above:
            # A blend needs the external losses where the cell's own law ends below the expert's amounts.
            with suppress(InputError):
                return self.specification.cell(name, {name: own})
        return self.model.cells[name]

    def observed_model(self, like: Record) -> Observation:
        """The model behind the capital, blends included. External losses are other firms', so they are left out."""
        return self._observed({name: self._as_recorded(name, like) for name in self.fitted}, like)

    def observed_fits(self, like: Record) -> Observation:
        """The fitted cells alone, before any cap or blend. A refit to their losses adds those again."""
        return self._observed({name: cell.as_fitted() for name, cell in self.fitted.items()}, like).only(self.fitted)


def _record(inputs: dict[str, Loaded], name: str) -> Record | None:
    return inputs[name].record if name in inputs else None


def _cell_specification(settings: Fitting, name: str) -> CellFit:
    keys = {key: getattr(settings, key) for key in CellFit.model_fields}
    if own := settings.cells.get(name):
        # Options belong to their estimator, so they do not carry over to another.
        if own.model_fields_set & {"severity", "estimator"}:
            keys["options"] = {}
        keys |= {key: getattr(own, key) for key in own.model_fields_set}
    if keys["candidates"] is not None:
        with about("fit.candidates"):
            check_candidates(keys["candidates"])
    return CellFit(**keys)


def cell_specifications(settings: Fitting, names: Sequence[str], weights: Mapping[str, float]) -> dict[str, CellFit]:
    """For the cells to be fitted. Those in `weights` take that weight in place of the settings' own."""
    for name in settings.cells:
        if name not in names:
            raise InputError(f"fit.cells: {unknown('fitted cell', name, names)}")
    specifications = {}
    for name in names:
        specification = _cell_specification(settings, name)
        with about(f"cell {name!r}"):
            check_specification(specification)
        specifications[name] = specification.model_copy(update={"weight": weights.get(name, specification.weight)})
    return specifications


def _cells_named(job: ModelKeys) -> list[str]:
    """The job's own spellings, which a loss file's cells take whatever their case. Bad tables are refused later."""
    # A later spelling wins, and a copula's `cells` accepts any, so those come first.
    names = [tidy(cell) for spec in job.dependence.values() for cell in as_list(spec.get("cells"))]
    names += job.cells
    if job.fit:
        names += job.fit.cells
    for shock in job.shocks.values():
        if isinstance(shock.get("severity"), dict):
            names += shock["severity"]
    for spec in job.dependence.values():
        for edge in as_list(spec.get("edges")):
            if isinstance(edge, dict):
                names += map(str, as_list(edge.get("pair")))
    return names


def _load(job: ModelKeys) -> dict[str, Loaded]:
    if job.data is None:
        if job.fit is not None:
            raise InputError("fit: there are no losses to fit; add a [data] table, or remove [fit]")
        return {}
    inputs: dict[str, Loaded] = {}
    cells: list[str] = []
    problems = Problems()
    with problems.gathering(), about(INTERNAL):
        inputs[INTERNAL] = load_losses(job.data, spellings=_cells_named(job))
        cells = list(inputs[INTERNAL].record.amounts)
        for name in cells:
            check_cell_name(name)
    if job.data.external:
        with problems.gathering(), about(EXTERNAL):
            inputs[EXTERNAL] = load_losses(job.data.external, need_span=False, spellings=cells)
    problems.refuse()
    return inputs


def model_specification(job: ModelKeys, record: Record | None) -> ModelSpecification:
    declared = declared_cells(job.cells)
    recorded = list(record.amounts) if record else []
    names = list(dict.fromkeys([*recorded, *declared]))
    scenarios = placed_scenarios(declared_scenarios(job.scenarios or {}), names)
    scenario_cells = [name for name, scenario in scenarios.items() if scenario.cell is None]
    names += scenario_cells
    if not names:
        raise InputError("the job has no cells; add [cells.NAME] tables, or a [data] table to fit them")
    # A fitted cell's table may hold just its weight.
    weights = {name: declared.pop(name).weight for name in recorded if set(job.cells.get(name, ())) == {"weight"}}
    specifications = cell_specifications(
        job.fit or Fitting(), [name for name in recorded if name not in declared], weights
    )
    periods = job.periods or (record.periods_a_year if record else 1)
    # Without a record to say how long a period is, a draw is a year.
    periods_a_year = record.periods_a_year if record else periods
    for name in scenario_cells:
        with about(f"scenarios.{name}"):
            declared[name] = scenarios[name].own_cell(periods_a_year)
    empty_cells = [name for name in specifications if record and not record.events(name).any()]
    dependence = dependence_models(job, names, record, periods, scenario_cells, empty_cells)
    covers = declared_covers(job.covers or {}, names)
    if job.insurance_cap is not None and not covers:
        raise InputError("insurance_cap: there is no insurance to cap; add a [covers.NAME] table, or remove the key")
    shocks = declared_shocks(job.shocks)
    return ModelSpecification(
        names, declared, specifications, dependence, shocks, periods, job.sampling, covers, scenarios, periods_a_year,
        job.insurance_cap, job.unit,
    )  # fmt: skip


def calibrate(job: ModelKeys) -> Calibration:
    declared_cells(job.cells)  # A slip in the job is told before a long file is read.
    declared_scenarios(job.scenarios or {})
    with step("loss files read"):
        inputs = _load(job)
    record = _record(inputs, INTERNAL)
    specification = model_specification(job, record)
    if record and thin_cells(record, specification.cell_specifications):
        specification = replace(specification, borrows=True)
    if record and specification.copula_specifications:
        # A resample of single months would lose the dependence that only whole years show.
        together = max(copula.periods for copula in specification.copula_specifications.values())
        record = replace(record, resampled_together=together)
        inputs[INTERNAL] = replace(inputs[INTERNAL], record=record)
    return replace(Calibration.of(specification, record, _record(inputs, EXTERNAL)), inputs=inputs)


# A scenario's own law should meet the expert more closely than a fit to other data can be expected to.
_MISSED, _DISAGREES = 1.5, 10


def model_years(calibration: Calibration, name: str) -> dict[float, float]:
    """For each of the expert's periods, that of the scenario's own law, or of its cell before the blending."""
    specification = calibration.specification
    scenario = specification.scenarios[name]
    cell = specification.unblended(scenario.cell or name, calibration.fitted)
    return {
        years: return_period(cell, specification.periods_a_year, amount) for years, amount in scenario.amounts.items()
    }


def _farthest_miss(scenario: Scenario, found: dict[float, float]) -> tuple[float, str]:
    factor, years = max((max(own / years, years / own), years) for years, own in found.items())
    return factor, f"{scenario.amounts[years]:g} once in {found[years]:.3g} years, where the expert has {years:g}"


def _own_cell_notes(calibration: Calibration, name: str, factor: float, miss: str) -> list[Note]:
    notes = []
    if factor > _MISSED:
        text = f"no one law meets all its amounts, and the nearest exceeds {miss}; check them, or try another family"
        notes.append(warning("scenario-missed", text))
    model = calibration.model
    for dependence, copula in model.dependence.items():
        if copula.family != "independent" and len(model.cells) > 1:
            how = "independent of" if name in copula.apart else "joined like any cell to"
            text = f"under dependence.{dependence} it is {how} the other cells; `apart` lists those that are not joined"
            notes.append(info("scenario-dependence", text))
    return notes


def _blend_notes(calibration: Calibration, scenario: Scenario, factor: float, miss: str) -> list[Note]:
    assert scenario.cell is not None
    specification = calibration.specification
    notes = []
    if calibration.gained_losses(scenario.cell):
        cells = specification.unblended(scenario.cell, calibration.fitted), calibration.model.cells[scenario.cell]
        recorded, taken = (count.mean * specification.periods_a_year for cell in cells for count, _ in cell.compounds())
        text = (
            f"cell {scenario.cell!r} has had {recorded:.2g} losses a year, which is too few for its amounts, so the "
            f"expert's are added, and it is taken to have {taken:.2g}"
        )
        notes.append(warning("scenario-adds-losses", text))
    elif factor > _DISAGREES:
        text = f"cell {scenario.cell!r} alone exceeds {miss}; the expert now sets its tail, so be ready to say why"
        notes.append(warning("scenario-disagrees", text))
    if scenario.frequency is not None or scenario.family is not None:
        text = f"frequency and family have no effect, as it takes the count and the shape of cell {scenario.cell!r}"
        notes.append(warning("idle-key", text))
    return notes


def scenario_notes(calibration: Calibration) -> list[Note]:
    notes = []
    for name, scenario in calibration.specification.scenarios.items():
        miss = _farthest_miss(scenario, model_years(calibration, name))
        own = _blend_notes(calibration, scenario, *miss) if scenario.cell else _own_cell_notes(calibration, name, *miss)
        notes += [note.about(f"scenarios.{name}") for note in own]
    return notes


def _declared_cell_notes(calibration: Calibration, name: str) -> list[Note]:
    model, record = calibration.model, calibration.record
    notes = []
    # Negative losses are simulated as they come, and never clipped; the user should know.
    negative = model.negative_probability(name)
    if negative > 1e-6:
        text = f"a loss is negative with probability {negative:.2g}; a threshold of 0 would exclude that"
        notes.append(warning("negative-losses", text))
    scenario = calibration.specification.scenarios.get(name)
    is_scenario = scenario is not None and scenario.cell is None
    if record and model.periods > 1 and not is_scenario:
        text = f"declared for one {record.period}, and summed over {model.periods} of them"
        notes.append(warning("declared-for-a-period", text))
    if record and name in record.amounts:
        text = f"the declared law replaces a fit to its {record.amounts[name].size} losses"
        notes.append(info("declared-over-data", text))
    return notes


def cell_notes(calibration: Calibration) -> dict[str, list[Note]]:
    notes = {}
    for name in calibration.model.cells:
        fitted = calibration.fitted.get(name)
        notes[name] = fitted.notes() if fitted else _declared_cell_notes(calibration, name)
    return notes


def _record_notes(calibration: Calibration) -> list[Note]:
    model, record = calibration.model, calibration.record
    if record is None:
        return []
    notes = []
    if model.periods > 1:
        text = f"its frequency is for one {record.period}, and is summed over {model.periods} of them"
        notes += [warning("declared-for-a-period", text).about(f"shocks.{name}") for name in model.shocks]
    shared = calibration.inputs[INTERNAL].shared_rows
    if shared and all(copula.family == "independent" for copula in model.dependence.values()):
        text = (
            f"{shared:,} rows have a loss in several cells, yet the cells are taken to be independent, which "
            "can understate the total; add a [dependence.NAME] table, or fit one column of the rows' totals"
        )
        notes.append(warning("shared-rows", text).about(INTERNAL))
    if calibration.external:
        if np.any(record.conditions.prices != 1):
            text = "they have no dates, so inflation leaves them alone; give them in the prices of the record's end"
            notes.append(warning("external-not-restated", text).about(EXTERNAL))
        unused = [name for name in calibration.external.amounts if name not in calibration.fitted]
        if unused:
            text = f"no fitted cell uses the losses of {', '.join(unused)}"
            notes.append(warning("external-unused", text).about(EXTERNAL))
    return notes


def general_notes(calibration: Calibration) -> list[Note]:
    notes = [note.about(name) for name, loaded in calibration.inputs.items() for note in loaded.notes]
    for name, copula in calibration.model.dependence.items():
        notes += [note.on(dependence=name) for note in copula.notes]
    for name, shock in calibration.model.shocks.items():
        notes += [note.about(f"shocks.{name}") for copula in shock.copulas for note in copula.notes]
    return notes + _record_notes(calibration) + scenario_notes(calibration)
